"""Small dense quadratic programs, by DAQP's dual active-set method."""

from typing import NamedTuple

import daqp
import numpy as np

from lmsolve._types import Array

# DAQP's flags for a constraint: 1 active, 2 at its lower side, 4 immutable.
_EQUALITY = np.intc(5)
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
    x, value, flag, info = daqp.solve(
        hessian, gradient, rows, upper, lower, sense, primal_tol=tolerance, eps_prox=0
    )
    if flag != 1 or value != value:
        return None
    return QPSolution(x, info["lam"], info["iterations"])


def solve_on_same_face(
    hessian: Array,
    gradient: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    warm_multipliers: Array,
    tolerance: float,
) -> QPSolution | None:
    """Return the solution if its active set is that of `warm_multipliers`, or within a few changes.

    DAQP sets up without the BLAS, so beyond about 50 variables a few dense solves cost less.
    """
    n, is_equality = len(gradient), lower == upper
    active = np.where(is_equality, 1.0, np.sign(warm_multipliers))
    for nit in range(1, 4):
        limits = np.where(active > 0, upper, np.where(active < 0, lower, 0.0))
        free, held = np.flatnonzero(active[:n] == 0), np.flatnonzero(active[n:])
        x, ties = limits[:n], rows[held]
        square = hessian if len(free) == n else hessian.take(free, 0).take(free, 1)
        system = np.block([[square, ties[:, free].T], [ties[:, free], np.zeros((len(held),) * 2)]])
        wanted = np.append(-(gradient + hessian @ x)[free], limits[n + held] - ties @ x)
        try:
            solution = np.linalg.solve(system, wanted)
        except np.linalg.LinAlgError:
            return None
        multipliers = np.zeros(len(lower))
        x[free], multipliers[n + held] = solution[: len(free)], solution[len(free) :]
        multipliers[:n] = -(gradient + hessian @ x + multipliers[n + held] @ ties) * (
            active[:n] != 0
        )
        values = np.append(x, rows @ x)
        beyond = 1.0 * (values > upper + tolerance) - (values < lower - tolerance)
        needless = (active * multipliers < 0) & ~is_equality
        if not (beyond.any() or needless.any()):
            return QPSolution(x, multipliers, nit) if np.isfinite(solution).all() else None
        active = np.where(needless, 0.0, np.where(active == 0, beyond, active))
    return None
