"""The default method as a whole: one search for a local minimum, and when to make another."""

import math
from contextlib import suppress

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._methods.diagnosis import with_idle_variables_named
from lmsolve._methods.endgame import local_minimum
from lmsolve._methods.restarts import has_run_away, scattered_starts
from lmsolve._methods.run import Ending, Halt, Run
from lmsolve._methods.small_rows import (
    equilibrated_root,
    has_unsolved_small_rows,
    is_small_system,
)
from lmsolve._methods.workspace import Workspace
from lmsolve._status import Status
from lmsolve._types import Array, sizes_or_one

_CLEARLY_BETTER = 1e-6  # A share of the cost that two searches for one minimum do not differ by.


def levenberg_marquardt(run: Run, x_scale: Array | None) -> Ending:
    work = Workspace(run, x_scale)
    try:
        ending = _best_fit(work) if run.limits.fatol is None else _root(work)
    finally:
        routes = work.newton_route, work.stepper.route if work.modeller.has_model else ""
        steps = ", or else ".join(filter(None, routes)) or "none taken"
        run.step_route = f"{work.algebra.system.route}, {steps}"
    return with_idle_variables_named(run, ending)


def _best_fit(work: Workspace) -> Ending:
    run, start = work.run, work.run.here.x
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
        work.modeller.start_over(x, sizes_or_one(x) if is_cautious else None)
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
    if not run.advance(point):
        return None
    run.best, run.best_normal = run.here, None  # The rounding of large rows may hide the gain.
    solved = Ending(Status.FTOL, "Converged: each residual is negligible beside its own terms.")
    return run.root_found() or solved
