"""Clarabel and PIQP, called directly on a `NearestPoint`, with answers clipped to its bounds."""

import itertools

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp

from benchmarks.maros_meszaros import FEASIBLE


def by_clarabel(problem):
    return _clarabel(problem)[0]


def by_piqp(problem):
    bounds, linear = problem.bounds, problem.linear
    equal = linear.lb == linear.ub
    ranged = ~equal & (np.isfinite(linear.lb) | np.isfinite(linear.ub))
    # PIQP returns nonsense unless the indices are sorted.
    A, G = (sp.csc_matrix(linear.A[rows]).sorted_indices() for rows in (equal, ranged))
    identity, sides = sp.identity(len(problem.v), format="csc"), linear.lb[ranged]
    solver = piqp.SparseSolver()
    solver.setup(
        identity, -problem.v, A, linear.ub[equal], G, sides, linear.ub[ranged], bounds.lb, bounds.ub
    )
    solver.solve()
    return np.clip(solver.result.x, bounds.lb, bounds.ub)


def least_cost(problem):
    """Return the cost of the first of several tight runs of Clarabel that converges, or inf."""
    tight = {"tol_feas": 1e-12, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "max_iter": 500}
    tight |= {"tol_infeas_abs": 0.0, "tol_infeas_rel": 0.0}  # No set here is empty.
    for constant, equilibrate in itertools.product((1e-8, 1e-10, 1e-12), (True, False)):
        settings = {"static_regularization_constant": constant, "equilibrate_enable": equilibrate}
        x, status = _clarabel(problem, **settings, **tight)
        if status == "Solved" and problem.violation(x) <= FEASIBLE:
            return problem.cost(x)
    return np.inf


def _clarabel(problem, **options):
    bounds, linear, identity = problem.bounds, problem.linear, sp.eye_array(len(problem.v))
    A = sp.vstack([linear.A, identity], format="csr")
    lower, upper = np.r_[linear.lb, bounds.lb], np.r_[linear.ub, bounds.ub]
    equal = lower == upper
    capped, floored = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    rows = sp.vstack([A[equal], A[capped], -A[floored]], format="csc")
    sides = np.r_[upper[equal], upper[capped], -lower[floored]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(sides) - equal.sum())]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for name, value in options.items():
        setattr(settings, name, value)
    found = clarabel.DefaultSolver(
        identity.tocsc(), -problem.v, rows, sides, cones, settings
    ).solve()
    return np.clip(found.x, bounds.lb, bounds.ub), str(found.status)
