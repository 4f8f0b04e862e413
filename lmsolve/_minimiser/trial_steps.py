"""Evaluate a step, correct it if it does poorly, and accept or refuse it."""

import math
from typing import NamedTuple

import numpy as np

from lmsolve._minimiser.first_step import off_plateaus
from lmsolve._minimiser.run import Ending
from lmsolve._minimiser.trust_rules import LEAST_RATIO
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Point
from lmsolve._status import Status
from lmsolve._subproblems.subproblem import Step, Subproblem

_AS_PREDICTED = 0.2  # Noise would seldom bring a ratio this near to 1.
_UNDELIVERED = 0.1  # A short step with a lower ratio speaks against the Jacobian.
_CONTRACTION = 0.9  # Steps that shrink by this factor are converging.

_MOST_CORRECTIONS = 4
_MOST_LOG_STEP = 1.0  # A longer move changes the sign or the order of its variable on purpose.
_NEEDS_NO_CORRECTION = 0.5  # A ratio.
_WORTH_A_CALL, _LEAST_GAIN = 0.3, 0.2  # The ratio that a correction must forecast, and its rise.
_LONGEST_CORRECTION = 0.75  # As a share of the step: Transtrum and Sethna's limit on acceleration.


class Trial(NamedTuple):
    point: Point
    step: Step
    ratio: float  # The actual decrease over the predicted one.
    is_below_noise: bool = False  # If so, the ratio means nothing.


def gain_ratio(cost: float, trial_cost: float, predicted: float) -> float:
    """Return the actual over the predicted decrease, or -inf for an unusable trial."""
    if not (trial_cost < math.inf and 0.0 < predicted < math.inf):
        return -math.inf
    return (cost - trial_cost) / predicted


class Trials:
    def __init__(self, work: Workspace) -> None:
        self._work, self._run = work, work.run
        self._last_length = math.inf  # Of an accepted step.

    def attempt(
        self, model: Subproblem, step: Step, ending: Ending | None, may_correct: bool
    ) -> tuple[Trial, Ending | None]:
        """Return the trial, and the ending that the step claims unless the trial refutes it."""
        work, run = self._work, self._run
        is_usable = step.decrease > 0 and not (ending and run.is_spent)
        if is_usable:
            trial = self._evaluated(step)
        else:
            trial = Trial(Point(step.x, run.here.f, math.inf, None), step, 0.0)
        if abs(trial.ratio - 1) < _AS_PREDICTED and not work.stopping.is_tight:
            return trial, ending
        if work.noise.hides(step.decrease, run.here, work.models.norms):
            return trial._replace(is_below_noise=True), ending
        if ending:
            is_refuted = ending.status == Status.XTOL and trial.ratio < _UNDELIVERED
            return trial, None if is_refuted else ending
        if is_usable and may_correct and trial.ratio < _NEEDS_NO_CORRECTION:
            trial = self._geometric(trial) or self._corrected(model, trial)
        return trial, None

    def accept(self, trial: Trial, is_final: bool) -> float:
        """Advance if the trial is good enough. Return its ratio, which is then positive."""
        run, step = self._run, trial.step
        is_polish = trial.is_below_noise and self._still_converges(trial)
        if not (trial.ratio > LEAST_RATIO or is_polish):
            if -math.inf < trial.ratio < 0:
                self._work.noise.note_refusal(trial.point, step.length, self._work.models.sizes)
            return min(trial.ratio, 0.0)
        is_final = is_final or self._work.stopping.may_be_rounding(step)
        point = run.with_present_jacobian(trial.point) if is_final else trial.point
        if (there := run.linearise(point)) is None:
            there = run.linearised_nearby(point)
        elif (tamed := off_plateaus(self._work, run.here, there)) is not there:
            if tamed is None or not tamed.cost < run.here.cost:
                return 0.0
            there, step = tamed, step._replace(normal=None)
        if not (
            there
            and run.advance(there, step.normal, step.damping, step.nit, step.gap, as_best=is_polish)
        ):
            return -math.inf
        self._last_length = step.length
        return 1.0 if is_polish else trial.ratio

    def _evaluated(self, step: Step) -> Trial:
        point = self._run.evaluate(step.x)
        return Trial(point, step, gain_ratio(self._run.here.cost, point.cost, step.decrease))

    def _still_converges(self, trial: Trial) -> bool:
        """Below the cost's resolution, undamped steps that keep shrinking still gain digits."""
        here, step = self._run.here, trial.step
        return (
            self._work.stopping.is_tight
            and step.damping == 0
            and step.length < _CONTRACTION * self._last_length
            and trial.point.cost <= here.cost + self._work.noise.in_cost(here)
        )

    def _geometric(self, trial: Trial) -> Trial | None:
        """Take the step in the logarithms of the variables, if that promises better.

        Where only a product of powers is well determined, the valley is straight in those.
        """
        run, step, here = self._run, trial.step, self._run.here
        if not run.region.is_box or run.objective.loss or trial.point.cost == math.inf:
            return None
        shares = (step.x - here.x) / here.x
        x = np.where(np.abs(shares) <= _MOST_LOG_STEP, here.x * np.exp(shares), step.x)
        x = run.region.polyhedron.clip(x)
        forecast = trial.point.f + here.jacobian @ (x - trial.point.x)
        ratio = gain_ratio(here.cost, 0.5 * forecast.dot(forecast), step.decrease)
        if run.is_spent or not ratio > max(trial.ratio + _LEAST_GAIN, _WORTH_A_CALL):
            return None
        better = self._evaluated(step._replace(x=x, normal=None))
        return better if better.ratio >= _NEEDS_NO_CORRECTION else None

    def _corrected(self, model: Subproblem, trial: Trial) -> Trial:
        """Make second-order corrections, from the curvature that the trial has shown.

        This does the work of geodesic acceleration, and costs nothing where the step is good.
        """
        work, run = self._work, self._run
        for _ in range(_MOST_CORRECTIONS):
            step = trial.step
            if trial.ratio >= _NEEDS_NO_CORRECTION or trial.point.cost == math.inf or run.is_spent:
                break
            curvature = (trial.point.f - run.here.f) * work.models.row_weights - step.jvp
            residual = model.residual + curvature
            gradient = model.system.gradient(residual)
            shifted = model._replace(residual=residual, gradient=gradient, is_correction=True)
            second = work.stepper.solve(shifted, step.damping)
            forecast = second.decrease - curvature.dot(model.residual + 0.5 * curvature)
            turn = second.p - step.p
            is_promising = forecast > max(trial.ratio + _LEAST_GAIN, _WORTH_A_CALL) * step.decrease
            if not (is_promising and turn.dot(turn) <= (_LONGEST_CORRECTION * step.length) ** 2):
                break
            better = self._evaluated(second._replace(decrease=step.decrease))
            if better.ratio <= trial.ratio:
                break
            trial = better
        return trial
