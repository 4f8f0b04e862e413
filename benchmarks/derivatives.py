"""Derivatives that owe nothing to lmsolve."""

import numpy as np


def complex_step(fun, x):
    """Return the Jacobian of an analytic function, exact to rounding."""
    step = 1e-100
    return np.array([np.imag(fun(x + 1j * step * unit)) for unit in np.eye(len(x))]).T / step
