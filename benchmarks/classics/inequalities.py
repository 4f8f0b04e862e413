"""Systems of inequalities g(x) <= 0, posed as the nonsmooth equations max(0, g(x)) = 0.

Each g is the constraints of a Hock-Schittkowski problem, convex or not. Where the book starts
at a feasible point, the start here is ten times the book's, or all tens for the origin.
"""

import numpy as np
from numpy import inf
from scipy.optimize import Bounds

from benchmarks.classics.hock_schittkowski import hs43_constraints, hs113_constraints
from benchmarks.classics.problem import Problem


def _hs10(x):
    return [3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1]


def _hs15(x):
    return [1 - x[0] * x[1], -x[0] - x[1] ** 2]


def _hs19(x):
    return [100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81]


def _hs23(x):
    a, b = x
    return [1 - a - b, 1 - a**2 - b**2, 9 - 9 * a**2 - b**2, b - a**2, a - b**2]


def _hs34(x):
    return np.exp(x[:2]) - x[1:]


def _hs64(x):
    return [np.sum([4, 32, 120] / x) - 1]


def _hs72(x):
    return np.array([[4, 2.25, 1, 0.25], [0.16, 0.36, 0.64, 0.64]]) @ (1 / x) - [0.0401, 0.010085]


def _hs100(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _hs106(x):
    a, b, c, d, e, f, g, h = x
    return [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * (d - g),
        1250000 - 2500 * e + c * (e - h),
    ]


def _system(number, g, x0, bounds=None):
    return Problem(f"hs{number} inequalities", lambda x: np.maximum(0.0, g(x)), x0, 0, bounds)


PROBLEMS = [
    _system(10, _hs10, [-10, 10]),
    _system(15, _hs15, [-2, 1], Bounds(-inf, [0.5, inf])),
    _system(19, _hs19, [20.1, 5.84], Bounds([13, 0], 100)),
    _system(23, _hs23, [3, 1], Bounds(-50, 50)),
    _system(34, _hs34, [0, 10.5, 29], Bounds(0, [100, 100, 10])),
    _system(43, hs43_constraints, [10] * 4),
    _system(64, _hs64, [1] * 3, Bounds(1e-5, inf)),
    _system(72, _hs72, [1] * 4, Bounds(1e-3, [4e5, 3e5, 2e5, 1e5])),
    _system(100, _hs100, [10, 20, 0, 40, 0, 10, 10]),
    _system(
        106,
        _hs106,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        Bounds([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5),
    ),
    _system(113, hs113_constraints, [20, 30, 50, 50, 10, 20, 70, 30, 60, 100]),
]
