"""What a user of cvxpy would write."""

from math import isqrt

import cvxpy as cp
import numpy as np


def _solve(problem, solver, tol):
    if solver == "CLARABEL":
        problem.solve(solver, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    else:
        problem.solve(solver, eps_abs=tol, eps_rel=tol)


def density_matrix(workload, tol, solver, gram=False):
    """Solve `tomography`; with `gram`, after reducing it by hand to its normal equations."""
    matrix, y = workload.data["matrix"], workload.data["y"]
    k = isqrt(matrix.shape[1])
    state = cp.Variable((k, k), PSD=True)
    x = cp.vec(state, order="C")
    if gram:
        misfit = cp.quad_form(x, cp.psd_wrap(matrix.T @ matrix)) - 2 * (y @ matrix) @ x + y @ y
    else:
        misfit = cp.sum_squares(matrix @ x - y)
    _solve(cp.Problem(cp.Minimize(misfit), [cp.trace(state) == 1]), solver, tol)
    # Mending the last infeasibility lets a looser tolerance count.
    values, vectors = np.linalg.eigh(state.value)
    values = np.maximum(values, 0)
    return ((vectors * values / values.sum()) @ vectors.T).ravel()


def gauss_newton(workload, tol, constraints):
    """Take full Gauss-Newton steps, each a cvxpy problem, until the cost settles within `tol`."""
    x, residual = workload.x0, workload.fun(workload.x0)
    for _ in range(30):
        new = cp.Variable(len(x))
        model = cp.sum_squares(residual + workload.jac(x) @ (new - x))
        cp.Problem(cp.Minimize(model), constraints(new)).solve("CLARABEL")
        before = residual @ residual
        x, residual = new.value, workload.fun(new.value)
        if abs(before - residual @ residual) <= tol * before:
            break
    return x


class Projection:
    """A parametrised projection, which cvxpy compiles on the first call alone."""

    def __init__(self, constraints, n, solver):
        self.x, self.point, self.solver = cp.Variable(n), cp.Parameter(n), solver
        distance = cp.sum_squares(self.x) / 2 - self.point @ self.x
        self.problem = cp.Problem(cp.Minimize(distance), constraints(self.x))

    def __call__(self, points, tol):
        found = []
        for point in points:
            self.point.value = point
            _solve(self.problem, self.solver, tol)
            found.append(self.x.value)
        return found
