"""Fit progression = exp(level + X @ effects) to 442 patients, with sum(abs(effects)) capped."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

from lmsolve import Ball, solve_constrained

BUDGET = 0.5
data = load_diabetes()
X, y = scale(data.data), data.target


def residuals(x):
    return np.exp(x[0] + X @ x[1:]) - y


budget = Ball(BUDGET, ord=1).on(slice(1, None))
result = solve_constrained(residuals, np.zeros(11), constraints=budget)


# The reference is SciPy's SLSQP, with each effect split into a positive and a negative part.
def join(parts):
    return np.r_[parts[0], parts[1:11] - parts[11:]]


reference = minimize(
    lambda parts: np.sum(residuals(join(parts)) ** 2) / (y @ y),
    np.r_[np.log(y.mean()), np.zeros(20)],
    method="SLSQP",
    jac="3-point",
    bounds=[(None, None)] + [(0, None)] * 20,
    constraints=LinearConstraint(np.r_[0, np.ones(20)], ub=BUDGET),
    tol=1e-15,
)
expected = join(reference.x)
expected_cost = 0.5 * np.sum(residuals(expected) ** 2)

print(f"Diabetes progression = exp(level + X @ effects), with sum(abs(effects)) <= {BUDGET}")
print(f"{'':8}{'lmsolve':>12}{'SLSQP':>12}")
for name, ours, theirs in zip(["level", *data.feature_names], result.x, expected, strict=True):
    print(f"{name:8}{ours:z12.5f}{theirs:z12.5f}")
print(f"{'cost':8}{result.cost:12.3f}{expected_cost:12.3f}")

assert result.success, result.message
np.testing.assert_array_less(np.abs(result.x[1:]).sum(), BUDGET + 1e-12)
np.testing.assert_allclose(result.x, expected, atol=1e-5)
np.testing.assert_allclose(result.cost, expected_cost, rtol=1e-8)
print("The answer is within the budget and agrees with SLSQP's.")
