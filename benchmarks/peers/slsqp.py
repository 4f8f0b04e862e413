"""SciPy's SLSQP."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint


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
