"""Decide what it means when the descent stops: a solution, a reason to go on, or a failure."""

import math

from lmsolve._methods import kinks
from lmsolve._methods.escapes import blind_moves, misses_a_slope
from lmsolve._methods.lm import Descent
from lmsolve._methods.run import Ending
from lmsolve._status import Status

# A point is stationary if a gradient step promises less than this share of the cost.
_STATIONARY = 1e-9


def local_minimum(descent: Descent) -> Ending:
    run, endgame = descent.run, _Endgame(descent)
    while True:
        ending = descent.descend()
        if ending is not None and (ending.status == Status.ROOT or run.here.cost == 0):
            return ending
        if endgame.rescaled():
            continue
        ending = ending or endgame.when_steps_give_out()
        if ending is None:
            continue
        if endgame.escapes >= 3 and (objection := endgame.objection()):
            return objection
        if not endgame.escaped():
            return run.root_found() or endgame.objection() or ending


class _Endgame:
    """The remedies. Each is tried once, or again only after the cost has fallen."""

    def __init__(self, descent: Descent) -> None:
        self._descent, self._run = descent, descent.run
        self._start = descent.run.here
        self._is_measured = self._is_refined = False
        self.escapes = 0
        self._cost_at_rescale = self._cost_at_bundle = math.inf

    def rescaled(self) -> bool:
        modeller = self._descent.modeller
        if not (modeller.is_stale() and self._gained_since(self._cost_at_rescale)):
            return False
        self._cost_at_rescale = self._run.here.cost
        modeller.refresh()
        return True

    def when_steps_give_out(self) -> Ending | None:
        """Return None if the descent should be taken up again."""
        descent, run = self._descent, self._run
        descent.modeller.refresh()
        model = descent.plain = descent.model()._replace(accuracy=1e-2)
        level, step = descent.modeller.level, descent.stepper.solve(model, 1.0)
        if run.best is run.here:
            run.best_normal = step.normal
        share = step.promise / level if level else 0.0
        if self._sharpened(share):
            return None
        noise = descent.noise.in_cost(run.here)
        # Neither a slow descent nor poorly solved steps show that there is no way down.
        is_trapped = not descent.is_crawling and descent.last_gap <= max(1e-6 * level, 10 * noise)
        if is_trapped and (
            share <= max(_STATIONARY, descent.tolerances.ftol) or step.promise <= 10 * noise
        ):
            message = f"no step lowers the cost, and the gradient promises only {share:.2g} of it"
            return Ending(Status.FTOL, f"Converged: {message}.")
        if len(run.here.x) <= kinks.MOST_VARIABLES and self._gained_since(self._cost_at_bundle):
            self._cost_at_bundle = run.here.cost
            if kinks.Bundle(run, model, level, noise).descend() and not descent.is_crawling:
                message = "the gradients around x balance, as at a minimum on a kink"
                return Ending(Status.FTOL, f"Converged: {message}.")
            if self._gained_since(self._cost_at_bundle):
                return None
        if descent.is_crawling:
            return None
        if not is_trapped:
            return Ending(
                Status.STALLED,
                f"Stalled: the subproblem was solved only to {descent.last_gap / level:.2g} of "
                "the cost, above 1e-06. Rescale the variables so that their effects are alike.",
            )
        return Ending(
            Status.STALLED,
            f"Stalled: no step lowers the cost, yet the gradient promises {share:.2g} of it, above "
            f"{_STATIONARY:.0e}. Check `jac` against differences, and declare as constraints the "
            "limits beyond which `fun` is undefined or jumps.",
        )

    def escaped(self) -> bool:
        """Go on from a lower point: one that was seen, or one off a saddle or a plateau."""
        descent, run = self._descent, self._run
        here, lowest, to_beat = run.here, run.lowest, 0.0
        if lowest.cost < run.best.cost * (1 - _STATIONARY) and lowest.cost < self._to_beat():
            run.lowest = lowest._replace(cost=math.inf)  # It gets one chance.
            if run.advance(lowest):
                descent.modeller.start_over(lowest.x)
                return True
        for x in blind_moves(descent, is_start=here is self._start):
            to_beat = to_beat or self._to_beat()
            if run.is_spent or to_beat <= 0:
                break
            region = run.region
            x = region.project(x).x if region.has_cheap_projection else region.rough_projection(x)
            point = run.evaluate(x)
            if point.cost < to_beat and run.advance(point):
                descent.modeller.start_over(x)
                self.escapes += 1
                return True
        return False

    def objection(self) -> Ending | None:
        """If probes found a way down that the Jacobian did not, it may simply be wrong."""
        if not (self.escapes and misses_a_slope(self._descent)):
            return None
        return Ending(
            Status.STALLED,
            "Stalled: the residuals depend on variables whose columns in the Jacobian are below "
            "1e-08 of them. Check `jac` against differences.",
        )

    def _sharpened(self, share: float) -> bool:
        """Measure the noise if it may be to blame; return whether the Jacobian was taken anew."""
        descent, run = self._descent, self._run
        differences = run.objective.differences
        if not (self._is_measured or share <= 1e-12):
            self._is_measured = True
            precision = descent.noise.measure(descent.modeller.sizes)
            if differences is not None and precision > 100 * differences.precision:
                differences.precision, self._is_refined = precision, False
        if differences is None or self._is_refined:
            return False
        differences.scheme, self._is_refined = "3-point", True
        run.relinearise()
        return True

    def _to_beat(self) -> float:
        descent, here = self._descent, self._run.here
        return here.cost - _STATIONARY * descent.modeller.level - 10 * descent.noise.in_cost(here)

    def _gained_since(self, cost: float) -> bool:
        return cost - self._run.here.cost > _STATIONARY * self._descent.modeller.level
