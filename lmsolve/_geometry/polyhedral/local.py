"""A polyhedron seen from a point in well-scaled variables, and the small programs on it."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from lmsolve._geometry.polyhedral.cut_box import CutBox
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.dense import as_array
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp
from lmsolve._types import Array, Matrix

INFEASIBLE = 2  # A status of scipy.optimize.milp.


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
    for _ in range(20):
        row_means = np.bincount(row, logs + log_units[column]) / row_counts
        log_units = np.bincount(column, row_means[row] - logs, n) / column_counts
    return np.exp(log_units)


def suits_daqp(p: Polyhedron) -> bool:
    m, n = p.rows.shape
    if isinstance(p.rows, np.ndarray):
        return n <= max(500, 4 * m)
    return n <= 300 and m <= 3000


def least_norm(p: Polyhedron) -> QPSolution | None:
    """Return the point of p nearest the origin, or None if the solver finds none."""
    lower, upper = np.concatenate([p.lb, p.lower]), np.concatenate([p.ub, p.upper])
    n, distance = len(p.lb), max(lower.max(), -upper.min())
    if (lower > upper).any():
        return None
    if distance <= 0:
        return QPSolution(np.zeros(n), np.zeros(len(lower)), 0)
    if len(p.lower) <= 1:
        return _least_norm_by_formula(p)
    lower, upper = lower / distance, upper / distance
    if suits_daqp(p):
        rows = as_array(p.rows)
        found = solve_dense_qp(np.eye(n), np.zeros(n), rows, lower, upper, tolerance=1e-12)
        if found is None and (lower == upper).any():
            # Dependent equalities are no trouble once they are thin slabs.
            width = 1e-13 * (lower == upper)
            found = solve_dense_qp(np.eye(n), np.zeros(n), rows, lower - width, upper + width)
    else:
        found = _least_norm_by_clarabel(p.rows, lower, upper)
    if found is None:
        return None
    return QPSolution(found.x * distance, found.multipliers * distance, found.nit)


def _least_norm_by_formula(p: Polyhedron) -> QPSolution | None:
    z = p.clip(np.zeros(len(p.lb)))
    _, variables, a = p.entries
    if len(a) == 0:
        return None if p.violation(z) > 0 else QPSolution(z, np.append(-z, p.products(z)), 0)
    cut = CutBox(a, p.lower[0], p.upper[0], p.lb[variables], p.ub[variables])
    if cut.is_empty():
        return None
    z[variables], t = cut.project(np.zeros(len(a)))
    multipliers = np.append(-z, t * cut.a[0] / a[0])
    multipliers[variables] -= t * cut.a
    return QPSolution(z, multipliers, 0)


def _least_norm_by_clarabel(rows: Matrix, lower: Array, upper: Array) -> QPSolution | None:
    import clarabel

    n = rows.shape[1]
    stacked = sp.vstack([sp.eye_array(n), sp.csr_array(rows)], format="csr")
    is_equality = lower == upper
    far = 1e7  # Such sides spoil an interior-point method's scaling, and callers check the answer.
    equal = np.flatnonzero(is_equality)
    above = np.flatnonzero(~is_equality & (upper < far))
    below = np.flatnonzero(~is_equality & (lower > -far))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sp.eye_array(n, format="csc"),
        np.zeros(n),
        sp.vstack([stacked[equal], stacked[above], -stacked[below]], format="csc"),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))],
        settings,
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        return None
    signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])
    multipliers = np.bincount(np.concatenate([equal, above, below]), signs * found.z, len(lower))
    return QPSolution(np.array(found.x), multipliers, found.iterations)


def linear_program(c: Array, p: Polyhedron) -> OptimizeResult:
    return milp(
        c, bounds=Bounds(p.lb, p.ub), constraints=LinearConstraint(p.rows, p.lower, p.upper)
    )


def flat_sides(p: Polyhedron) -> Array:
    """Return which of ``[z, rows @ z]`` cannot move off a side of p that is near the origin.

    This is Freund, Roundy and Todd's linear program: in p stretched by a factor of up to a
    million, give as many sides as possible a slack of 1. Those that get none are equalities.
    """
    n = len(p.lb)
    stacked = sp.vstack([sp.eye_array(n), sp.csr_array(p.rows)], format="csr")
    lower, upper = np.concatenate([p.lb, p.lower]), np.concatenate([p.ub, p.upper])
    above, below = np.flatnonzero(upper < 1), np.flatnonzero(lower > -1)
    slacks = np.concatenate([upper[above], -lower[below]])
    slacks[slacks < 1e-3] = 0.0  # Such a slack is only the error of the point at the origin.
    k = len(slacks)
    flat = np.zeros(len(lower), dtype=bool)
    if k == 0:
        return flat
    sides = sp.vstack([stacked[above], -stacked[below]])
    lifted = Polyhedron(
        np.repeat([-np.inf, 0.0], [n, k]),
        np.repeat([np.inf, 1.0], [n, k]),
        sp.hstack([sides, sp.eye_array(k)], format="csr"),
        np.full(k, -np.inf),
        1e6 * slacks,
    )
    found = linear_program(np.repeat([0.0, -1.0], [n, k]), lifted)
    if found.x is not None:
        flat[np.concatenate([above, below])[found.x[n:] < 0.25]] = True
    return flat
