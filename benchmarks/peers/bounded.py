"""SciPy's solvers for bounds alone. They see a workload's bounds and no other constraint."""

import numpy as np
from scipy import optimize


def trust_region(workload, method, tol=1e-15, max_nfev=100):
    """Run `least_squares`; for an equation, just until the residual is within `fatol`."""

    def stop_at_root(intermediate_result):
        if workload.fatol and np.linalg.norm(intermediate_result.fun) <= workload.fatol:
            raise StopIteration

    return optimize.least_squares(
        workload.fun,
        workload.x0,
        workload.jac,
        workload.bounds,
        method,
        ftol=tol,
        xtol=1e-15,
        gtol=1e-15,
        max_nfev=max_nfev,
        callback=stop_at_root,
    ).x


def lbfgsb(workload, tol):
    def cost_and_gradient(x):
        residual = workload.fun(x)
        if workload.gradient is None:
            return 0.5 * residual @ residual, workload.jac(x).T @ residual
        return 0.5 * residual @ residual, workload.gradient(x, residual)

    return optimize.minimize(
        cost_and_gradient,
        workload.x0,
        jac=True,
        bounds=workload.bounds,
        method="L-BFGS-B",
        options={"maxiter": 20_000, "maxfun": 40_000, "ftol": tol, "gtol": 0},
    ).x


def nnls(workload):
    """Solve a dense linear problem under x >= 0."""
    zero = np.zeros(len(workload.x0))
    return optimize.nnls(workload.jac(zero), -workload.fun(zero))[0]
