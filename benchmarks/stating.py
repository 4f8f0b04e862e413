"""The pieces from which jobs are stated: two models, and sets that are written in cvxpy."""

from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.workloads import Workload


def linear_model(matrix, y):
    """Return a `Workload`'s fields for readings y of matrix @ x."""
    return {"fun": lambda x: matrix @ x - y, "jac": lambda x: matrix, "is_linear": True}


def saturating_model(matrix, y):
    """Return a `Workload`'s fields for readings y of tanh(matrix @ x)."""

    def jac(x):
        slope = 1 - np.tanh(matrix @ x) ** 2
        return sp.diags_array(slope) @ matrix if sp.issparse(matrix) else slope[:, None] * matrix

    return {"fun": lambda x: np.tanh(matrix @ x) - y, "jac": jac}


def stated_in_cvxpy(model, x0, constraints):
    """Return a workload in which lmsolve and cvxpy are given the same function of x."""
    excess = excess_in_cvxpy(constraints)
    return Workload(
        **model, x0=x0, declare=lambda lm: constraints, convex=excess, in_cvxpy=constraints
    )


def excess_in_cvxpy(constraints):
    """Return a function of x that gives each constraint's violation, relative once it passes 1."""

    def excess(x):
        if not np.isfinite(x).all():
            return [np.nan]
        return [
            np.max(each.violation()) / max(1, *(np.abs(side.value).max() for side in each.args))
            for each in constraints(cp.Constant(x))
        ]

    return excess


def square(x):
    """Return a flat array or cvxpy expression as a square matrix."""
    k = isqrt(x.size)
    return x.reshape((k, k), order="C")


def psd_variable(n):
    """Return a flat PSD matrix, on which cvxpy has half the unknowns that `>>` would leave it."""
    return cp.vec(cp.Variable((isqrt(n),) * 2, PSD=True), order="C")
