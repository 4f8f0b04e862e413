"""Decide what it means when the descent stops: a solution, a reason to go on, or a failure."""

import math

import numpy as np

from lmsolve._methods import kinks
from lmsolve._methods.escapes import blind_moves, restarts
from lmsolve._methods.lm import Descent
from lmsolve._methods.run import Ending, Halt, Run
from lmsolve._status import Status
from lmsolve._types import Array

# A point is stationary if a gradient step promises less than this share of the cost.
_STATIONARY = 1e-9


def levenberg_marquardt(run: Run, x_scale: Array | None) -> Ending:
    descent = Descent(run, x_scale)
    try:
        if run.limits.fatol is None:
            return _Endgame(descent).local_minimum()
        return _root(descent)
    finally:
        run.step_route = descent.route


def _root(descent: Descent) -> Ending:
    run, start = descent.run, descent.run.here.x
    ending = _Endgame(descent).local_minimum()
    if ending.status == Status.ROOT:
        return ending
    is_rounding = run.here.cost <= 100 * descent.noise.in_cost(run.here)
    count = 0
    for x in () if is_rounding else restarts(start, run.best.x, run.region.polyhedron):
        least = run.best.cost
        try:
            point = run.evaluate(run.region.project(x).x)
            if point.cost == math.inf or not run.advance(point):
                continue
            count += 1
            descent.modeller.rescale()
            latest = _Endgame(descent).local_minimum()
        except Halt as halt:
            if halt.ending.status != Status.BUDGET or run.best.cost < least * (1 - 1e-6):
                raise
            break
        if latest.status == Status.ROOT:
            return latest
        if run.best.cost < least * (1 - 1e-6):
            ending = latest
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


class _Endgame:
    def __init__(self, descent: Descent) -> None:
        self._descent, self._run = descent, descent.run
        self._start = descent.run.here
        self._is_measured = self._is_refined = False
        self._cost_at_rescale = self._cost_at_bundle = math.inf

    def local_minimum(self) -> Ending:
        while True:
            ending = self._descent.descend()
            if ending is None:
                ending = self._when_steps_give_out()
            elif ending.status == Status.ROOT or self._run.here.cost == 0:
                return ending
            elif self._rescaled() or self._still_closing_in():
                continue
            if ending is not None and not self._escaped():
                return self._run.root_found() or ending

    def _still_closing_in(self) -> bool:
        history = self._run.history
        if self._run.limits.fatol is None or len(history) < 2:
            return False
        cost, self._cost_at_check = getattr(self, "_cost_at_check", math.inf), self._run.here.cost
        return history[-1]["cost"] < 0.9 * min(history[-2]["cost"], cost)

    def _when_steps_give_out(self) -> Ending | None:
        """Try each remedy in turn. Return None if the descent should be taken up again."""
        descent, run = self._descent, self._run
        if self._rescaled():
            return None
        descent.modeller.rescale()
        model = descent.model()._replace(accuracy=1e-2)
        level, step = descent.modeller.level, descent.stepper.solve(model, 1.0)
        if run.best is run.here:
            run.best_normal = step.normal
        is_stationary = step.promise <= _STATIONARY * level
        differences = run.objective.differences
        if not (self._is_measured or step.promise <= 1e-12 * level):
            self._is_measured = True
            precision = descent.noise.measure(descent.tolerances.sizes(run.here.x))
            if differences is not None and precision > 100 * differences.precision:
                differences.precision, self._is_refined = precision, False
        if differences is not None and not self._is_refined:
            differences.scheme, self._is_refined = "3-point", True
            run.relinearise()
            return None
        noise = descent.noise.in_cost(run.here)
        share = step.promise / level if level else 0.0
        if not descent.is_crawling and (is_stationary or step.promise <= 10 * noise):
            return Ending(
                Status.FTOL,
                f"Converged: no step lowers the cost, and the gradient promises only {share:.2g} "
                "of it.",
            )
        if len(run.here.x) <= kinks.MOST_VARIABLES and self._gained_since(self._cost_at_bundle):
            self._cost_at_bundle = run.here.cost
            if kinks.Bundle(run, model, level, noise).descend() and not descent.is_crawling:
                return Ending(
                    Status.FTOL,
                    "Converged: the gradients around x balance, as at a minimum on a kink.",
                )
            if self._gained_since(self._cost_at_bundle):
                return None
        if descent.is_crawling:
            return None
        return Ending(
            Status.STALLED,
            f"Stalled: no step lowers the cost, yet the gradient promises {share:.2g} of it, above "
            f"{_STATIONARY:.0e}. Check `jac` against differences, and declare as constraints the "
            "limits beyond which `fun` is undefined or jumps.",
        )

    def _gained_since(self, cost: float) -> bool:
        return cost - self._run.here.cost > _STATIONARY * self._descent.modeller.level

    def _rescaled(self) -> bool:
        modeller = self._descent.modeller
        if not (modeller.is_stale() and self._gained_since(self._cost_at_rescale)):
            return False
        self._cost_at_rescale = self._run.here.cost
        modeller.rescale()
        return True

    def _escaped(self) -> bool:
        """Move off a saddle or a plateau, if a few probes find a way down."""
        descent, run = self._descent, self._run
        here, norms, reach = run.here, descent.modeller.norms, descent.tolerances.reach
        is_start = here is self._start
        margin = None
        for x in blind_moves(here, descent.last_model, norms, reach, is_start):
            margin = margin or _STATIONARY * descent.modeller.level + 10 * descent.noise.in_cost(
                here
            )
            if run.is_spent or margin > here.cost:
                break
            point = run.evaluate(run.region.project(x).x)
            if point.cost < here.cost - margin and run.advance(point):
                descent.tolerances.note(point.x)
                descent.modeller.rescale()
                return True
        return False
