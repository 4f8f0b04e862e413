"""The default method as a whole: one search for a local minimum, and when to make another."""

import math

import numpy as np

from lmsolve._methods.endgame import local_minimum
from lmsolve._methods.escapes import has_run_away, restarts
from lmsolve._methods.lm import Descent
from lmsolve._methods.run import Ending, Halt, Run
from lmsolve._status import Status
from lmsolve._types import Array


def levenberg_marquardt(run: Run, x_scale: Array | None) -> Ending:
    descent = Descent(run, x_scale)
    try:
        return _best_fit(descent) if run.limits.fatol is None else _root(descent)
    finally:
        run.step_route = f"{descent.algebra.system.route}, {descent.stepper.route}"


def _best_fit(descent: Descent) -> Ending:
    start = descent.run.here.x
    ending = local_minimum(descent)
    if descent.run.best.cost > 0 and has_run_away(descent, start):
        # Long steps in weak variables may have sent it there, so take short, relative ones.
        descent.is_cautious = True
        return _again(descent, start, np.abs(start) + (start == 0)) or ending
    return ending


def _root(descent: Descent) -> Ending:
    run, start = descent.run, descent.run.here.x
    ending = local_minimum(descent)
    if ending.status == Status.ROOT:
        return ending
    is_rounding = run.here.cost <= 100 * descent.noise.in_cost(run.here)
    count = 0
    for x in () if is_rounding else restarts(start, run.best.x, run.region.polyhedron):
        if run.is_spent:
            break
        count += 1
        ending = _again(descent, run.region.project(x).x) or ending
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


def _again(descent: Descent, x: Array, x_scale: Array | None = None) -> Ending | None:
    """Search from x; return the ending if it is a root or clearly better than the best so far."""
    run = descent.run
    earlier = run.best, run.best_normal
    to_beat = run.best.cost * (1 - 1e-6)
    try:
        point = run.evaluate(x)
        if point.cost == math.inf or not run.advance(point):
            return None
        descent.modeller.start_over(x, x_scale)
        ending = local_minimum(descent)
        if ending.status == Status.ROOT or run.best.cost < to_beat:
            return ending
    except Halt as halt:
        if halt.ending.status != Status.BUDGET or run.best.cost < to_beat:
            raise
    run.best, run.best_normal = earlier  # It is the point that the earlier ending speaks of.
    return None
