"""The trust radius, and the search for the damping that gives a step of about that length."""

import math

from lmsolve._minimiser import trust_rules as rules
from lmsolve._minimiser.trust_rules import LONGEST_STEP, damping_for
from lmsolve._minimiser.workspace import Workspace
from lmsolve._subproblems.subproblem import Step, Stepper, Subproblem
from lmsolve._tolerances import CAUTIOUS_VARIABLES
from lmsolve._types import norm

# Caution keeps small models off plateaus. In large ones each cautious step is a factorisation.
_WIDE = 100  # A radius of this many times a length is no restraint.
_ABOVE_ERRORS = 1e-3  # A damping that drowns the errors of differences.
_SHORTEST = 0.75  # Of the radius, for a damped step.
# A well damped first guess may fall far shorter, since the next step will make up for it.
_WELL_DAMPED, _SHORTEST_GUESS = 1e-3, 0.05
_MOST_SOLVES = 15
_AT_A_VERTEX = 10  # The factor by which the damping grows where the set holds the step.
_WIDEST_BRACKET = 1e-4  # The ratio of its ends, where the lower one is no damping.
_UNDERSHOOT = 0.3  # Without an estimate from the curvature, interpolation is known to overshoot.
_MARGIN = 0.1  # Of a bracket, so that it shrinks at each solve.


class TrustRegion:
    def __init__(self, work: Workspace, is_cautious: bool) -> None:
        self._work, self._is_cautious = work, is_cautious
        self.radius = math.nan  # The first model sets it.
        self._damping = 0.0  # The first guess for the next step.

    def reset(self, radius: float) -> None:
        self.radius, self._damping = radius, 0.0

    def widen(self, step: Step) -> None:
        self.reset(max(self.radius, _WIDE * step.length))

    def step(self, model: Subproblem) -> Step:
        if math.isnan(self.radius):
            self.radius, self._damping = self._first_radius_and_damping(model)
        if self._is_cautious:
            size = norm(model.system.scale * self._work.models.sizes)
            self.radius = min(self.radius, rules.CAUTIOUS * size)
        return step_within(self._work.stepper, model, self.radius, self._damping)

    def update(self, step: Step, ratio: float) -> None:
        self.radius, self._damping = rules.next_radius_and_damping(
            self.radius, step.damping, step.length, step.curvature, ratio
        )

    def _first_radius_and_damping(self, model: Subproblem) -> tuple[float, float]:
        run = self._work.run
        size, residual = norm(model.x * model.system.scale), norm(model.residual)
        if len(model.x) > CAUTIOUS_VARIABLES:
            return max(_WIDE * size, rules.BEYOND_RESIDUALS * residual), 0.0
        if size <= rules.NEGLIGIBLE_X * residual:
            # Columns that only their errors tell apart would send the step far along nothing.
            is_first_guess = run.objective.differences is not None and not run.history
            is_in_doubt = is_first_guess and not model.system.is_easy(0.0)
            if is_in_doubt and (length := self._work.stepper.solve(model, _ABOVE_ERRORS).length):
                return length, _ABOVE_ERRORS
        return rules.first_radius_and_damping(size, residual, norm(model.gradient))


def step_within(stepper: Stepper, model: Subproblem, radius: float, guess: float) -> Step:
    """Return a step within the radius, with about the least damping that keeps it there."""
    step = stepper.solve(model, guess)
    if step.damping > _WELL_DAMPED and _SHORTEST_GUESS * radius < step.length < radius:
        return step
    long: Step | None = None
    short: Step | None = None
    for _ in range(_MOST_SOLVES):
        if not step.length <= LONGEST_STEP * radius:
            long = step
        elif step.damping == 0 or step.length >= _SHORTEST * radius:
            return step
        elif short is not None and long is None:  # The set, not the damping, holds it back.
            short, step = step, stepper.solve(model, 0.0)
            continue
        else:
            short = step
        if long is None:
            damping = _damping_for(step, radius)
        elif short is None:
            damping = _raised(model, long, radius)
        else:
            damping = _between(long, short, radius)
        step = stepper.solve(model, damping)
    return short or step


def _damping_for(step: Step, radius: float) -> float:
    return damping_for(step.damping, step.length, step.curvature, radius)


def _raised(model: Subproblem, long: Step, radius: float) -> float:
    enough = math.sqrt(model.gradient.dot(model.gradient)) / radius
    guess = max(_damping_for(long, radius), 2 * long.damping)
    # Where the set holds the step at a vertex, a little more damping changes nothing.
    if long.normal is not None and long.damping > 0:
        guess = max(guess, min(_AT_A_VERTEX * long.damping, enough))
    return guess if 0 < guess < enough else max(enough, 2 * long.damping)


def _between(long: Step, short: Step, radius: float) -> float:
    """Interpolate in a bracket: in the reciprocal length from no damping, and else in logs."""
    if not (short.length > 0 and long.length < math.inf):
        return math.sqrt(short.damping * max(long.damping, _WIDEST_BRACKET * short.damping))
    if long.damping == 0:
        guess = _damping_for(short, radius)
        share = (1 / radius - 1 / long.length) / (1 / short.length - 1 / long.length)
        return (
            min(share * short.damping, guess) if guess > 0 else _UNDERSHOOT * share * short.damping
        )
    share = math.log(long.length / radius) / math.log(long.length / short.length)
    return long.damping * (short.damping / long.damping) ** min(max(share, _MARGIN), 1 - _MARGIN)
