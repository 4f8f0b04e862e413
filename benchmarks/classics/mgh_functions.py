"""The residuals of Moré, Garbow and Hillstrom, in the order of their paper.

"Testing unconstrained optimization software", ACM TOMS 7 (1981), 17-41.
"""

import numpy as np
from numpy import cos, exp, sin, sqrt


def _count(m):
    return np.arange(1.0, m + 1)


def _table(text):
    return np.array(text.split(), float)


def _neighbours(x):
    return np.r_[0, x[:-1]], np.r_[x[1:], 0]


def grid(n):
    """Return n evenly spaced points inside (0, 1)."""
    return _count(n) / (n + 1)


def rosenbrock(x):
    return np.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def freudenstein_roth(x):
    a, b = x
    return np.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001])


def brown_badly_scaled(x):
    return np.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _count(3))


def jennrich_sampson(x):
    i = _count(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical_valley(x):
    turns = (np.arctan2(x[1], x[0]) / (2 * np.pi) + 0.25) % 1 - 0.25
    return np.array([10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


_BARD = _table(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")


def bard(x):
    u = _count(15)
    return _BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


_GAUSSIAN = _table(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989")


def gaussian(x):
    t = (8 - _count(15)) / 2
    return x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - np.r_[_GAUSSIAN, _GAUSSIAN[-2::-1]]


_MEYER = _table(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)


def meyer(x):
    return x[0] * exp(x[1] / (45 + 5 * _count(16) + x[2])) - _MEYER


def gulf(x):
    t = _count(99) / 100
    return exp(-(np.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box_3d(x):
    t = _count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return np.r_[a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return np.array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


_KOWALIK_U = _table("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
_KOWALIK_Y = _table(".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")


def kowalik_osborne(x):
    u = _KOWALIK_U
    return _KOWALIK_Y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def brown_dennis(x):
    t = _count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


_OSBORNE_1 = _table("""
    .844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580
    .558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406""")


def osborne_1(x):
    t = 10 * np.arange(33)
    return _OSBORNE_1 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs_exp6(x):
    t = _count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


_OSBORNE_2 = _table("""
    1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602
    .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 .372
    .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559 .597
    .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054""")


def osborne_2(x):
    t = np.arange(65) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return _OSBORNE_2 - x[0] * exp(-t * x[4]) - peaks


def watson(x):
    powers = np.vander(_count(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (_count(len(x) - 1) * x[1:])
    return np.r_[slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def penalty_1(x):
    return np.r_[sqrt(1e-5) * (x - 1), x @ x - 0.25]


def penalty_2(x):
    i = _count(len(x))
    misfit = exp(x / 10) - exp(i / 10)
    small = np.r_[misfit[1:] + misfit[:-1], exp(x[1:] / 10) - exp(-0.1)]
    return np.r_[x[0] - 0.2, sqrt(1e-5) * small, i[::-1] @ x**2 - 1]


def variably_dimensioned(x):
    moment = _count(len(x)) @ (x - 1)
    return np.r_[x - 1, moment, moment**2]


def trigonometric(x):
    return len(x) - cos(x).sum() + _count(len(x)) * (1 - cos(x)) - sin(x)


def brown_almost_linear(x):
    return np.r_[x[:-1] + x.sum() - len(x) - 1, x.prod() - 1]


def discrete_boundary_value(x):
    t = grid(len(x))
    return 2 * x - sum(_neighbours(x)) + t[0] ** 2 * (x + t + 1) ** 3 / 2


def discrete_integral_equation(x):
    t = grid(len(x))
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def broyden_tridiagonal(x):
    before, after = _neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


def broyden_banded(x):
    n = len(x)
    band = np.tri(n, k=1) - np.tri(n, k=-6) - np.eye(n)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def linear_full_rank(x):
    return np.r_[x, np.zeros(20 - len(x))] - x.sum() / 10 - 1


def linear_rank_1(x):
    return _count(20) * (_count(len(x)) @ x) - 1


def linear_rank_1_with_zeros(x):
    return np.r_[0, _count(18), 0] * (_count(len(x))[1:-1] @ x[1:-1]) - 1


def chebyquad(x):
    n = len(x)
    integrals = np.zeros(n)
    integrals[1::2] = -1 / (_count(n)[1::2] ** 2 - 1)
    return np.polynomial.chebyshev.chebvander(2 * x - 1, n).mean(axis=0)[1:] - integrals
