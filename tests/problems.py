"""Small problems that the solver's tests share."""

import numpy as np

TIMES = np.linspace(0, 5, 30)
READINGS = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.02 * np.random.default_rng(1).standard_normal(30)
START = (1.0, 1.0, 0.1)


def decay(p, readings=READINGS):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - readings


def decay_jac(p, readings=None):
    curve = np.exp(-p[1] * TIMES)
    return np.column_stack([curve, -p[0] * TIMES * curve, np.ones(len(TIMES))])


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def rosenbrock_jac(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


class Recorded:
    """A function that remembers where it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)
