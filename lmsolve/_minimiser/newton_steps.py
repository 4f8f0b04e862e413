"""The paper's step for equations: Newton's, and then the projection. It may go uphill for a while.

A trust region stops at each kink that it meets, and hardly sees a row that is small. Newton's
method passes many kinks at a step, and does not depend on the sizes of the rows.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.iterative_system import IterativeSystem
from lmsolve._linalg.matrices import are_equal, column_norms, row_sizes, weighted_rows
from lmsolve._minimiser.first_step import off_plateaus
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._tolerances import CAUTIOUS_VARIABLES
from lmsolve._types import Array, inner, norm

# Takes x, the target of a step and the bounds, and returns where to go.
Path: TypeAlias = Callable[[Array, Array, Polyhedron], Array]

_MOST_STEPS = 80  # A product falls fourfold at a step, and may have 40 decades to go.
_MOST_IDLE_STEPS = 7
_PROGRESS = 0.9  # A factor on the residuals, in the weights of the point before.
_ALIGNED, _MOST_GROWTH = 0.5, 1.5  # The cosine of two steps of a march, and their lengths' ratio.
_DIVERGED = 1e8  # Times the first cost.
_HOPELESS = 0.1  # A model that offers less of its cost has no root in the set.
_ACCURACY = 1e-6
_CHORD = 0.1  # While the residuals fall by this factor, the last factorisation serves again.
_FIRST_TRY = 6  # Iterations, within which most roots are found.
_WINDOW, _SUFFICIENT = 3, 0.1  # In so many iterations, a fall to this share is good progress.


class NewtonTries:
    """A large square system tries Newton's method first, and any equation when descent is slow."""

    def __init__(self, work: Workspace) -> None:
        run = work.run
        self._work, self._run, self._is_square = work, run, _is_square(work)
        self._next_try = math.inf if run.limits.fatol is None else len(run.history) + _FIRST_TRY
        is_first = len(run.here.x) > CAUTIOUS_VARIABLES and run.here is run.start
        if self._is_square and is_first and _may_stay_inside(work):
            self._next_try = 0

    def advanced(self) -> bool:
        """Try it if it is due; return whether the run has moved."""
        run, history, start = self._run, self._run.history, self._run.here
        if len(history) < self._next_try:
            return False
        if self._next_try and history[-1]["cost"] < _SUFFICIENT * history[-_WINDOW]["cost"]:
            return False
        # A point that is only a little lower may be far away, and a worse place to descend from.
        for here in newton_iterates(self._work, start, free_only=not self._next_try):
            is_lower = here.cost < (_SUFFICIENT if run.here is start else 1.0) * run.here.cost
            if is_lower and run.advance(here):
                if run.root_found() or self._work.stopping.vanished():
                    break
            elif self._work.noise.is_all_that_is_left(run.here):
                break
        is_moved = run.here is not start
        self._next_try = math.inf
        if run.limits.fatol is not None:
            self._next_try = len(history) + (_WINDOW if is_moved else max(len(history), _FIRST_TRY))
        return is_moved


def newton_iterates(
    work: Workspace, here: Iterate | None, path: Path | None = None, free_only: bool = False
) -> Iterator[Iterate]:
    """Yield undamped iterates until they cycle, diverge or stop gaining.

    With a `path`, each row is measured against its own terms. With `free_only`, no step solves a
    program over the set.
    """
    run, idle, costs = work.run, 0, [here.cost if here else 0.0]
    model: Subproblem | None = None
    move, marches = None, 0
    while here is not None and len(costs) - marches <= _MOST_STEPS and not run.is_spent:
        weights = _row_weights(here) if path else None
        last, model = model, _model(work, here, weights, model)
        if (point := _step(work, here, model, path, free_only)) is None:
            return
        if point.cost in costs or not (path or point.cost < _DIVERGED * costs[0]):
            return
        before, after = (norm(f if weights is None else weights * f) for f in (here.f, point.f))
        # If the Jacobian stands, a step that gains nothing will only be repeated.
        patience = 0 if last and last.system is model.system else _MOST_IDLE_STEPS
        last_move, move = move, point.x - here.x
        if patience and after < before and marches < len(move) and _is_march(last_move, move):
            marches += 1
        elif after > _PROGRESS * before and (idle := idle + 1) > patience:
            return
        costs.append(point.cost)
        there = run.linearise(point)
        if here := there and off_plateaus(work, here, there):
            yield here


