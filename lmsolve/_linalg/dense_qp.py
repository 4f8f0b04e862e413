"""Small dense quadratic programs, by DAQP's dual active-set method."""

from typing import NamedTuple

import daqp
import numpy as np

from lmsolve._types import Array

# DAQP's flags for a constraint: 1 active, 2 at its lower side, 4 immutable.
_EQUALITY = np.intc(5)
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
    tolerance: float = 1e-11,
) -> QPSolution | None:
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` with ``lower <= [x, rows @ x] <= upper``.

    DAQP's tolerances are absolute, so scale the rows and the solution to about 1. Return None
    unless DAQP reports an optimum.
    """
    sense = (lower == upper) * _EQUALITY
    if warm_multipliers is not None:
        sense |= _BY_SIGN.take(np.sign(warm_multipliers).astype(np.intp), mode="wrap")
    most = _PIVOTS * (len(lower) + _PIVOTS)
    x, value, flag, info = daqp.solve(
        hessian,
        gradient,
        rows,
        upper,
        lower,
        sense,
        primal_tol=tolerance,
        eps_prox=0,
        iter_limit=most,
    )
    if flag != 1 or value != value:
        return None
    return QPSolution(x, info["lam"], info["iterations"])
