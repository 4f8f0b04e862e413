"""Solve A x - |x| = b over x >= 0, sum(x) <= total, as in de Oliveira and Oliveira's paper."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lmsolve import Simplex, solve_cave

n = 1000
rng = np.random.default_rng(0)
left, right = (np.linalg.qr(rng.standard_normal((n, n))).Q for _ in range(2))
# Singular values above 1 make the root unique, so the planted one is the reference.
A = (left * rng.uniform(3, 3000, n)) @ right
root = rng.uniform(0.1, 100, n)
b = A @ root - np.abs(root)
capped = Simplex(root.sum(), equality=False)
start = np.full(n, root.mean() / 2)

print(f"A x - |x| = b with x >= 0 and sum(x) <= {root.sum():.0f}, n = {n}")
print(f"{'method':8}{'iterations':>12}{'residual':>12}{'distance to the planted root':>30}")
figure = Figure(figsize=(6.5, 3.4), layout="constrained")
axes = figure.subplots()
for method, style in {"lm": "o-", "ilmm-ep": "s-", "ilmm-ip": "x--"}.items():
    result = solve_cave(A, b, capped, x0=start, fatol=1e-6, method=method)
    residual = np.linalg.norm(A @ result.x - np.abs(result.x) - b)
    distance = np.linalg.norm(result.x - root)
    print(f"{method:8}{result.nit:12}{residual:12.1e}{distance:30.1e}")
    assert result.success, result.message
    np.testing.assert_array_less([residual, distance], 1e-6)
    norms = [np.sqrt(2 * record["cost"]) for record in result.history]
    axes.semilogy([np.linalg.norm(A @ start - start - b), *norms], style, label=method)
print("All three methods found the planted root.")

axes.set(xlabel="Iteration", ylabel="Norm of the residual", title=f"A x - |x| = b, n = {n}")
axes.legend()
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "paper_equation.png", dpi=120)
