"""Newton's method on equilibrated rows, for equations whose sizes span many decades.

The cost hardly sees an equation such as ``h * oh = 1e-14`` beside a mass balance, so a descent ends
with it unsolved. Here each row is measured against its own terms, and no cost has to fall.
"""

import math
from collections.abc import Callable

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import column_norms, row_sizes, weighted_rows
from lmsolve._methods.run import Run
from lmsolve._methods.workspace import Workspace
from lmsolve._programs.program import Program
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._types import EPS, Array

_SOLVED = 1e-6  # A residual, as a share of its row's terms.
_SMALL_ROW = 1e-2  # A row's terms, as a share of the greatest row's.
_NEAR_FATOL = 1e3  # `fatol` says little of a row whose terms are within this factor of it.
_ORIGIN = 1e-10  # Of their greatest sizes. A root at which all variables vanish has no terms.
_HOPELESS = 0.1  # A model that offers less of its cost has no root in the set.
_MOST_STEPS = 80  # A product falls fourfold at a step, and may have 40 decades to go.
_MOST_IDLE_STEPS = 8
_PROGRESS = 0.9  # A factor on the residuals, in the weights of the point before.
_LEFT = 0.01  # The share of the way to a bound that a step leaves.
_MOST_LOG_STEP = 1.0  # For each variable, so that one that runs away does not hold up the rest.
_ACCURACY = 1e-6


def has_unsolved_small_rows(work: Workspace) -> bool:
    """Whether the best point of a small system passes only because some rows are small."""
    run, best = work.run, work.run.best
    if not is_small_system(work) or (np.abs(best.x) < _ORIGIN * work.modeller.reach).all():
        return False
    sizes, fatol = row_sizes(best.jacobian, best.x) + np.abs(best.f), run.limits.fatol
    is_small = sizes <= min(_SMALL_ROW * sizes.max(), _NEAR_FATOL * (fatol or math.inf))
    if fatol is None and np.abs(best.f).max() > _SMALL_ROW * sizes.max():
        is_small[:] = False  # It is a best fit, and no root.
    if not best.x.any():  # A product has no slope here, and so no terms to be measured by.
        is_small = row_sizes(best.jacobian, np.ones(len(best.x))) == 0
    return bool((is_small & (_misses(best, work.modeller.reach) > _SOLVED)).any())


def is_small_system(work: Workspace) -> bool:
    """Whether the residuals are a few equations: no more than the unknowns, or consistent."""
    best = work.run.best
    if not work.modeller.is_small or work.run.objective.loss is not None:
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
    return _newton(work, _iterate_at(run, x), _in_logarithms)


def _newton(
    work: Workspace, here: Iterate | None, path: Callable[[Array, Array, Polyhedron], Array]
) -> Point | None:
    run, found, least, idle = work.run, None, math.inf, 0
    for _ in range(_MOST_STEPS):
        if here is None:
            break
        miss = float(_misses(here, work.modeller.reach).max())
        if found and not miss < 0.5 * least:
            break
        if miss <= _SOLVED:
            found, least = Point(here.x, here.f, here.cost, here.jacobian), miss
        if miss <= EPS or idle > _MOST_IDLE_STEPS or run.is_spent:
            break
        sizes = row_sizes(here.jacobian, here.x) + np.abs(here.f)
        weights = 1 / np.where(sizes > 0, sizes, sizes.max())
        step = work.stepper.solve(model := _model(work, here, weights), 0.0)
        if not step.decrease > _HOPELESS * 0.5 * model.residual.dot(model.residual):
            break
        last, here = here, _iterate_at(run, path(here.x, step.x, run.region.polyhedron))
        if here is not None:
            idle += np.linalg.norm(weights * here.f) > _PROGRESS * np.linalg.norm(weights * last.f)
    return found


def _short_of_bounds(x: Array, target: Array, box: Polyhedron) -> Array:
    return np.fmin(np.fmax(target, box.lb + _LEFT * (x - box.lb)), box.ub - _LEFT * (box.ub - x))


def _in_logarithms(x: Array, target: Array, box: Polyhedron) -> Array:
    logs = np.clip(target / x - 1, -_MOST_LOG_STEP, _MOST_LOG_STEP)
    return box.clip(np.where(x == 0, target, x * np.exp(logs)))


def _model(work: Workspace, here: Iterate, weights: Array) -> Program:
    jacobian, residual = (
        weighted_rows(work.algebra.stored(here.jacobian), weights),
        weights * here.f,
    )
    norms = column_norms(jacobian)
    system = work.algebra.system(jacobian, norms + (norms == 0))
    return Program(here.x, system, residual, system.gradient(residual), _ACCURACY, 0.0)


def _iterate_at(run: Run, x: Array) -> Iterate | None:
    point = run.evaluate(x if run.region.contains(x) else run.region.projected(x))
    return run.linearise(point) if point.cost < math.inf else None


def _misses(at: Iterate, reach: Array) -> Array:
    """Return each residual over its terms. A root at zero has none, so they get a floor."""
    terms = row_sizes(at.jacobian, np.abs(at.x) + EPS**2 * reach)
    return np.where(at.f == 0, 0.0, np.abs(at.f) / terms)
