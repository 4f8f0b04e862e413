"""Phase one: the point that breaks a polyhedron's rows least, or a proof that all points do."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from lmsolve._errors import InfeasibleError
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._polyhedra import local_programs
from lmsolve._tolerances import CANCELLED
from lmsolve._types import Array

_PIVOTS = 5  # For each row and column. HiGHS can cycle, and Ctrl-C does not reach it.
_CLEAR = 1e-12  # By this share of its terms the certificate's inequality must hold.


def least_violating(p: Polyhedron, x: Array, units: Array) -> Array:
    """Return a better point than x; raise `InfeasibleError` if p is proved to be empty."""
    units = units * local_programs.magnified(p, x, units)[0].violation(np.zeros(len(x)))
    around, divisors = local_programs.magnified(p, x, units)
    above, below = np.flatnonzero(around.upper < np.inf), np.flatnonzero(around.lower > -np.inf)
    rows = sp.csr_array(around.rows)
    sides = sp.vstack([rows[above], -rows[below]])
    found = linprog(
        np.append(np.zeros(len(x)), 1.0),
        sp.hstack([sides, -np.ones((sides.shape[0], 1))]),
        np.append(around.upper[above], -around.lower[below]),
        bounds=np.column_stack([np.append(around.lb, 0.0), np.append(around.ub, np.inf)]),
        options={"maxiter": _PIVOTS * (len(x) + sides.shape[0])},
    )
    if not found.success:
        return x
    prices = found.ineqlin.marginals * np.repeat([-1.0, 1.0], [len(above), len(below)])
    if _proves_empty(p, np.bincount(np.append(above, below), prices, len(divisors)) / divisors):
        raise InfeasibleError(
            "The set is empty: no point meets all the bounds and linear rows together."
        )
    return p.clip(x + units * found.x[:-1])


def _proves_empty(p: Polyhedron, y: Array) -> bool:
    """Whether no x within the bounds is low enough in this combination of rows (Farkas)."""
    normal, sizes = p.rows.T @ y, p.abs_rows.T @ np.abs(y)
    corner = np.where(normal > 0, p.lb, p.ub)
    is_used = (np.abs(normal) > CANCELLED * sizes) | np.isfinite(corner)
    limits = np.where(y > 0, p.upper, p.lower)[y != 0]
    terms = np.append(normal[is_used] * corner[is_used], -y[y != 0] * limits)
    return bool(np.isfinite(terms).all() and terms.sum() > _CLEAR * np.abs(terms).sum())
