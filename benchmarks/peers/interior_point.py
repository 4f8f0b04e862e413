"""IPOPT and POUNCE, which share an interface, given the Gauss-Newton Hessian."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.data import optional
from benchmarks.peers.objective import Objective

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "mu_strategy": "adaptive",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
    "bound_relax_factor": 0.0,  # Relaxed bounds would let the cost undercut the true minimum.
}


class _Callbacks(Objective):
    def __init__(self, workload, rows):
        super().__init__(workload)
        self.rows = sp.coo_array(rows)
        jacobian = self.jac(workload.x0)
        if sp.issparse(jacobian):
            self.lower = sp.tril(abs(jacobian).T @ abs(jacobian)).nonzero()
        else:
            self.lower = np.tril_indices(len(workload.x0))

    def constraints(self, x):
        return self.rows.dot(x).reshape(-1)

    def jacobianstructure(self):
        return self.rows.coords

    def jacobian(self, x):
        return self.rows.data

    def hessianstructure(self):
        return self.lower

    def hessian(self, x, multipliers, weight):
        jacobian = self.jac(x)
        return weight * (jacobian.T @ jacobian)[self.lower]


def _solve(module, package, workload, tol):
    solver = optional(module, package)
    n = len(workload.x0)
    box = workload.bounds or Bounds(np.full(n, -np.inf), np.full(n, np.inf))
    linear = workload.linear or LinearConstraint(np.empty((0, n)))
    problem = solver.Problem(
        n=n,
        m=len(linear.A),
        problem_obj=_Callbacks(workload, linear.A),
        lb=np.array(box.lb, float),
        ub=np.array(box.ub, float),
        cl=np.array(linear.lb),
        cu=np.array(linear.ub),
    )
    for name, value in (_OPTIONS | {"tol": tol}).items():
        problem.add_option(name, value)
    return problem.solve(workload.x0)[0]


def ipopt(workload, tol):
    return _solve("cyipopt", "cyipopt", workload, tol)


def pounce(workload, tol):
    return _solve("pounce", "pounce-solver", workload, tol)
