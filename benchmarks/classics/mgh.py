"""The problems of Moré, Garbow and Hillstrom from near and far, free and constrained."""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.classics import mgh_functions as f
from benchmarks.classics.problem import Problem

_TEN, _GRID = np.ones(10), f.grid(10)

# Residuals, start, least published sum of squares, and roughly where it is reached.
# Only a problem with the last is also posed under constraints, which are placed by it.
_TABLE = [
    (f.rosenbrock, [-1.2, 1], 0, [1, 1]),
    (f.freudenstein_roth, [0.5, -2], 0, [5, 4]),
    (f.powell_badly_scaled, [0, 1], 0, [1.098e-5, 9.106]),
    (f.brown_badly_scaled, [1, 1], 0, [1e6, 2e-6]),
    (f.beale, [1, 1], 0, [3, 0.5]),
    (f.jennrich_sampson, [0.3, 0.4], 124.362, [0.2578, 0.2578]),
    (f.helical_valley, [-1, 0, 0], 0, [1, 0, 0]),
    (f.bard, [1, 1, 1], 8.21487e-3, [0.0824, 1.133, 2.344]),
    (f.gaussian, [0.4, 1, 0], 1.12793e-8, [0.399, 1, 0]),
    (f.meyer, [0.02, 4000, 250], 87.9458, [0.00561, 6181, 345.2]),
    (f.gulf, [5, 2.5, 0.15], 0, [50, 25, 1.5]),
    (f.box_3d, [0, 10, 20], 0, [1, 10, 1]),
    (f.powell_singular, [3, -1, 0, 1], 0, [0, 0, 0, 0]),
    (f.wood, [-3, -1, -3, -1], 0, [1, 1, 1, 1]),
    (f.kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4, [0.193, 0.191, 0.123, 0.136]),
    (f.brown_dennis, [25, 5, -5, -1], 85822.2, [-11.59, 13.2, -0.403, 0.237]),
    (f.osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5, [0.375, 1.94, -1.46, 0.0129, 0.0221]),
    (f.biggs_exp6, [1, 2, 1, 1, 1, 1], 0, [1, 10, 1, 5, 4, 3]),
    (
        f.osborne_2,
        [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5],
        4.01377e-2,
        [1.31, 0.432, 0.634, 0.599, 0.754, 0.904, 1.37, 4.82, 2.4, 4.57, 5.68],
    ),
    (f.watson, np.zeros(6), 2.28767e-3, [-0.0157, 1.012, -0.233, 1.26, -1.514, 0.993]),
    (f.watson, np.zeros(9), 1.39976e-6, None),
    (f.rosenbrock, [-1.2, 1] * 5, 0, _TEN),
    (f.powell_singular, [3, -1, 0, 1] * 3, 0, np.zeros(12)),
    (f.penalty_1, np.arange(1, 11), 7.08765e-5, 0.158 * _TEN),
    (f.penalty_2, np.full(4, 0.5), 9.37629e-6, [0.2, 0.191, 0.48, 0.519]),
    (f.penalty_2, _TEN / 2, 2.93660e-4, None),
    (f.variably_dimensioned, 1 - np.arange(1, 11) / 10, 0, _TEN),
    (f.trigonometric, _TEN / 10, 0, None),
    (f.brown_almost_linear, _TEN / 2, 0, _TEN),
    (f.discrete_boundary_value, _GRID * (_GRID - 1), 0, None),
    (f.discrete_integral_equation, _GRID * (_GRID - 1), 0, None),
    (f.broyden_tridiagonal, -_TEN, 0, None),
    (f.broyden_banded, -_TEN, 0, None),
    (f.linear_full_rank, _TEN, 10, -_TEN),
    (f.linear_rank_1, _TEN, 380 / 82, None),
    (f.linear_rank_1_with_zeros, _TEN, 454 / 74, None),
    (f.chebyquad, f.grid(8), 3.51687e-3, [0.043, 0.193, 0.266, 0.5, 0.5, 0.734, 0.807, 0.957]),
]


def _cut_off(problem, minimiser):
    """Return the problem under bounds, and under a half-space, that shut out its minimiser.

    Both pass through the point a fifth of the way from the minimiser to the standard start.
    The bounds hold every second variable; the half-space faces the start, in relative units.
    """
    away = problem.x0 - minimiser
    edge = minimiser + away / 5
    held = np.arange(len(away)) % 2 == 0
    bounds = Bounds(
        np.where(held & (away > 0), edge, -np.inf), np.where(held & (away < 0), edge, np.inf)
    )
    size = np.abs(problem.x0) + np.abs(minimiser)
    row = away / np.where(size > 0, size, 1) ** 2
    row /= np.linalg.norm(row)
    linear = LinearConstraint(row, row @ edge, np.inf)
    return [
        replace(problem, name=f"{problem.name} bounds", best=None, bounds=bounds),
        replace(problem, name=f"{problem.name} linear", best=None, linear=linear),
    ]


def _from_afar(problem, factor):
    # As in the paper, a start at the origin becomes a constant vector.
    x0 = problem.x0 if problem.x0.any() else np.ones(len(problem.x0))
    return replace(problem, start=f"{factor} x0", x0=factor * x0)


PROBLEMS = [Problem(f"{fun.__name__}({len(x0)})", fun, x0, ss / 2) for fun, x0, ss, _ in _TABLE]


def runs():
    """Return each problem and its constrained forms, from x0, 10 x0 and 100 x0."""
    posed = list(PROBLEMS)
    for problem, (*_, minimiser) in zip(PROBLEMS, _TABLE, strict=True):
        if minimiser is not None:
            posed += _cut_off(problem, np.array(minimiser, float))
    every = [run for near in posed for run in (near, _from_afar(near, 10), _from_afar(near, 100))]
    # A start whose cost overflows tests nothing, nor does one that is already a root.
    with np.errstate(all="ignore"):
        return [run for run in every if 1e-20 < run.cost(run.x0) < np.inf]
