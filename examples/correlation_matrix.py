"""Mend a table of correlations that was estimated pair by pair from data with gaps."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from sklearn.datasets import load_wine

from lmsolve import PSD, Box, solve_constrained

wines = load_wine().data
k = wines.shape[1]
known = np.random.default_rng(0).random(wines.shape) < 0.25
table, pairs = np.eye(k), known.T.astype(int) @ known
for i, j in np.ndindex(k, k):
    table[i, j] = np.corrcoef(wines[known[:, i] & known[:, j]][:, [i, j]].T)[0, 1]

# An entry that rests on more wines is moved less.
weights = np.sqrt(pairs)
result = solve_constrained(
    lambda X: weights * (X - table),
    np.eye(k),
    lambda X: sp.diags_array(weights.ravel()),
    constraints=[PSD(), Box(1, 1).on(np.eye(k) == 1)],
)
mended = result.x
before, after = np.linalg.eigvalsh(table), np.linalg.eigvalsh(mended)
print(f"least eigenvalue {before[0]:.3f} before, and {after[0]:z.3f} after\n{result.route}")

X = cp.Variable((k, k), PSD=True)
misfit = cp.sum_squares(cp.multiply(weights, X - table)) / 2
least = cp.Problem(cp.Minimize(misfit), [cp.diag(X) == 1]).solve("CLARABEL")
assert result.success, result.message
assert after[0] > -1e-12
assert np.all(mended.diagonal() == 1)
np.testing.assert_allclose(result.cost, least, rtol=1e-6)

figure = Figure(figsize=(9, 3), layout="constrained")
left, middle, right = figure.subplots(1, 3)
for axes, matrix, title in (left, table, "Estimated pair by pair"), (middle, mended, "Mended"):
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=middle, ticks=[-1, 0, 1], shrink=0.9)
right.axhline(0, color="0.7", linewidth=1)
right.plot(before, "o", color="C1", fillstyle="none", label="estimated")
right.plot(after, ".", color="C0", label="mended")
right.set(title="Eigenvalues", xticks=[])
right.legend()
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "correlation_matrix.png", dpi=120)
