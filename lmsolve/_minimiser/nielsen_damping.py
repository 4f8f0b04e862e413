"""Nielsen's rule updates the damping itself, so that an iteration takes one factorisation."""

import math

from lmsolve._minimiser import trust_rules as rules
from lmsolve._minimiser.workspace import Workspace
from lmsolve._subproblems.subproblem import LIGHT_DAMPING, Step, Subproblem
from lmsolve._types import norm

# Dampings, beside columns of length 1.
_WARY = 1e-4  # After a first step that failed, as Ceres starts.
_LEAST = 1e-11  # Less is lost under the floor of the pivots.
_MOST = 1e100  # Its square is still finite.
_FALL, _FAST_FALL = 1 / 3, 0.1  # The second compounds, for as long as the gain ratio is `_CLOSE`.
_CLOSE, _CLOSE_AFTER_FAILURE = 0.1, 0.01
_AS_FORESEEN = 0.95  # A gain ratio.
_UNMOVED = 0.9  # A share of a failed step's length, which shows that damping had no effect.
_MOST_GROWTH = 2  # Of the step's length, after a failure.
_NEARLY_DONE = 1e-7  # A damped step that gains less of the cost is followed by an undamped one.


class Nielsen:
    """It stands in for a `TrustRegion`."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._damping, self._rise, self._fall, self._close = 0.0, 2.0, 1.0, _CLOSE
        self._is_first, self._last_length = True, math.inf  # Until a step is taken.
        self._failed_length = math.inf
        self._to_resume = 0.0  # The damping before an undamped step that only tests the point.

    def widen(self, step: Step) -> None:
        self._damping = 0.0

    def step(self, model: Subproblem) -> Step:
        damping = self._damping
        if model.is_nonlinear and damping < LIGHT_DAMPING and not self._to_resume:
            # A gauge freedom needs only a floor under the damping.
            damping = damping if model.system.is_easy(damping) else LIGHT_DAMPING
        step = self._work.stepper.solve(model, damping)
        if math.isnan(step.decrease) and damping < _WARY:  # It overflowed.
            return self._work.stepper.solve(model, _WARY)
        return step

    def refuses(self, step: Step, ratio: float) -> bool:
        """Damp a first step that is long beside x and not as foreseen, though it lowers the cost.

        It may enter a poor valley, as it does for the factors of a matrix.
        """
        if not (self._is_first and 0 < ratio < _AS_FORESEEN):
            return False
        here, scale = self._work.run.here, self._work.models.system.scale
        size = norm(scale * here.x)
        radius, is_sized = rules.CAUTIOUS * size, size > rules.NEGLIGIBLE_X * norm(here.f)
        if not (is_sized and step.length > rules.LONGEST_STEP * radius):
            return False
        shortening = rules.damping_for(step.damping, step.length, step.curvature, radius)
        self._damping = max(shortening, 2 * step.damping, _WARY)
        return True

    def update(self, step: Step, ratio: float) -> None:
        tested, self._to_resume = self._to_resume, 0.0
        if ratio <= 0 or (ratio < rules.POOR and not step.damping):
            self._damping = tested or self._raised(step)
            self._rise, self._fall = 2 * self._rise, 1.0
            self._close = _CLOSE if self._is_first else _CLOSE_AFTER_FAILURE
            self._is_first &= ratio <= 0
            return
        self._rise, self._is_first, self._last_length = 2.0, False, step.length
        self._fall = self._fall * _FAST_FALL if abs(ratio - 1) < self._close else 1.0
        factor = self._fall if self._fall < 1 else max(1 - (2 * ratio - 1) ** 3, _FALL)
        self._damping = factor * step.damping if factor * step.damping > _LEAST else 0.0
        enough = max(_NEARLY_DONE, self._work.stopping.ftol) * self._work.models.reference_cost
        if step.damping and step.decrease <= enough and ratio > rules.GOOD:
            self._to_resume, self._damping = step.damping * factor, 0.0

    def _raised(self, step: Step) -> float:
        """Return a damping to halve the step, and keep it near the last one's length."""
        length = min(0.5 * step.length, _MOST_GROWTH * self._last_length)
        shortening = rules.damping_for(step.damping, step.length, step.curvature, length)
        was_shortened, self._failed_length = (
            step.length < _UNMOVED * self._failed_length,
            step.length,
        )
        if self._is_first and was_shortened:
            return max(_WARY, 5 * self._rise * step.damping)
        return min(max(self._rise * step.damping, shortening, _LEAST), _MOST)
