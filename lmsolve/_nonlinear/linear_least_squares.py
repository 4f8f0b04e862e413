"""Linear least squares, dense or sparse, by the solver's own step programs."""

import numpy as np

from lmsolve._linalg.algebra import choose_algebra
from lmsolve._regions.compile_region import compile_region
from lmsolve._subproblems.portfolio import Portfolio
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import EPS, Array, Matrix, inner

_ACCURACY = 1e-12  # The share of the decrease that an iterative method may lose.


def least_squares(
    matrix: Matrix, target: Array, bounds: tuple[Array, Array] | None = None
) -> Array:
    """Minimise ``|matrix @ z - target|``. The entries are at most about 1, and `bounds` hold 0."""
    z, size = np.zeros(matrix.shape[1]), np.abs(target).max(initial=0.0)
    if not (len(z) and size > 0):
        return z
    region = compile_region(None, len(z), bounds and (bounds[0] / size, bounds[1] / size))
    algebra = choose_algebra(matrix)
    system, residual = algebra.system(algebra.stored(matrix), np.ones(len(z))), -target / size
    negligible = EPS * inner(residual, residual)
    subproblem = Subproblem(z, system, residual, system.gradient(residual), _ACCURACY, negligible)
    return size * Portfolio(region).solve(subproblem, 0.0).x
