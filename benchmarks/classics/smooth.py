"""Those problems of Hock and Schittkowski that are least squares under nonlinear constraints.

"Test examples for nonlinear programming codes" (1981); numbers past 200 are from Schittkowski's
sequel (1987). Each objective is a sum of squares and a constant, and `least` is the published
minimum less that constant. Every function takes a complex x, for exact derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import inf, sqrt

from benchmarks.classics.hock_schittkowski import hs43_constraints, hs113, hs113_constraints
from benchmarks.classics.mgh_functions import rosenbrock


class Smooth(NamedTuple):
    """Minimise `sum(fun(x)**2)` within `bounds`, with `eq(x) == 0` and `ineq(x) >= 0`."""

    name: str
    fun: Callable
    x0: list
    least: float
    eq: Callable | None = None
    ineq: Callable | None = None
    bounds: tuple = (-inf, inf)


# fmt: off
_AGES = np.array([
    8, 8, 10, 10, 10, 10, 12, 12, 12, 12, 14, 14, 14, 16, 16, 16, 18, 18, 20, 20, 20, 22,
    22, 22, 24, 24, 24, 26, 26, 26, 28, 28, 30, 30, 30, 32, 32, 34, 36, 36, 38, 38, 40, 42])
_CHLORINE = np.array([
    49, 49, 48, 47, 48, 47, 46, 46, 45, 43, 45, 43, 43, 44, 43, 43, 46, 45, 42, 42, 43, 41,
    41, 40, 42, 40, 40, 41, 40, 41, 41, 40, 40, 40, 38, 41, 40, 40, 41, 38, 40, 40, 39, 39]) / 100
_HS12 = np.linalg.cholesky([[0.5, -0.5], [-0.5, 1]])
_HS61, _HS43 = sqrt([4, 2, 2]), sqrt([1, 1, 2, 1])
_ROOT2 = sqrt(2)


def _hs46(x):
    return [x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3]


def _hs46_rows(x):
    return np.array([x[0] ** 2 * x[3] + np.sin(x[3] - x[4]), x[1] + x[2] ** 4 * x[3] ** 2])


def _hs60(x):
    return [x[0] - 1, x[0] - x[1], (x[1] - x[2]) ** 2]


def _hs60_row(x):
    return [x[0] * (1 + x[1] ** 2) + x[2] ** 4 - 4 - 3 * _ROOT2]


def _hs113_rows(x):
    return [105 - 4 * x[0] - 5 * x[1] + 3 * x[6] - 9 * x[7],
            -10 * x[0] + 8 * x[1] + 17 * x[6] - 2 * x[7],
            8 * x[0] - 2 * x[1] - 5 * x[8] + 2 * x[9] + 12, *-np.array(hs113_constraints(x))]


def _ellipse(number, squared_axis, least):
    return Smooth(f"hs{number}", lambda x: x - [20, -20], [0, 0], least,
                  eq=lambda x: [x[0] ** 2 / 100 + x[1] ** 2 / squared_axis - 1])


PROBLEMS = [
    Smooth("hs6", lambda x: [1 - x[0]], [-1.2, 1], 0, eq=lambda x: [10 * (x[1] - x[0] ** 2)]),
    Smooth("hs11", lambda x: x - [5, 0], [4.9, 0.1], 25 - 8.498464223,
           ineq=lambda x: [x[1] - x[0] ** 2]),
    Smooth("hs12", lambda x: (x - [21, 14]) @ _HS12, [0, 0], 122.5 - 30,
           ineq=lambda x: [25 - 4 * x[0] ** 2 - x[1] ** 2]),
    Smooth("hs13", lambda x: x - [2, 0], [-2, -2], 1,
           ineq=lambda x: [(1 - x[0]) ** 3 - x[1]], bounds=(0, inf)),
    Smooth("hs14", lambda x: x - [2, 1], [2, 2], 9 - 2.875 * sqrt(7),
           eq=lambda x: [x[0] - 2 * x[1] + 1], ineq=lambda x: [1 - x[0] ** 2 / 4 - x[1] ** 2]),
    Smooth("hs15", rosenbrock, [-2, 1], 306.5,
           ineq=lambda x: [x[0] * x[1] - 1, x[0] + x[1] ** 2], bounds=(-inf, [0.5, inf])),
    Smooth("hs16", rosenbrock, [-2, 1], 0.25, ineq=lambda x: [x[0] + x[1] ** 2, x[0] ** 2 + x[1]],
           bounds=([-0.5, -inf], [0.5, 1])),
    Smooth("hs17", rosenbrock, [-2, 1], 1, ineq=lambda x: [x[1] ** 2 - x[0], x[0] ** 2 - x[1]],
           bounds=([-0.5, -inf], [0.5, 1])),
    Smooth("hs18", lambda x: x * [0.1, 1], [2, 2], 5,
           ineq=lambda x: [x[0] * x[1] - 25, x @ x - 25], bounds=([2, 0], 50)),
    Smooth("hs20", rosenbrock, [-2, 1], 81.5 - 25 * sqrt(3),
           ineq=lambda x: [x[0] + x[1] ** 2, x[0] ** 2 + x[1], x @ x - 1],
           bounds=([-0.5, -inf], [0.5, inf])),
    Smooth("hs22", lambda x: x - [2, 1], [2, 2], 1,
           ineq=lambda x: [2 - x[0] - x[1], x[1] - x[0] ** 2]),
    Smooth("hs23", lambda x: x, [3, 1], 2, bounds=(-50, 50),
           ineq=lambda x: [x[0] + x[1] - 1, x @ x - 1, 9 * x[0] ** 2 + x[1] ** 2 - 9,
                           x[0] ** 2 - x[1], x[1] ** 2 - x[0]]),
    Smooth("hs26", lambda x: [x[0] - x[1], (x[1] - x[2]) ** 2], [-2.6, 2, 2], 0,
           eq=lambda x: [(1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3]),
    Smooth("hs27", lambda x: [0.1 * (x[0] - 1), x[1] - x[0] ** 2], [2, 2, 2], 0.04,
           eq=lambda x: [x[0] + x[2] ** 2 + 1]),
    Smooth("hs30", lambda x: x, [1, 1, 1], 1,
           ineq=lambda x: [x[0] ** 2 + x[1] ** 2 - 1], bounds=([1, -10, -10], 10)),
    Smooth("hs31", lambda x: x * [3, 1, 3], [1, 1, 1], 6,
           ineq=lambda x: [x[0] * x[1] - 1], bounds=([-10, 1, -10], [10, 10, 1])),
    Smooth("hs32", lambda x: [x @ [1, 3, 1], 2 * (x[0] - x[1])], [0.1, 0.7, 0.2], 1,
           eq=lambda x: [1 - x.sum()], ineq=lambda x: [6 * x[1] + 4 * x[2] - x[0] ** 3 - 3],
           bounds=(0, inf)),
    Smooth("hs42", lambda x: x - [1, 2, 3, 4], [1] * 4, 28 - 10 * _ROOT2,
           eq=lambda x: [x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2]),
    Smooth("hs43", lambda x: (x - [2.5, 2.5, 5.25, -3.5]) * _HS43, [0] * 4, 79.875 - 44,
           ineq=lambda x: -np.array(hs43_constraints(x))),
    Smooth("hs46", _hs46, [_ROOT2 / 2, 1.75, 0.5, 2, 2], 0, eq=lambda x: _hs46_rows(x) - [1, 2]),
    Smooth("hs57", lambda x: _CHLORINE - x[0] - (0.49 - x[0]) * np.exp(-x[1] * (_AGES - 8)),
           [0.42, 5], 0.02845966972,
           ineq=lambda x: [0.49 * x[1] - x[0] * x[1] - 0.09], bounds=([0.4, -4], inf)),
    Smooth("hs60", _hs60, [2] * 3, 0.03256820025, eq=_hs60_row, bounds=(-10, 10)),
    Smooth("hs61", lambda x: (x - [4.125, -4, 6]) * _HS61, [0] * 3, 172.0625 - 143.6461422,
           eq=lambda x: [3 * x[0] - 2 * x[1] ** 2 - 7, 4 * x[0] - x[2] ** 2 - 11]),
    Smooth("hs65", lambda x: [x[0] - x[1], (x[0] + x[1] - 10) / 3, x[2] - 5], [-5, 5, 0],
           0.9535288567, ineq=lambda x: [48 - x @ x], bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5])),
    Smooth("hs77", lambda x: [x[0] - 1, *_hs46(x)], [2] * 5, 0.24150513,
           eq=lambda x: _hs46_rows(x) - [2 * _ROOT2, 8 + _ROOT2]),
    Smooth("hs79", lambda x: [x[0] - 1, *np.diff(x[:3]), *np.diff(x[2:]) ** 2], [2] * 5,
           0.0787768209,
           eq=lambda x: [x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * _ROOT2,
                         x[1] - x[2] ** 2 + x[3] + 2 - 2 * _ROOT2, x[0] * x[4] - 2]),
    Smooth("hs113", hs113, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091 + 76 - 45, ineq=_hs113_rows),
    Smooth("hs216", rosenbrock, [-1.2, 1], 0.999375,
           eq=lambda x: [x[0] * (x[0] - 4) - 2 * x[1] + 12]),
    Smooth("hs227", lambda x: x - [2, 1], [0.5, 0.5], 1,
           ineq=lambda x: [x[1] - x[0] ** 2, x[0] - x[1] ** 2]),
    Smooth("hs233", rosenbrock, [1.2, 1], 0, ineq=lambda x: [x @ x - 0.25]),
    Smooth("hs235", lambda x: [0.1 * (x[0] - 1), x[1] - x[0] ** 2], [-2, 3, 1], 0.04,
           eq=lambda x: [x[0] + x[2] ** 2 + 1]),
    Smooth("hs249", lambda x: x, [1, 1, 1], 1,
           ineq=lambda x: [x[0] ** 2 + x[1] ** 2 - 1], bounds=([1, -inf, -inf], inf)),
    _ellipse(316, 100, 334.3146), _ellipse(317, 64, 372.4666), _ellipse(318, 36, 412.7501),
    _ellipse(319, 16, 452.4044), _ellipse(320, 4, 485.5315), _ellipse(321, 1, 496.1124),
    _ellipse(322, 0.01, 499.9600),
    Smooth("hs337", lambda x: x * [3, 1, 3], [1, 1, 1], 6,
           ineq=lambda x: [x[0] * x[1] - 1], bounds=([-inf, 1, -inf], [inf, inf, 1])),
    Smooth("hs345", _hs60, [0] * 3, 0.03256820025, eq=_hs60_row),
]
# fmt: on
