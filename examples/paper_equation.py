"""Solve A x - |x| = b over x >= 0, sum(x) <= total, as in de Oliveira and Oliveira's paper."""

import numpy as np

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
for method in ("lm", "ilmm-ep", "ilmm-ip"):
    result = solve_cave(A, b, capped, x0=start, fatol=1e-6, method=method)
    residual = np.linalg.norm(A @ result.x - np.abs(result.x) - b)
    distance = np.linalg.norm(result.x - root)
    print(f"{method:8}{result.nit:12}{residual:12.1e}{distance:30.1e}")
    assert result.success, result.message
    np.testing.assert_array_less([residual, distance], 1e-6)
print("All three methods found the planted root.")
