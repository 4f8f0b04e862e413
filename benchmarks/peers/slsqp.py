"""SciPy's SLSQP."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from benchmarks.peers.objective import Objective


def slsqp_constraints(linear=None, convex=None):
    """Return the constraints for SLSQP, which wants equalities and inequalities apart."""
    parts = [] if convex is None else [NonlinearConstraint(convex, -np.inf, 0)]
    if linear is not None:
        equal = linear.lb == linear.ub
        parts += [
            LinearConstraint(linear.A[rows], linear.lb[rows], linear.ub[rows])
            for rows in (equal, ~equal)
            if rows.any()
        ]
    return parts


def slsqp(workload, tol, differences=False):
    cost = Objective(workload)
    return minimize(
        cost.objective,
        workload.x0,
        jac=None if differences else cost.gradient,
        method="SLSQP",
        bounds=workload.bounds,
        constraints=slsqp_constraints(workload.linear, workload.convex),
        options={"ftol": tol, "maxiter": 2000},
    ).x
