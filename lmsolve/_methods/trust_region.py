"""The trust radius, and the search for the damping that gives a step of that length."""

import math

from lmsolve._step.model import Model, Step, Stepper

_LONGEST, _SHORTEST = 1.2, 0.75  # A damped step may be this far from the radius.


def first_radius(model: Model) -> float:
    """Let the variables change by a part of their size, unless that could not dent the residuals."""
    scaled = model.x * model.system.scale
    size, residual = math.sqrt(scaled.dot(scaled)), math.sqrt(model.residual.dot(model.residual))
    if size <= 1e-3 * residual:
        return 10 * residual
    # Caution keeps small models off plateaus. In large ones each cautious step is a factorisation.
    return (0.3 if len(scaled) <= 50 else 10.0) * size


class TrustRegion:
    def __init__(self, stepper: Stepper, radius: float) -> None:
        self.stepper, self.radius = stepper, radius
        self._damping = 0.0
        self._is_first = True

    def is_beyond(self, step: Step) -> bool:
        """Whether this is the first step, which may go well past the radius, and has done so."""
        return self._is_first and step.length > _LONGEST * self.radius

    def limit(self, radius: float, damping: float = 0.0) -> None:
        """Keep the next step within this radius, for which that damping is a good guess."""
        if radius > 0:
            self.radius, self._damping = min(self.radius, radius), max(self._damping, damping)
            self._is_first = False

    def reset(self, radius: float) -> None:
        self.radius, self._damping, self._is_first = radius, 0.0, False

    def step(self, model: Model) -> Step:
        """Return the undamped step if it fits, and otherwise one that is about as long as fits."""
        step = self.stepper.solve(model, self._damping)
        if self._is_first and step.length <= 100 * self.radius:
            return step
        long: Step | None = None
        short: Step | None = None
        for _ in range(15):
            if not step.length <= _LONGEST * self.radius:
                long = step
            elif step.damping == 0 or step.length >= _SHORTEST * self.radius:
                return step
            elif short is not None and long is None:  # The set, not the damping, holds it back.
                short, step = step, self.stepper.solve(model, 0.0)
                continue
            else:
                short = step
            damping = self._next_damping(model, step, long, short)
            step = self.stepper.solve(model, damping)
        return short or step

    def _next_damping(
        self, model: Model, last: Step, long: Step | None, short: Step | None
    ) -> float:
        if long is None:
            return _damping_for(last, self.radius)
        most = math.sqrt(model.gradient.dot(model.gradient)) / self.radius
        if short is None:
            guess = max(_damping_for(last, self.radius), 2 * last.damping)
            # Where the set holds the step at a vertex, a little more damping changes nothing.
            if last.normal is not None and last.damping > 0:
                guess = max(guess, min(10 * last.damping, most))
            return guess if 0 < guess < most else max(most, 2 * last.damping)
        if not (short.length > 0 and long.length < math.inf):
            return math.sqrt(short.damping * max(long.damping, 1e-4 * short.damping))
        if long.damping == 0:
            guess = _damping_for(short, self.radius)
            share = (1 / self.radius - 1 / long.length) / (1 / short.length - 1 / long.length)
            return min(share * short.damping, guess) if guess > 0 else 0.3 * share * short.damping
        share = math.log(long.length / self.radius) / math.log(long.length / short.length)
        return long.damping * (short.damping / long.damping) ** min(max(share, 0.1), 0.9)

    def update(self, step: Step, ratio: float) -> None:
        was_beyond, self._is_first = self.is_beyond(step), False
        if was_beyond and ratio <= 0:
            pass  # It says nothing about the radius.
        elif ratio < 0.25:
            # The minimum of a parabola along the step, within limits.
            self.radius = min(step.length, self.radius) * max(
                1 / (2 - ratio) if ratio < 0 else 0.5, 0.2
            )
        elif ratio > 0.75:
            growth = 10 if abs(1 - ratio) < 1e-3 else 3 if abs(1 - ratio) < 0.05 else 2
            self.radius = max(self.radius, growth * step.length)
        is_rejected = ratio <= 0
        self._damping = _damping_for(step, self.radius) if step.damping or is_rejected else 0.0


def _damping_for(step: Step, length: float) -> float:
    """Return the damping that would give this length, if the curvature were the same all round."""
    if not (0 < step.length < 1e150 and length > 0):
        return 0.0
    curvature = step.curvature / step.length / step.length
    return min(max((curvature + step.damping) * step.length / length - curvature, 0.0), 1e150)
