"""Models, sets and references that the tests of counts, errors in x and profiles share."""

from functools import wraps

import cvxpy as cp
import numpy as np
from scipy.optimize import NonlinearConstraint, minimize
from scipy.special import xlogy

from lmsolve import Ball, Convex, Linear

T = np.linspace(0, 4, 25)
TRUTH = np.array([20.0, 1.0, 2.0])
_CENTRE = np.array([14.0, 1.0, 1.0])

# Each cuts off `TRUTH`. A function that is not negative in the set stands beside it.
SETS = {
    "halfspace": (Linear([[1, 0, 1]], ub=18), lambda p: 18 - p[0] - p[2]),
    "ball": (Ball(3, _CENTRE), lambda p: 3 - np.linalg.norm(p - _CENTRE)),
    "cvxpy": (
        Convex(lambda p: [p[0] + cp.square(p[2]) <= 20]),
        lambda p: 20 - p[0] - p[2] ** 2,
    ),
    "nonlinear": (
        NonlinearConstraint(lambda p: p[0] / p[1], -np.inf, 15),
        lambda p: 15 - p[0] / p[1],
    ),
}


def line(x, slope, offset):
    return slope * x + offset


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_slopes(t, height, rate, floor):
    fall = np.exp(-rate * t)
    return np.stack(np.broadcast_arrays(fall, -height * t * fall, 1.0), axis=-1)


def half_deviance(means, counts):
    return np.sum(means - counts + xlogy(counts, counts) - xlogy(counts, means), axis=-1)


def watched(model):
    """Return the model, and the list of the parameters at which it has been called."""
    calls = []

    @wraps(model)
    def recording(x, *params):
        calls.extend(np.column_stack([each.ravel() for each in np.broadcast_arrays(*params)]))
        return model(x, *params)

    return recording, calls


def by_slsqp(cost, start, slack=None, **arguments):
    constraints = [] if slack is None else [{"type": "ineq", "fun": slack}]
    settings = {"method": "SLSQP", "jac": "3-point", "tol": 1e-12, "options": {"maxiter": 300}}
    with np.errstate(all="ignore"):
        return minimize(cost, start, constraints=constraints, **settings, **arguments)


def gradient_of(function, x, step=1e-6):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)
