"""Find the variables that spoil a step by moving too far.

Scaling by the columns lets a variable with a short column move a long way. That is right for an
amplitude that starts at 1e-13, and wrong for the rate that it multiplies.
"""

import math

import numpy as np

from lmsolve._methods.run import Run
from lmsolve._methods.trials import Trial
from lmsolve._residuals.objective import Point
from lmsolve._types import Array

_FAR = 100  # Times a variable's size. A move this long may be needed, so it gets a hearing.
_MOST_HEARINGS = 30


def tolerable_moves(run: Run, trial: Trial, reach: Array) -> Array | None:
    """Return how far each variable should move at most, or None if none is to blame."""
    here, moves = run.here, np.abs(trial.step.x - run.here.x)
    outran = moves > reach
    if not np.count_nonzero(outran):
        return None
    is_far = moves > _FAR * reach
    limits = np.full(len(moves), np.inf)
    if trial.point.cost > 2 * here.cost:
        limits = np.where(outran & ~is_far, reach, limits)
    if 0 < np.count_nonzero(is_far) <= _MOST_HEARINGS and _response(run, trial.point)[1] > 0.1:
        for j in np.flatnonzero(is_far).tolist():
            limits[j] = _alone(run, j, trial.step.x[j], reach[j])
    return limits if limits.min() < np.inf else None


def _alone(run: Run, j: int, target: float, size: float) -> float:
    """Move one variable. It is to blame only if the residuals respond quite out of proportion."""
    if run.is_spent:
        return math.inf
    x, region = run.here.x.copy(), run.region
    x[j] = target
    x = x if region.contains(x) else region.rough_projection(x)
    point = run.evaluate(x)
    move, gain = abs(x[j] - run.here.x[j]), _response(run, point)[0]
    if gain < 0.01:  # It saturates, within about this share of the move.
        return max(gain * move, size or 1e-3 * move) or math.inf
    if not gain < 100:
        return max(math.sqrt(size * move), 1e-3 * move * (size == 0)) or math.inf
    return math.inf


def _response(run: Run, point: Point) -> tuple[float, float]:
    """Return the change in the residuals and its unforeseen part, over the foreseen change."""
    here = run.here
    if point.cost == math.inf:
        return math.inf, math.inf
    change, foreseen = point.f - here.f, here.jacobian @ (point.x - here.x)
    size = float(np.linalg.norm(foreseen))
    if size <= 1e-6 * np.linalg.norm(here.f):  # Too little to judge by.
        return 1.0, 0.0
    return float(np.linalg.norm(change)) / size, float(np.linalg.norm(change - foreseen)) / size
