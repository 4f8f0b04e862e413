"""DFO-LS, which needs no derivatives and takes a convex set as a list of projections."""

from benchmarks.data import optional


def dfols(workload, projections, tol):
    solve = optional("dfols", "DFO-LS").solve
    bounds = workload.bounds.lb, workload.bounds.ub
    return solve(
        workload.fun, workload.x0, bounds=bounds, projections=projections, rhoend=tol, maxfun=5000
    ).x
