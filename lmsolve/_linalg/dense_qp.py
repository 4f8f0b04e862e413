"""Small dense quadratic programs, by DAQP's dual active-set method."""

from typing import NamedTuple

import daqp
import numpy as np

from lmsolve._types import Array, norm

# DAQP's flags for a constraint: 1 active, 2 at its lower side, 4 immutable.
_EQUALITY = np.intc(5)
_TOLERANCE = 1e-13  # Of a row of length 1: near its rounding.
_PIVOTS = 10  # For each side. With more, it is cycling.
_BY_SIGN = np.array([0, 1, 3], dtype=np.intc)


class QPSolution(NamedTuple):
    x: Array
    # One for each bound, then one for each row: positive at an upper side, negative at a lower.
    multipliers: Array
    nit: int


def solve_dense_qp(
    hessian: Array,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    warm_multipliers: Array | None = None,
    size: float | None = None,
) -> QPSolution | None:
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` with ``lower <= [x, rows @ x] <= upper``.

    The Hessian's diagonal is about 1, and `size`, if it is known, is about the length of x.
    Return None unless DAQP reports an optimum.
    """
    # DAQP's tolerances are absolute, so it sees rows and a solution of length 1.
    lengths = np.sqrt(np.vecdot(rows, rows))
    weights = np.concatenate((np.ones(len(gradient)), 1 / (lengths + (lengths == 0))))
    lower, upper, rows = lower * weights, upper * weights, rows * weights[len(gradient) :, None]
    size = size or max(norm(gradient), lower.max(), -upper.min()) or 1.0
    gradient, lower, upper = gradient / size, lower / size, upper / size
    found = _by_daqp(hessian, gradient, rows, lower, upper, warm_multipliers)
    if found is None and warm_multipliers is not None:
        found = _by_daqp(hessian, gradient, rows, lower, upper, None)
    if found is None and (lower == upper)[len(gradient) :].any():
        # Dependent equalities are no trouble once they are thin slabs.
        width = _TOLERANCE * (lower == upper) * (np.arange(len(lower)) >= len(gradient))
        found = _by_daqp(hessian, gradient, rows, lower - width, upper + width, None)
    return found and QPSolution(found.x * size, found.multipliers * weights * size, found.nit)


def _by_daqp(
    hessian: Array, gradient: Array, rows: Array, lower: Array, upper: Array, warm: Array | None
) -> QPSolution | None:
    sense = (lower == upper) * _EQUALITY
    if warm is not None:
        sense |= _BY_SIGN.take(np.sign(warm).astype(np.intp), mode="wrap")
    settings = {"primal_tol": _TOLERANCE, "iter_limit": _PIVOTS * (len(lower) + _PIVOTS)}
    x, value, flag, info = daqp.solve(
        hessian, gradient, rows, upper, lower, sense, eps_prox=0, **settings
    )
    if flag != 1 or value != value:
        return None
    return QPSolution(x, info["lam"], info["iterations"])
