"""SciPy's `least_squares`, which sees a workload's bounds and no other constraint."""

import numpy as np
from scipy.optimize import least_squares


def trust_region(workload, method, max_nfev=100):
    """Run to rounding error, or for an equation just until the residual is within `fatol`."""

    def stop_at_root(intermediate_result):
        if workload.fatol and np.linalg.norm(intermediate_result.fun) <= workload.fatol:
            raise StopIteration

    return least_squares(
        workload.fun,
        workload.x0,
        workload.jac,
        workload.bounds,
        method,
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
        max_nfev=max_nfev,
        callback=stop_at_root,
    ).x
