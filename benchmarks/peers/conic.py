"""What a user of cvxpy would write."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from benchmarks.race import Peer

# The digits at which a search for the loosest tolerance starts. An interior-point method gains a
# digit in about one iteration, so that little is lost by starting it tight.
_LOOSEST = {"SCS": 5, "OSQP": 5, "Clarabel": 7, "PIQP": 7}
_MOST_STEPS = 30


def solve(problem, solver, tol):
    if solver == "Clarabel":
        problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    else:
        problem.solve(solver, eps_abs=tol, eps_rel=tol)


def warm_up():
    """Pay for cvxpy's first call before any fork, or a limit on time could stop a quick peer."""
    for solver in _LOOSEST:
        x = cp.Variable(2)
        solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x <= 0]), solver, 1e-5)


def cvxpy_peers(workload, *solvers):
    """Return cvxpy with each solver, on the normal equations where J is tall and full."""
    J = workload.jac(workload.x0)
    normal = not sp.issparse(J) and J.shape[0] > J.shape[1]
    name = "cvxpy" if workload.is_linear else "cvxpy loop"
    return [
        Peer(
            f"{name}, {solver}",
            partial(gauss_newton, workload, solver=solver, normal_equations=normal),
            _LOOSEST[solver],
            note="normal equations" * normal,
        )
        for solver in solvers
    ]


def gauss_newton(workload, tol, solver, normal_equations=False):
    """Solve one convex program for a linear model, and else one a step until the cost settles."""
    x, residual = workload.x0, workload.fun(workload.x0)
    for _ in range(_MOST_STEPS):
        J = workload.jac(x)
        J = J @ np.eye(len(x)) if isinstance(J, LinearOperator) else J
        new, offset = (workload.variable or cp.Variable)(len(x)), residual - J @ x
        if normal_equations:
            model = cp.quad_form(new, cp.psd_wrap(J.T @ J)) + 2 * (offset @ J) @ new
        else:
            model = cp.sum_squares(J @ new + offset)
        solve(cp.Problem(cp.Minimize(model), workload.in_cvxpy(new)), solver, tol)
        before = residual @ residual
        x, residual = new.value, workload.fun(new.value)
        # The steps converge fast, so a last gain of this size leaves far less to gain.
        if workload.is_linear or abs(before - residual @ residual) <= 10 * tol * before:
            break
    return x


class Projection:
    """A parametrised projection, which cvxpy compiles here, once."""

    def __init__(self, constraints, n, solver):
        self.x, self.point, self.solver = cp.Variable(n), cp.Parameter(n), solver
        distance = cp.sum_squares(self.x) / 2 - self.point @ self.x
        self.problem = cp.Problem(cp.Minimize(distance), constraints(self.x))
        self([np.zeros(n)], 1e-2)

    def __call__(self, points, tol):
        found = []
        for point in points:
            self.point.value = point
            solve(self.problem, self.solver, tol)
            found.append(self.x.value)
        return found
