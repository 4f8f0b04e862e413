"""A polyhedron seen from a point in well-scaled variables, and the small programs on it."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.dense_qp import solve_dense_qp
from lmsolve._linalg.matrices import as_dense
from lmsolve._linalg.sparse_qp import solve_sparse_qp
from lmsolve._polyhedra.cut_box import CutBoxes
from lmsolve._tolerances import FAR_SIDE
from lmsolve._types import Array, Matrix

_BALANCING_SWEEPS = 20  # Units need only be of the right order.
_LARGEST_COST = 1e4  # HiGHS's tolerance on costs is absolute, so larger ones keep more digits.


def scaled_rows(rows: Matrix, units: Array) -> tuple[Matrix, Array]:
    """Return ``rows * units`` with each row divided by its largest entry, and those divisors."""
    if isinstance(rows, np.ndarray):
        scaled = rows * units
        sizes = np.abs(scaled).max(axis=1)
        sizes[sizes == 0] = 1.0
        return scaled / sizes[:, None], sizes
    data = rows.data * units[rows.indices]
    sizes = np.maximum.reduceat(np.abs(data), rows.indptr[:-1])
    sizes[sizes == 0] = 1.0
    data /= np.repeat(sizes, np.diff(rows.indptr))
    return sp.csr_array((data, rows.indices, rows.indptr), shape=rows.shape), sizes


def magnified(p: Polyhedron, x: Array, units: Array) -> tuple[Polyhedron, Array]:
    """Return the z for which ``x + units * z`` is in p, and what each row was divided by."""
    rows, sizes = scaled_rows(p.rows, units)
    products = p.products(x)
    lower, upper = (p.lower - products) / sizes, (p.upper - products) / sizes
    return Polyhedron((p.lb - x) / units, (p.ub - x) / units, rows, lower, upper), sizes


def balanced_units(p: Polyhedron) -> Array:
    """Return units of the variables in which the entries of each row are of one size."""
    row, column, value = p.entries
    n, logs = len(p.lb), np.log(np.abs(value))
    row_counts, column_counts = np.bincount(row), np.maximum(np.bincount(column, minlength=n), 1)
    log_units = np.zeros(n)
    for _ in range(_BALANCING_SWEEPS):
        row_means = np.bincount(row, logs + log_units[column]) / row_counts
        log_units = np.bincount(column, row_means[row] - logs, n) / column_counts
    return np.exp(log_units)


def suits_daqp(p: Polyhedron) -> bool:
    m, n = p.rows.shape
    if isinstance(p.rows, np.ndarray):
        return n <= max(500, 4 * m)
    return n <= 300 and m <= 3000


def least_norm(p: Polyhedron) -> Array | None:
    """Return the point of p nearest the origin, or None if the solver finds none."""
    lower, upper = np.concatenate([p.lb, p.lower]), np.concatenate([p.ub, p.upper])
    n, distance = len(p.lb), max(lower.max(), -upper.min())
    if (lower > upper).any():
        return None
    if distance <= 0:
        return np.zeros(n)
    if len(p.lower) <= 1:
        return _least_norm_by_formula(p)
    lower, upper = lower / distance, upper / distance
    if suits_daqp(p):
        found = solve_dense_qp(np.eye(n), np.zeros(n), as_dense(p.rows), lower, upper)
    else:
        # Far sides spoil an interior-point method's scaling, and callers check the answer.
        lower[lower < -FAR_SIDE], upper[upper > FAR_SIDE] = -np.inf, np.inf
        found = solve_sparse_qp(sp.eye_array(n), np.zeros(n), p.rows, lower, upper)
    return None if found is None else found.x * distance


def _least_norm_by_formula(p: Polyhedron) -> Array | None:
    z = p.clip(np.zeros(len(p.lb)))
    row, variables, a = p.entries
    if len(a) == 0:
        return None if p.violation(z) > 0 else z
    cut = CutBoxes(row, variables, a, p.lower, p.upper, p.lb, p.ub)
    return None if cut.is_empty() else cut.project(np.zeros(len(z)))[0]


def vertex(c: Array, p: Polyhedron, member: Array) -> Array | None:
    """Return a point of p that minimises ``c @ x``, to HiGHS's tolerance."""
    units = balanced_units(p)
    around, _ = magnified(p, np.zeros(len(units)), units)
    sides = np.abs(np.concatenate([around.lb, around.ub, around.lower, around.upper]))
    if len(sides := sides[np.isfinite(sides) & (sides > 0)]):
        # HiGHS's tolerances assume that a typical side is at a distance of 1.
        units = units * np.quantile(sides, 0.25, method="lower")
    costs = c * units
    found = linear_program(
        _LARGEST_COST * costs / (np.abs(costs).max() or 1.0), magnified(p, member, units)[0]
    )
    return member + units * found.x if found.success else None


def linear_program(c: Array, p: Polyhedron) -> OptimizeResult:
    return milp(
        c, bounds=Bounds(p.lb, p.ub), constraints=LinearConstraint(p.rows, p.lower, p.upper)
    )
