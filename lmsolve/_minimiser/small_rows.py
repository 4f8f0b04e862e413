"""Equations whose sizes span many decades.

The cost hardly sees an equation such as ``h * oh = 1e-14`` beside a mass balance, so a descent ends
with it unsolved. Newton's method then goes on, with each row measured against its own terms.
"""

import math
from itertools import chain

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import row_sizes
from lmsolve._minimiser.newton_steps import Path, newton_iterates
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._types import EPS, Array

_SOLVED = 1e-6  # A residual, as a share of its row's terms.
_SMALL_ROW = 1e-2  # A row's terms, as a share of the greatest row's.
_NEAR_FATOL = 1e3  # `fatol` says little of a row whose terms are within this factor of it.
_ORIGIN = 1e-10  # Of their greatest sizes. A root at which all variables vanish has no terms.
_LEFT = 0.01  # The share of the way to a bound that a step leaves.
_MOST_LOG_STEP = 1.0  # For each variable, so that one that runs away does not hold up the rest.


def has_unsolved_small_rows(work: Workspace) -> bool:
    """Whether the best point of a small system passes only because some rows are small."""
    run, best = work.run, work.run.best
    if not is_small_system(work) or (np.abs(best.x) < _ORIGIN * work.models.peak_sizes).all():
        return False
    sizes, fatol = row_sizes(best.jacobian, best.x) + np.abs(best.f), run.limits.fatol
    is_small = sizes <= min(_SMALL_ROW * sizes.max(), _NEAR_FATOL * (fatol or math.inf))
    if fatol is None and np.abs(best.f).max() > _SMALL_ROW * sizes.max():
        is_small[:] = False  # It is a best fit, and no root.
    if not best.x.any():  # A product has no slope here, and so no terms to be measured by.
        is_small = row_sizes(best.jacobian, np.ones(len(best.x))) == 0
    return bool((is_small & (_misses(best, work.models.peak_sizes) > _SOLVED)).any())


def is_small_system(work: Workspace) -> bool:
    """Whether the residuals are a few equations: no more than the unknowns, or consistent."""
    best = work.run.best
    if not work.models.has_few_variables or work.run.objective.loss is not None:
        return False
    if len(best.f) <= len(best.x):
        return True
    is_few = len(best.f) <= 2 * len(best.x)
    return is_few and np.abs(best.f).max() <= _SOLVED * row_sizes(best.jacobian, best.x).max()


def equilibrated_root(work: Workspace, start: Array) -> Point | None:
    """Return a point that solves every row, from the best point or else from the start.

    From the start, the steps are taken in logarithms: such unknowns are mostly amounts or rates.
    """
    run = work.run
    if found := _newton(work, run.best, _short_of_bounds):
        return found
    if run.is_spent:
        return None
    # A product has no slope where its factors are zero.
    x = run.region.projected(np.where(start == 0, np.abs(run.best.x).max() or 1.0, start))
    point = run.evaluate(x)
    return _newton(work, run.linearise(point) if point.cost < math.inf else None, _in_logarithms)


def _newton(work: Workspace, start: Iterate | None, path: Path) -> Point | None:
    found, least = None, math.inf
    for here in chain([start] if start else [], newton_iterates(work, start, path)):
        miss = float(_misses(here, work.models.peak_sizes).max())
        if found and not miss < 0.5 * least:
            break
        if miss <= _SOLVED:
            found, least = Point(here.x, here.f, here.cost, here.jacobian), miss
        if miss <= EPS:
            break
    return found


def _short_of_bounds(x: Array, target: Array, box: Polyhedron) -> Array:
    return np.fmin(np.fmax(target, box.lb + _LEFT * (x - box.lb)), box.ub - _LEFT * (box.ub - x))


def _in_logarithms(x: Array, target: Array, box: Polyhedron) -> Array:
    logs = np.clip(target / x - 1, -_MOST_LOG_STEP, _MOST_LOG_STEP)
    return box.clip(np.where(x == 0, target, x * np.exp(logs)))


def _misses(at: Iterate, peak_sizes: Array) -> Array:
    """Return each residual over its terms. A root at zero has none, so they get a floor."""
    terms = row_sizes(at.jacobian, np.abs(at.x) + EPS**2 * peak_sizes)
    return np.where(at.f == 0, 0.0, np.abs(at.f) / terms)
