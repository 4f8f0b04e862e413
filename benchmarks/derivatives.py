"""Derivatives that owe nothing to lmsolve."""

import numpy as np


def complex_step(fun, x):
    """Return the Jacobian of an analytic function, exact to rounding."""
    step = 1e-100
    return np.array([np.imag(fun(x + 1j * step * unit)) for unit in np.eye(len(x))]).T / step


def central_differences(fun, x, scale):
    """Return a Jacobian good to about ten digits, for variables of size `scale`."""
    steps = 1e-6 * scale
    return np.array([fun(x + step) - fun(x - step) for step in np.diag(steps)]).T / (2 * steps)