def _is_march(last: Array | None, move: Array) -> bool:
    """A free boundary advances by one cell at a step, in much the same direction each time."""
    if last is None or len(move) <= CAUTIOUS_VARIABLES:
        return False
    length, last_length = norm(move), norm(last)
    return (
        length < _MOST_GROWTH * last_length and inner(move, last) > _ALIGNED * length * last_length
    )


def _is_square(work: Workspace) -> bool:
    run, box = work.run, work.run.region.polyhedron
    has_factors = work.algebra.system is not IterativeSystem and run.objective.loss is None
    counts = len(run.here.x), np.count_nonzero(box.lb < box.ub)
    return has_factors and run.region.is_convex and len(run.here.f) in counts


def _may_stay_inside(work: Workspace) -> bool:
    """Without a projection, a free step is in vain under equalities, or for a mere distance."""
    region, jacobian = work.run.region, work.run.here.jacobian
    is_diagonal = sp.issparse(jacobian) and jacobian.nnz <= jacobian.shape[1]
    return region.has_cheap_projection or not (is_diagonal or region.polyhedron.is_equality.any())


def _row_weights(here: Iterate) -> Array:
    sizes = row_sizes(here.jacobian, here.x) + np.abs(here.f)
    return 1 / np.where(sizes > 0, sizes, sizes.max())


def _step(
    work: Workspace, here: Iterate, model: Subproblem, path: Path | None, free_only: bool
) -> Point | None:
    run, region = work.run, work.run.region
    if free_only or (not path and len(here.x) > CAUTIOUS_VARIABLES and _is_square(work)):
        if point := _projected_step(work, here, model):
            return point
        if free_only:
            return None
    step = work.stepper.solve(model, 0.0)
    if not (step.decrease > _HOPELESS * 0.5 * norm(model.residual) ** 2 and step.length < math.inf):
        return None
    x = path(here.x, step.x, region.polyhedron) if path else step.x
    point = run.evaluate(x if region.contains(x) else region.projected(x))
    return point if point.cost < math.inf else None


def _projected_step(work: Workspace, here: Iterate, model: Subproblem) -> Point | None:
    """Take Newton's step, and more with the same factors for as long as they gain fast."""
    run, region, box = work.run, work.run.region, work.run.region.polyhedron
    is_free = box.lb < box.ub
    system = model.system if len(here.f) == len(here.x) else model.system.on(is_free)
    if not system.is_easy(0.0):
        return None
    best, last = None, Point(here.x, here.f, here.cost, None)
    while not run.is_spent:
        move = system.solve(0.0, last.f, system.gradient(last.f), 0.0) / system.scale
        x = last.x.copy()
        x[slice(None) if len(move) == len(x) else is_free] += move
        if not (np.isfinite(x).all() and (region.has_cheap_projection or region.contains(x))):
            break
        point = run.evaluate(region.project(x).x if region.has_cheap_projection else x)
        if point.cost < (last.cost if best else math.inf):
            best = point
        is_root = math.sqrt(2 * point.cost) <= (run.limits.fatol or 0.0)
        if is_root or not point.cost < _CHORD**2 * last.cost:
            break
        last = point
    work.newton_route = "Newton's step, then projected"
    return best


def _model(
    work: Workspace, here: Iterate, weights: Array | None, last: Subproblem | None
) -> Subproblem:
    """It has a scale of its own, since wild points must not mark that of the descent."""
    jacobian, residual = work.algebra.stored(here.jacobian), here.f
    if weights is not None:
        jacobian, residual = weighted_rows(jacobian, weights), weights * residual
    system = last.system if last else None
    if system is None or not are_equal(jacobian, system.jacobian):
        norms = column_norms(jacobian)
        system = work.algebra.system(jacobian, norms + (norms == 0), system)
    return Subproblem(here.x, system, residual, system.gradient(residual), _ACCURACY, 0.0)
