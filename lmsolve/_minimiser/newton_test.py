"""Newton's test of a minimum, for where the Gauss-Newton model has lost the cost's curvature.

That happens where the Jacobian vanishes and the residuals do not, as when `fun` returns a sum of
squares.
"""

import math

import numpy as np

from lmsolve._linalg.dense_system import cholesky_solve, safe_cholesky
from lmsolve._minimiser.run import Run
from lmsolve._types import Array

_MOST_VARIABLES = 20  # Each takes two Jacobians.
_STEP = 1e-5  # Of a variable's size.
_AGREEMENT = 0.1  # Costs and gradients give curvatures that differ twofold at a kink.


def newton_decrease(run: Run, sizes: Array) -> float:
    """Return what Newton's step promises, or inf unless the cost is smooth and convex here."""
    here, region, box = run.here, run.region, run.region.polyhedron
    is_held = region.is_box & (here.x == np.where(here.gradient > 0, box.lb, box.ub))
    if not 0 < len(free := np.flatnonzero(~is_held)) <= _MOST_VARIABLES:
        return math.inf
    steps, hessian, slopes = _STEP * sizes[free], np.empty((len(free),) * 2), np.empty(len(free))
    for k, j in enumerate(free):
        move = steps[k] * (np.arange(len(sizes)) == j)
        if not (region.contains(here.x + move) and region.contains(here.x - move)):
            return math.inf
        ahead, behind = (run.linearise(run.probe(x)) for x in (here.x + move, here.x - move))
        if ahead is None or behind is None:
            return math.inf
        hessian[k] = (ahead.gradient - behind.gradient)[free] * steps / 2
        slopes[k] = (ahead.cost - behind.cost) / 2
        second_difference = ahead.cost + behind.cost - 2 * here.cost
        if not abs(second_difference - hessian[k, k]) < _AGREEMENT * second_difference:
            return math.inf
    if (factor := safe_cholesky((hessian + hessian.T) / 2)) is None:
        return math.inf
    gradients = slopes, here.gradient[free] * steps  # The first does not rest on `jac`.
    return max(0.5 * float(each @ cholesky_solve(factor, each)) for each in gradients)
