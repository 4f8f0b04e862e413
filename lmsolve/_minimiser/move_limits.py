"""Move limits, for the variables that spoil a step by going too far.

Scaling by the columns lets a variable with a short column move a long way. That is right for an
amplitude that starts at 1e-13, and wrong for the rate that it multiplies.
"""

import math

import numpy as np

from lmsolve._minimiser.run import Run
from lmsolve._minimiser.trial_steps import Trial
from lmsolve._minimiser.trust_region import TrustRegion
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Point
from lmsolve._types import Array

_EXACT = 1e-3  # A ratio this near to 1 shows that nothing went too far.
_SHRINK = 0.3  # Of the radius, after a rise in the cost.
FAR_MOVE = 100  # Times a variable's size. A move this long may be needed, so it is tested alone.
_MOST_TESTS = 30  # Each takes a call of `fun`.
_NONLINEAR = 0.1  # The share of the change in the residuals that the model may miss.
_OUT_OF_PROPORTION = 100  # The factor between the actual and the predicted change.
_LEAST_SHARE = 1e-3  # Of its move, for a variable that has no size to go by.
_MEASURABLE = 1e-6  # A smaller share of the residuals is too little to judge by.


def impose_move_limits(work: Workspace, trial: Trial, trust: TrustRegion) -> bool:
    """Hold back from now on any variables that went too far; return whether there are such."""
    if trial.is_below_noise or trial.ratio == 0 or abs(trial.ratio - 1) < _EXACT:
        return False
    limits = _limits(work.run, trial, work.models.peak_sizes)
    radius = min(trust.radius, trial.step.length) * (_SHRINK if trial.ratio < 0 else 1.0)
    if limits is None or not work.models.restrain(limits, radius):
        return False
    trust.reset(radius)
    return True


def _limits(run: Run, trial: Trial, peak_sizes: Array) -> Array | None:
    here, moves = run.here, np.abs(trial.step.x - run.here.x)
    is_long = moves > peak_sizes
    if not np.count_nonzero(is_long):
        return None
    is_far = moves > FAR_MOVE * peak_sizes
    limits = np.full(len(moves), np.inf)
    if trial.point.cost > 2 * here.cost:
        limits = np.where(is_long & ~is_far, peak_sizes, limits)
    if 0 < np.count_nonzero(is_far) <= _MOST_TESTS and _response(run, trial.point)[1] > _NONLINEAR:
        for j in np.flatnonzero(is_far).tolist():
            limits[j] = _limit_alone(run, j, trial.step.x[j], peak_sizes[j])
    return limits if limits.min() < np.inf else None


def _limit_alone(run: Run, j: int, target: float, size: float) -> float:
    """Move one variable. It gets a limit only if the residuals respond quite out of proportion."""
    if run.is_spent:
        return math.inf
    x, region = run.here.x.copy(), run.region
    x[j] = target
    point = run.evaluate(x if region.contains(x) else region.rough_projection(x))
    move, gain = abs(point.x[j] - run.here.x[j]), _response(run, point)[0]
    if gain < 1 / _OUT_OF_PROPORTION:  # It saturates, within about this share of the move.
        return max(gain * move, size or _LEAST_SHARE * move) or math.inf
    if not gain < _OUT_OF_PROPORTION:
        return (math.sqrt(size * move) if size else _LEAST_SHARE * move) or math.inf
    return math.inf


def _response(run: Run, point: Point) -> tuple[float, float]:
    """Return the change in the residuals and the model's error, over the predicted change."""
    here = run.here
    if point.cost == math.inf:
        return math.inf, math.inf
    change, predicted = point.f - here.f, here.jacobian @ (point.x - here.x)
    size = float(np.linalg.norm(predicted))
    if size <= _MEASURABLE * np.linalg.norm(here.f):
        return 1.0, 0.0
    return float(np.linalg.norm(change)) / size, float(np.linalg.norm(change - predicted)) / size
