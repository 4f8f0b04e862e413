"""Judge an answer without asking the solver that gave it."""

import numpy as np

COST_TOLERANCE = 1e-6
FEASIBILITY_TOLERANCE = 1e-7
ROUNDING = 1e-12


def violation(x, bounds=None, linear=None, convex=None):
    """Return the worst violation: of a row relative to its terms, once those pass one."""
    excess = [0.0 * x]  # Carries a NaN or an infinity in x through to the result.
    if bounds is not None:
        excess += [bounds.lb - x, x - bounds.ub]
    if linear is not None:
        value, size = linear.A @ x, np.maximum(1, abs(linear.A) @ np.abs(x))
        excess += [(linear.lb - value) / size, (value - linear.ub) / size]
    if convex is not None:
        excess.append(convex(x))
    return float(np.max(np.concatenate(excess)))
