"""Try a step, and bend it along the valley if it does poorly."""

import math
from typing import NamedTuple

from lmsolve._methods.run import Run
from lmsolve._programs.program import Method, Program, Step
from lmsolve._residuals.objective import Point
from lmsolve._types import Array

_MOST_BENDS = 4


class Trial(NamedTuple):
    point: Point
    step: Step
    ratio: float  # The actual decrease over the predicted one.


def gain_ratio(cost: float, trial_cost: float, predicted: float) -> float:
    """Return the actual over the predicted decrease, or -inf for an unusable trial."""
    if not (trial_cost < math.inf and 0.0 < predicted < math.inf):
        return -math.inf
    return (cost - trial_cost) / predicted


def tried(run: Run, step: Step) -> Trial:
    point = run.evaluate(step.x)
    return Trial(point, step, gain_ratio(run.here.cost, point.cost, step.decrease))


def untried(run: Run, step: Step) -> Trial:
    """Return a trial that stands for a refusal, at no evaluation."""
    return Trial(Point(step.x, run.here.f, math.inf, None), step, 0.0)


def bent(
    run: Run, stepper: Method, model: Program, trial: Trial, row_weights: Array | float
) -> Trial:
    """Solve again with the curvature that the trial has shown, for as long as that helps.

    This does the work of geodesic acceleration, and costs nothing where the step is good.
    """
    for _ in range(_MOST_BENDS):
        step = trial.step
        if trial.ratio >= 0.5 or trial.point.cost == math.inf or run.is_spent:
            break
        curvature = (trial.point.f - run.here.f) * row_weights - step.image
        residual = model.residual + curvature
        shifted = model._replace(residual=residual, gradient=model.system.gradient(residual))
        second = stepper.solve(shifted, step.damping)
        outlook = second.decrease - curvature.dot(model.residual + 0.5 * curvature)
        turn = second.p - step.p
        is_promising = outlook > max(trial.ratio + 0.2, 0.3) * step.decrease
        if not (is_promising and turn.dot(turn) <= 0.56 * step.length**2):
            break
        better = tried(run, second._replace(decrease=step.decrease))
        if better.ratio <= trial.ratio:
            break
        trial = better
    return trial
