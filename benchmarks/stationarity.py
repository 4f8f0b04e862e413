"""Test a claim that a point of a classic problem is stationary."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from benchmarks.checks import ROUNDING
from benchmarks.derivatives import central_differences
from benchmarks.peers.slsqp import slsqp_constraints


def cost_nearby(problem, x):
    """Return the least cost met on short feasible steps from x that descend to first order.

    The steps minimise the Gauss-Newton model while each variable moves by at most 1%. A value
    well below the cost at x shows that x is not stationary; the converse is only evidence.
    """
    scale = np.maximum(np.abs(x), 1e-3)
    residual = problem.fun(x)
    jacobian = np.nan_to_num(central_differences(problem.fun, x, scale))
    costs, slack = [problem.cost(x)], max(problem.violation(x), ROUNDING)
    for reach in (1e-2, 1e-5):
        step = _model_step(problem, x, residual, jacobian, reach * scale)
        trials = (x + step / 4**k for k in range(8))
        costs += [problem.cost(trial) for trial in trials if problem.violation(trial) <= slack]
    return float(np.nanmin(costs))


def _model_step(problem, x, residual, jacobian, reach):
    matrix = jacobian * reach
    slope = np.abs(residual @ matrix).max() or 1.0

    def model(z):
        change = matrix @ z
        return change @ (residual + change / 2) / slope, (residual + change) @ matrix / slope

    box, linear, convex = problem.bounds or Bounds(), problem.linear, problem.convex
    if linear is not None:
        linear = LinearConstraint(
            linear.A * reach, linear.lb - linear.A @ x, linear.ub - linear.A @ x
        )
    found = minimize(
        model,
        np.zeros(len(x)),
        jac=True,
        method="SLSQP",
        bounds=Bounds(np.clip((box.lb - x) / reach, -1, 0), np.clip((box.ub - x) / reach, 0, 1)),
        constraints=slsqp_constraints(linear, convex and (lambda z: convex(x + reach * z))),
        options={"ftol": 1e-14},
    )
    return reach * found.x
