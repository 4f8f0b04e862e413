"""The search for the damping that gives a step of about the trust radius."""

import math

from lmsolve._methods.trust_rules import damping_for
from lmsolve._programs.program import Program, Step, Stepper

_LONGEST, _SHORTEST = 1.2, 0.75  # A damped step may be this far from the radius.
# A well damped first guess may fall far shorter, since the next step will make up for it.
_WELL_DAMPED, _SHORTEST_GUESS = 1e-3, 0.05
_MOST_SOLVES = 15
_AT_A_VERTEX = 10  # The factor by which the damping grows where the set holds the step.
_WIDEST_BRACKET = 1e-4  # The ratio of its ends, where the lower one is no damping.
_UNDERSHOOT = 0.3  # Without an estimate from the curvature, interpolation is known to overshoot.
_MARGIN = 0.1  # Of a bracket, so that it shrinks at each solve.


def step_within(stepper: Stepper, model: Program, radius: float, guess: float) -> Step:
    """Return a step within the radius, with about the least damping that keeps it there."""
    step = stepper.solve(model, guess)
    if step.damping > _WELL_DAMPED and _SHORTEST_GUESS * radius < step.length < radius:
        return step
    long: Step | None = None
    short: Step | None = None
    for _ in range(_MOST_SOLVES):
        if not step.length <= _LONGEST * radius:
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


def _raised(model: Program, long: Step, radius: float) -> float:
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
