"""Those problems of Hock and Schittkowski that are least squares over a convex set.

"Test examples for nonlinear programming codes" (1981); numbers past 200 are from Schittkowski's
sequel (1987). Their objectives are sums of squares, so a cost here is half of theirs, after
any constant has been taken out.
"""

import numpy as np
from numpy import inf
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.classics.mgh_functions import gulf, rosenbrock, wood
from benchmarks.classics.problem import Problem


def _quadratic(name, hessian, gradient, x0, least, **constraints):
    """Pose `0.5 * x @ hessian @ x + gradient @ x` by completing the square."""
    factor = np.linalg.cholesky(hessian)
    shift = np.linalg.solve(factor, gradient)
    best = least + 0.5 * shift @ shift
    return Problem(name, lambda x: x @ factor + shift, x0, best, **constraints)


def _equal(rows, values):
    return LinearConstraint(rows, values, values)


def _hs51(x, weight=1):
    return np.array([weight * x[0] - x[1], x[1] + x[2] - 2, x[3] - 1, x[4] - 1])


_HS51_ROWS = [[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]


def hs43_constraints(x):
    a, b, c, d = (x[i] for i in range(4))
    return [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


def hs113_constraints(x):
    return [
        3 * (x[0] - 2) ** 2 + 4 * (x[1] - 3) ** 2 + 2 * x[2] ** 2 - 7 * x[3] - 120,
        5 * x[0] ** 2 + 8 * x[1] + (x[2] - 6) ** 2 - 2 * x[3] - 40,
        0.5 * (x[0] - 8) ** 2 + 2 * (x[1] - 4) ** 2 + 3 * x[4] ** 2 - x[5] - 30,
        (x[0] - x[1]) ** 2 + (x[1] - 4) ** 2 - 8 + 14 * x[4] - 6 * x[5],
        -3 * x[0] + 6 * x[1] + 12 * (x[8] - 8) ** 2 - 7 * x[9],
    ]


def hs113(x):
    # The first two residuals square to x0**2 + x1**2 + x0 x1 - 14 x0 - 16 x1 + 76.
    coupled = [x[0] + x[1] / 2 - 7, np.sqrt(0.75) * (x[1] - 6)]
    return np.r_[coupled, np.sqrt([1, 4, 1, 2, 5, 7, 2, 1]) * (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7])]


# fmt: off
PROBLEMS = [
    Problem("hs1", rosenbrock, [-2, 1], 0, Bounds([-inf, -1.5], inf)),
    Problem("hs2", rosenbrock, [-2, 1], 0.0504261879 / 2, Bounds([-inf, 1.5], inf)),
    Problem("hs11", lambda x: x - [5, 0], [4.9, 0.1], (25 - 8.498464223) / 2,
            convex=lambda x: [x[0] ** 2 - x[1]]),
    _quadratic("hs12", [[1, -1], [-1, 2]], [-7, -7], [0, 0], -30,
               convex=lambda x: [4 * x[0] ** 2 + x[1] ** 2 - 25]),
    Problem("hs14", lambda x: x - [2, 1], [2, 2], (9 - 2.875 * np.sqrt(7)) / 2,
            linear=_equal([1, -2], -1), convex=lambda x: [x[0] ** 2 / 4 + x[1] ** 2 - 1]),
    # The book's second constraint, norm(x) >= 5, follows from the first.
    Problem("hs18", lambda x: x * [0.1, 1], [2, 2], 5 / 2, Bounds([2, 0], 50),
            convex=lambda x: [25 * x[0] ** -1 - x[1]]),
    Problem("hs21", lambda x: x * [0.1, 1], [-1, -1], 0.04 / 2, Bounds([2, -50], 50),
            LinearConstraint([10, -1], 10)),
    Problem("hs22", lambda x: x - [2, 1], [2, 2], 1 / 2,
            linear=LinearConstraint([1, 1], ub=2), convex=lambda x: [x[0] ** 2 - x[1]]),
    Problem("hs25", gulf, [100, 12.5, 3], 0, Bounds([0.1, 0, 0], [100, 25.6, 5])),
    Problem("hs28", lambda x: x[:-1] + x[1:], [-4, 1, 1], 0, linear=_equal([1, 2, 3], 1)),
    Problem("hs31", lambda x: x * [3, 1, 3], [1, 1, 1], 6 / 2, Bounds([-10, 1, -10], [10, 10, 1]),
            convex=lambda x: [x[1] ** -1 - x[0]]),
    Problem("hs32", lambda x: np.array([x @ [1, 3, 1], 2 * (x[0] - x[1])]), [0.1, 0.7, 0.2], 1 / 2,
            Bounds(0, inf), _equal([1, 1, 1], 1), lambda x: [x[0] ** 3 - 6 * x[1] - 4 * x[2] + 3]),
    _quadratic("hs35", [[4, 2, 2], [2, 4, 0], [2, 0, 2]], [-8, -6, -4], [0.5] * 3, 1 / 9 - 9,
               bounds=Bounds(0, inf), linear=LinearConstraint([1, 1, 2], ub=3)),
    Problem("hs38", wood, [-3, -1, -3, -1], 0, Bounds(-10, 10)),
    _quadratic("hs43", np.diag([2, 2, 4, 2]), [-5, -5, -21, 7], [0] * 4, -44,
               convex=hs43_constraints),
    Problem("hs48", lambda x: np.array([x[0] - 1, x[1] - x[2], x[3] - x[4]]), [3, 5, -3, 2, -2], 0,
            linear=_equal([[1, 1, 1, 1, 1], [0, 0, 1, -2, -2]], [5, -3])),
    Problem("hs49", lambda x: np.r_[x[0] - x[1], (x[2:] - 1) ** [1, 2, 3]], [10, 7, 2, -3, 0.8], 0,
            linear=_equal([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]], [7, 6])),
    Problem("hs50", lambda x: np.diff(x) ** [1, 1, 2, 1], [35, -31, 11, 5, -5], 0,
            linear=_equal([[1, 2, 3, 0, 0], [0, 1, 2, 3, 0], [0, 0, 1, 2, 3]], 6)),
    Problem("hs51", _hs51, [2.5, 0.5, 2, -1, 0.5], 0, linear=_equal(_HS51_ROWS, [4, 0, 0])),
    Problem("hs52", lambda x: _hs51(x, 4), [2] * 5, 1859 / 349 / 2, linear=_equal(_HS51_ROWS, 0)),
    Problem("hs53", _hs51, [2] * 5, 176 / 43 / 2, Bounds(-10, 10), _equal(_HS51_ROWS, 0)),
    Problem("hs65", lambda x: np.array([x[0] - x[1], (x[0] + x[1] - 10) / 3, x[2] - 5]),
            [-5, 5, 0], 0.9535288567 / 2, Bounds([-4.5, -4.5, -5], [4.5, 4.5, 5]),
            convex=lambda x: [x[0] ** 2 + x[1] ** 2 + x[2] ** 2 - 48],
            native=lambda lm: lm.Ball(np.sqrt(48))),
    _quadratic("hs76", [[2, 0, -1, 0], [0, 1, 0, 0], [-1, 0, 2, 1], [0, 0, 1, 1]], [-1, -3, 1, -1],
               [0.5] * 4, -103 / 22, bounds=Bounds(0, inf),
               linear=LinearConstraint([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]],
                                       ub=[5, 4, -1.5])),
    Problem("hs113", hs113, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], (24.3062091 + 76 - 45) / 2,
            linear=LinearConstraint([[4, 5, 0, 0, 0, 0, -3, 9, 0, 0],
                                     [10, -8, 0, 0, 0, 0, -17, 2, 0, 0],
                                     [-8, 2, 0, 0, 0, 0, 0, 0, 5, -2]], ub=[105, 0, 12]),
            convex=hs113_constraints),
    Problem("hs231", rosenbrock, [-1.2, 1], 0,
            linear=LinearConstraint([[1 / 3, 1], [-1 / 3, 1]], -0.1)),
]
# fmt: on
