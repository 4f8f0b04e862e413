"""The trust radius: where it starts, and how it follows the steps' success."""

import math

from lmsolve._methods import trust_rules as rules
from lmsolve._methods.damping import HEAVY, damping_for, step_within
from lmsolve._methods.run import Halt
from lmsolve._methods.workspace import Workspace
from lmsolve._programs.program import Program, Step
from lmsolve._status import Status
from lmsolve._types import Array, inner

# Caution keeps small models off plateaus. In large ones each cautious step is a factorisation.
_MOST_VARIABLES_FOR_CAUTION = 50
_WIDE = 100  # A radius of this many times a length is no restraint.
_ABOVE_ERRORS = 1e-3  # A damping that drowns the errors of differences.


class TrustRegion:
    def __init__(self, work: Workspace, is_cautious: bool) -> None:
        self._work, self._is_cautious = work, is_cautious
        self.radius = math.nan  # The first model sets it.
        self._damping = 0.0  # The first guess for the next step.

    def restart(self) -> None:
        self.reset(math.nan)

    def reset(self, radius: float) -> None:
        self.radius, self._damping = radius, 0.0

    def widen(self, step: Step) -> None:
        self.reset(max(self.radius, _WIDE * step.length))

    def step(self, model: Program) -> Step:
        if math.isnan(self.radius):
            self.radius, self._damping = self._first_radius_and_damping(model)
        if self._is_cautious:
            size = _norm(model.system.scale * self._work.modeller.sizes)
            self.radius = min(self.radius, rules.CAUTIOUS * size)
        step = step_within(self._work.stepper, model, self.radius, self._damping)
        if math.isnan(step.decrease):
            raise Halt(Status.FAILED, "The Jacobian's squares overflow; rescale the problem.")
        return step

    def update(self, step: Step, ratio: float) -> None:
        miss = abs(1 - ratio)
        if ratio < rules.POOR:  # Go to the minimum of a parabola along the step, within limits.
            share = max(1 / (2 - ratio), rules.MOST_SHRINKING) if ratio < 0 else 0.5
            self.radius = share * min(step.length, self.radius)
        elif ratio > rules.GOOD:
            for most, growth in rules.GROWTH:
                if miss <= most:
                    self.radius = max(self.radius, growth * step.length)
                    break
        self._damping = damping_for(step, self.radius) if step.damping or ratio <= 0 else 0.0
        if step.damping > HEAVY and miss > rules.EXACT:
            # A damped step says little of the directions that it left out, so ease off by stages.
            self._damping = max(self._damping, rules.EASING * step.damping)

    def _first_radius_and_damping(self, model: Program) -> tuple[float, float]:
        run = self._work.run
        size, residual = _norm(model.x * model.system.scale), _norm(model.residual)
        if len(model.x) > _MOST_VARIABLES_FOR_CAUTION:
            return max(_WIDE * size, rules.BEYOND_RESIDUALS * residual), 0.0
        if size <= rules.NEGLIGIBLE_X * residual:
            # Columns that only their errors tell apart would send the step far along nothing.
            is_first_guess = run.objective.differences is not None and not run.history
            is_in_doubt = is_first_guess and not model.system.is_easy(0.0)
            if is_in_doubt and (length := self._work.stepper.solve(model, _ABOVE_ERRORS).length):
                return length, _ABOVE_ERRORS
            return rules.BEYOND_RESIDUALS * residual, 0.0
        radius = rules.CAUTIOUS * size
        most_damping = _norm(model.gradient) / radius
        return radius, rules.FIRST_GUESS * most_damping if most_damping > rules.STEEP else 0.0


def _norm(vector: Array) -> float:
    return math.sqrt(inner(vector, vector))
