"""Decide what it means when a descent stops: a solution, a reason to go on, or a failure."""

import math
from contextlib import suppress

from lmsolve._errors import BackendError
from lmsolve._methods import kinks
from lmsolve._methods.diagnosis import named, slope_error
from lmsolve._methods.lm import Stop, descend
from lmsolve._methods.run import Ending, Halt
from lmsolve._methods.saddles import null_space_points
from lmsolve._methods.valleys import settled_in_a_valley
from lmsolve._methods.workspace import Workspace
from lmsolve._nonlinear.region import NonlinearRegion
from lmsolve._status import Status

_STATIONARY = 1e-9  # A point is stationary if a gradient step promises less of the cost.
_NEEDS_NO_NOISE = 1e-12  # A promise of this share is stationary whatever the noise.
_WELL_SOLVED = 1e-6  # A subproblem's gap, as a share of the cost.
_ABOVE_NOISE = 10
_NOISIER = 100  # Differences whose noise is within this factor of the assumed one keep their steps.
_SUSPICIOUS_ESCAPES = 3  # So many ways down that the Jacobian did not see put it in doubt.


def local_minimum(work: Workspace, is_cautious: bool = False) -> Ending:
    """Descend, and descend again for as long as the endgame finds a way on."""
    endgame = _Endgame(work)
    try:
        while not (ending := endgame.judge(descend(work, is_cautious))):
            pass
    except Halt as halt:
        if halt.ending.status != Status.BUDGET or not (ending := settled_in_a_valley(work)):
            raise
    return ending


class _Endgame:
    """The remedies. Each is tried once, or again only after the cost has fallen."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._run, self._modeller = work, work.run, work.modeller
        self._start = work.run.here
        self._is_refined = False
        self._escapes = 0
        self._cost_at_rescale = self._cost_at_bundle = math.inf

    def judge(self, stop: Stop) -> Ending | None:
        """Return how the search ends, or None if it should descend again."""
        run, ending = self._run, stop.ending
        if ending and (ending.status == Status.ROOT or run.here.cost == 0):
            return ending
        if self._rescaled() or not (ending := ending or self._when_steps_give_out(stop)):
            return None
        run.has_answer |= ending.status > 0 and run.limits.fatol is None
        if self._escapes >= _SUSPICIOUS_ESCAPES and (objection := self._objection()):
            return objection
        with suppress(BackendError):  # A probe that cannot be projected is no reason to fail.
            if self._escaped():
                return None
        return run.root_found() or self._objection() or ending

    def _rescaled(self) -> bool:
        if not (self._modeller.is_stale() and self._gained_since(self._cost_at_rescale)):
            return False
        self._cost_at_rescale = self._run.here.cost
        self._modeller.refresh()
        return True

    def _when_steps_give_out(self, stop: Stop) -> Ending | None:
        work, run, modeller = self._work, self._run, self._modeller
        modeller.refresh()
        model = modeller.model(run.here, work.tolerances.ftol)
        level, step = modeller.level, work.stepper.solve(model, 1.0)
        if run.best is run.here:
            run.best_normal = step.normal
        share = step.promise / level if level else 0.0
        if self._refined(share):
            return None
        noise = work.noise.in_cost(run.here)
        # Neither a slow descent nor poorly solved steps show that there is no way down.
        is_solved = stop.gap <= max(_WELL_SOLVED * level, _ABOVE_NOISE * noise)
        is_stationary = share <= max(_STATIONARY, work.tolerances.ftol) or (
            step.promise <= _ABOVE_NOISE * noise + 2 * step.resolution
        )
        if is_solved and is_stationary and not stop.is_stagnant:
            message = f"no step lowers the cost, and the gradient promises only {share:.2g} of it"
            return Ending(Status.FTOL, f"Converged: {message}.")
        if len(run.here.x) <= kinks.MOST_VARIABLES and self._gained_since(self._cost_at_bundle):
            self._cost_at_bundle = run.here.cost
            if kinks.Bundle(run, model, level, noise).descend() and not stop.is_stagnant:
                message = "the gradients around x balance, as at a minimum on a kink"
                return Ending(Status.FTOL, f"Converged: {message}.")
            if self._gained_since(self._cost_at_bundle):
                return None
        if stop.is_stagnant:
            return None
        if not is_solved:
            return Ending(
                Status.STALLED,
                f"Stalled: the subproblem was solved only to {stop.gap / level:.2g} of the cost, "
                f"above {_WELL_SOLVED:.0e}. Rescale the variables so that their effects are alike.",
            )
        return Ending(
            Status.STALLED,
            f"Stalled: no step lowers the cost, yet the gradient promises {share:.2g} of it, above "
            f"{_STATIONARY:.0e}. Check `jac` against differences, and declare as constraints the "
            "limits beyond which `fun` is undefined or jumps.",
        )

    def _refined(self, share: float) -> bool:
        """Measure the noise if it may be the cause; return whether the Jacobian was taken anew."""
        work, run = self._work, self._run
        differences = run.objective.differences
        if share > _NEEDS_NO_NOISE:
            precision = work.noise.measure(self._modeller.sizes, self._modeller.norms)
            if differences is not None and precision > _NOISIER * differences.precision:
                differences.coarsen(precision)
                self._modeller.start_over(run.here.x)  # The scale so far is that of the noise.
                self._is_refined = False
        if differences is None or self._is_refined:
            return False
        differences.scheme, self._is_refined = "3-point", True
        run.relinearise()
        return True

    def _escaped(self) -> bool:
        """Go on from a lower point: one that was seen, or one off a saddle or a plateau."""
        run, region = self._run, self._run.region
        lowest, to_beat = run.lowest, 0.0
        if lowest.cost < run.best.cost * (1 - _STATIONARY) and lowest.cost < self._to_beat():
            run.lowest = lowest._replace(cost=math.inf)  # It gets one chance.
            if run.advance(lowest):
                self._modeller.start_over(lowest.x)
                return True
        # Where the set's normal is what stops the start, dear projections would find no saddle.
        is_held = run.best_normal is not None
        is_start = run.here is self._start and (not is_held or region.has_cheap_projection)
        if isinstance(region, NonlinearRegion):  # A restoration can move x by rounding alone.
            is_start = region.may_be_saddle(run.here.x, self._gained_since(self._start.cost))
        for x in null_space_points(self._work, is_start):
            to_beat = to_beat or self._to_beat()
            if run.is_spent or to_beat <= 0:
                break
            x = region.project(x).x if region.has_cheap_projection else region.rough_projection(x)
            point = run.evaluate(x)
            if point.cost < to_beat and run.advance(point):
                self._modeller.start_over(point.x)
                self._escapes += 1
                return True
        return False

    def _objection(self) -> Ending | None:
        """If probes found a way down that the Jacobian did not, it may simply be wrong."""
        if not self._escapes or not (is_dead := self._modeller.dead_columns()).any():
            return None
        if not slope_error(self._run, is_dead * self._modeller.sizes):
            return None
        return Ending(
            Status.STALLED,
            f"Stalled: the residuals depend on {named(is_dead)}, but the Jacobian says that they "
            "do not. Check `jac` against differences.",
        )

    def _to_beat(self) -> float:
        here = self._run.here
        noise = self._work.noise.in_cost(here)
        return here.cost - _STATIONARY * self._modeller.level - _ABOVE_NOISE * noise

    def _gained_since(self, cost: float) -> bool:
        return cost - self._run.here.cost > _STATIONARY * self._modeller.level
