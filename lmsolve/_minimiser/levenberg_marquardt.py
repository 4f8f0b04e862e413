"""The default method as a whole: one search for a local minimum, and when to make another."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import row_sizes
from lmsolve._minimiser.diagnosis import with_idle_variables_named
from lmsolve._minimiser.endgame import local_minimum
from lmsolve._minimiser.run import Ending, Halt, Run
from lmsolve._minimiser.small_rows import (
    equilibrated_root,
    has_unsolved_small_rows,
    is_small_system,
)
from lmsolve._minimiser.small_solve import small_solve
from lmsolve._minimiser.workspace import Workspace
from lmsolve._status import Status
from lmsolve._types import Array, norm, sizes_or_one

_CLEARLY_BETTER = 1e-6  # A share of the cost that two searches for one minimum do not differ by.
_ROW_ROUNDING = 1e-13  # Of a row's terms.
_GROWN = 300  # Times a variable's start.
_WEAK = 1e-8  # The share of the cost that a change of a variable by its own size amounts to.
_SPREADS = (1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 10.0, 30.0)  # In units of each variable's size.
_MOST_VARIABLES_FOR_ALL = 500  # Each try at a larger problem is dear, so it gets few.
_FEW_SPREADS = (1.0, 4.0)


def levenberg_marquardt(run: Run, x_scale: Array | None) -> Ending:
    if x_scale is None and (ending := small_solve(run)):
        return ending
    work = Workspace(run, x_scale)
    try:
        ending = _best_fit(work) if run.limits.fatol is None else _root(work)
    finally:
        routes = work.newton_route, work.stepper.route if work.models.has_model else ""
        steps = ", or else ".join(filter(None, routes)) or "none taken"
        run.step_route = f"{work.algebra.system.route}, {steps}"
    return with_idle_variables_named(run, ending)


def _best_fit(work: Workspace) -> Ending:
    run, start = work.run, work.run.start.x
    ending = local_minimum(work)
    has_runaway = run.best.cost > 0 and has_run_away(work, start)
    may_have_root = has_unsolved_small_rows(work) or (has_runaway and is_small_system(work))
    if may_have_root and (solved := _with_rows_equilibrated(work, start)):
        return solved
    return (_again(work, start, is_cautious=True) or ending) if has_runaway else ending


def _root(work: Workspace) -> Ending:
    run, start = work.run, work.run.here.x
    ending = local_minimum(work)
    if ending.status == Status.ROOT:
        run.has_answer = True
        return (has_unsolved_small_rows(work) and _with_rows_equilibrated(work, start)) or ending
    has_runaway = has_run_away(work, start)
    if is_small_system(work) and (solved := _with_rows_equilibrated(work, start)):
        return solved
    if has_runaway:
        ending = _again(work, start, is_cautious=True) or ending
    return ending if ending.status == Status.ROOT else _root_from_elsewhere(work, start, ending)


def _root_from_elsewhere(work: Workspace, start: Array, ending: Ending) -> Ending:
    run = work.run
    is_rounding = work.noise.is_all_that_is_left(run.here)
    count = 0
    for x in () if is_rounding else scattered_starts(start, run.best.x, run.region.polyhedron):
        if run.is_spent:
            break
        count += 1
        ending = _again(work, run.region.projected(x)) or ending
        if ending.status == Status.ROOT:
            return ending
    if ending.status == Status.STALLED:
        return ending
    found = f"norm(fun) = {np.linalg.norm(run.best.f):.3g} > `fatol` = {run.limits.fatol:.3g}"
    if is_rounding:
        return Ending(Status.NO_ROOT, f"{found}, but that is only rounding; raise `fatol`.")
    return Ending(
        Status.NO_ROOT,
        f"No root was found: {found} at a stationary point, and {count} restarts did no better. "
        "The set may hold no root; try another `x0`, or leave `fatol` out to accept a best fit.",
    )


def _again(work: Workspace, x: Array, is_cautious: bool = False) -> Ending | None:
    """Search from x; return the ending if it is a root or clearly better than the best so far."""
    run = work.run
    earlier = run.best, run.best_normal
    to_beat = run.best.cost * (1 - _CLEARLY_BETTER)
    try:
        point = run.evaluate(x)
        if point.cost == math.inf or not run.advance(point):
            return None
        # Long steps in weak variables cause runaways, so a cautious search takes relative ones.
        work.models.start_over(x, sizes_or_one(x) if is_cautious else None)
        ending = local_minimum(work, is_cautious)
        if ending.status == Status.ROOT or run.best.cost < to_beat:
            return ending
    except BackendError:
        if not run.has_answer:
            raise
    except Halt as halt:
        if halt.ending.status != Status.BUDGET or run.best.cost < to_beat:
            raise
    run.best, run.best_normal = earlier  # It is the point that the earlier ending speaks of.
    return None


def _with_rows_equilibrated(work: Workspace, start: Array) -> Ending | None:
    """Move to a point that solves every row to its own scale, if one is found."""
    run, point = work.run, None
    with suppress(BackendError):
        point = equilibrated_root(work, start)
    fatol = run.limits.fatol
    if point is None or (fatol is not None and np.linalg.norm(point.f) > fatol):
        return None
    # A best fit may rise only by the rounding of its large rows.
    rounding = _ROW_ROUNDING * norm(row_sizes(run.best.jacobian, run.best.x))
    if (fatol is None and norm(point.f) > norm(run.best.f) + rounding) or not run.advance(point):
        return None
    run.best, run.best_normal = run.here, None  # The rounding of large rows may hide the gain.
    solved = Ending(Status.FTOL, "Converged: each residual is negligible beside its own terms.")
    return run.root_found() or solved


def has_run_away(work: Workspace, start: Array) -> bool:
    """Whether variables have moved to where they have no effect: a plateau, or an asymptote."""
    x, models = work.run.best.x, work.models
    if models.seems_linear or not models.has_few_variables:
        return False
    is_weak = (models.norms * x) ** 2 <= _WEAK * models.reference_cost
    grown = np.abs(x) > _GROWN * np.abs(start)
    if not np.count_nonzero(is_weak | grown):
        return False
    grown &= start != 0
    if (grown & is_weak).any():
        return True
    is_lost = (models.norms == 0) & (x != start)
    is_free = work.run.best_normal is None
    return bool(is_free and (is_lost.any() or (grown.any() and models.is_singular())))


def scattered_starts(start: Array, best: Array, box: Polyhedron) -> Iterator[Array]:
    """Yield the same few starts each time, ever farther out, and all over a box that is finite."""
    rng = np.random.default_rng(0)
    sizes = np.maximum(np.abs(start), np.abs(best))
    sizes[sizes == 0] = sizes.max() or 1.0
    for spread in _SPREADS if len(start) <= _MOST_VARIABLES_FOR_ALL else _FEW_SPREADS:
        low = np.maximum(best - spread * sizes, box.lb)
        high = np.minimum(best + spread * sizes, box.ub)
        yield rng.uniform(low, high)
