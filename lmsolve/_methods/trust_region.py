"""The trust radius, and the search for the damping that gives a step of that length."""

import math

from lmsolve._programs.program import Method, Program, Step
from lmsolve._types import inner

_LONGEST, _SHORTEST = 1.2, 0.75  # A damped step may be this far from the radius.
_HEAVY = 1e-2  # A damping, beside columns of length 1.


def first_region(stepper: Method, model: Program, has_twins: bool) -> "TrustRegion":
    """Return the region to start in. Twins are columns that only their errors tell apart."""
    scaled = model.x * model.system.scale
    size, residual = (
        math.sqrt(inner(scaled, scaled)),
        math.sqrt(inner(model.residual, model.residual)),
    )
    # Caution keeps small models off plateaus. In large ones each cautious step is a factorisation.
    if len(scaled) > 50:
        return TrustRegion(stepper, max(100 * size, 10 * residual), 0.0)
    if size <= 1e-3 * residual:  # A change of x by its own size could not dent the residuals.
        if has_twins and (length := stepper.solve(model, 1e-3).length) > 0:
            return TrustRegion(stepper, length, 1e-3)
        return TrustRegion(stepper, 10 * residual, 0.0)
    steepness = math.sqrt(inner(model.gradient, model.gradient)) / (0.5 * size)
    return TrustRegion(stepper, 0.5 * size, 0.3 * steepness if steepness > 0.1 else 0.0)


class TrustRegion:
    def __init__(self, stepper: Method, radius: float, damping: float) -> None:
        self.stepper, self.radius = stepper, radius
        self._damping = damping  # The first guess for the next step.

    def reset(self, radius: float) -> None:
        self.radius, self._damping = radius, 0.0

    def step(self, model: Program) -> Step:
        """Return a step within the radius, with about the least damping that keeps it there."""
        step = self.stepper.solve(model, self._damping)
        if step.damping > 0.1 * _HEAVY and 0.05 * self.radius < step.length < self.radius:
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
        self, model: Program, last: Step, long: Step | None, short: Step | None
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
        miss = abs(1 - ratio)
        if ratio < 0.25:  # Go to the minimum of a parabola along the step, within limits.
            share = max(1 / (2 - ratio), 0.2) if ratio < 0 else 0.5
            self.radius = share * min(step.length, self.radius)
        elif ratio > 0.75:
            growth = 100 if miss < 1e-6 else 10 if miss < 1e-3 else 3 if miss < 0.05 else 2
            self.radius = max(self.radius, growth * step.length)
        self._damping = _damping_for(step, self.radius) if step.damping or ratio <= 0 else 0.0
        if step.damping > _HEAVY and miss >= 1e-6:
            # A damped step says little of the directions that it left out, so ease off by stages.
            self._damping = max(self._damping, 0.1 * step.damping)


def _damping_for(step: Step, length: float) -> float:
    """Return the damping that would give this length, if the curvature were the same all round."""
    if not (0 < step.length < 1e150 and length > 0):
        return 0.0
    curvature = step.curvature / step.length / step.length
    return min(max((curvature + step.damping) * step.length / length - curvature, 0.0), 1e150)
