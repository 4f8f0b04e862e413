"""Recover steps from a blurred, saturating sensor, under a total-variation budget in cvxpy."""

from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

from lmsolve import NonNegative, solve_constrained

truth = np.repeat([0.0, 1.2, 0.4, 1.6, 0.0], [20, 25, 30, 20, 25])
position = np.arange(len(truth))
blur = np.exp(-0.5 * (np.subtract.outer(position, position) / 3) ** 2)
blur /= blur.sum(axis=1, keepdims=True)
readings = np.tanh(blur @ truth) + 0.01 * np.random.default_rng(0).standard_normal(len(truth))
BUDGET = 4.8


def residuals(x):
    return np.tanh(blur @ x) - readings


def jacobian(x):
    return blur / np.cosh(blur @ x)[:, None] ** 2


constraints = [NonNegative(), lambda x: [cp.tv(x) <= BUDGET]]
result = solve_constrained(residuals, np.zeros(len(truth)), jacobian, constraints=constraints)
variation = np.abs(np.diff(result.x)).sum()
print(f"cost {result.cost:.6f}, variation {variation:.6f}, {result.nit} iterations\n{result.route}")

# At a minimum, no point of the set lowers the linearised cost. cvxpy looks for one.
x = cp.Variable(len(truth), nonneg=True)
linearised = residuals(result.x) + jacobian(result.x) @ (x - result.x)
lowest = cp.Problem(cp.Minimize(cp.norm(linearised)), [cp.tv(x) <= BUDGET]).solve("CLARABEL")
assert result.success, result.message
assert result.x.min() >= 0
assert variation <= BUDGET + 1e-12
np.testing.assert_allclose(result.cost, 0.5 * lowest**2, rtol=1e-6)

figure = Figure(figsize=(7, 3.6), layout="constrained")
axes = figure.subplots()
axes.fill_between(position, truth, step="mid", color="0.88", label="true signal")
axes.plot(position, readings, ".", color="C1", markersize=4, label="readings")
axes.step(position, result.x, where="mid", color="C0", label="recovered")
axes.set(xlabel="Position", ylabel="Intensity", title=f"Total variation at most {BUDGET}")
figure.legend(loc="outside lower center", ncols=3)
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "total_variation.png", dpi=120)
