"""The trust radius: where it starts, and how it follows the steps' success."""

import math

from lmsolve._methods import trust_rules as rules
from lmsolve._methods.damping import step_within
from lmsolve._methods.workspace import Workspace
from lmsolve._programs.program import Program, Step
from lmsolve._types import norm

# Caution keeps small models off plateaus. In large ones each cautious step is a factorisation.
_MOST_VARIABLES_FOR_CAUTION = 50
_WIDE = 100  # A radius of this many times a length is no restraint.
_ABOVE_ERRORS = 1e-3  # A damping that drowns the errors of differences.


class TrustRegion:
    def __init__(self, work: Workspace, is_cautious: bool) -> None:
        self._work, self._is_cautious = work, is_cautious
        self.radius = math.nan  # The first model sets it.
        self._damping = 0.0  # The first guess for the next step.

    def reset(self, radius: float) -> None:
        self.radius, self._damping = radius, 0.0

    def widen(self, step: Step) -> None:
        self.reset(max(self.radius, _WIDE * step.length))

    def step(self, model: Program) -> Step:
        if math.isnan(self.radius):
            self.radius, self._damping = self._first_radius_and_damping(model)
        if self._is_cautious:
            size = norm(model.system.scale * self._work.modeller.sizes)
            self.radius = min(self.radius, rules.CAUTIOUS * size)
        return step_within(self._work.stepper, model, self.radius, self._damping)

    def update(self, step: Step, ratio: float) -> None:
        self.radius, self._damping = rules.next_radius_and_damping(
            self.radius, step.damping, step.length, step.curvature, ratio
        )

    def _first_radius_and_damping(self, model: Program) -> tuple[float, float]:
        run = self._work.run
        size, residual = norm(model.x * model.system.scale), norm(model.residual)
        if len(model.x) > _MOST_VARIABLES_FOR_CAUTION:
            return max(_WIDE * size, rules.BEYOND_RESIDUALS * residual), 0.0
        if size <= rules.NEGLIGIBLE_X * residual:
            # Columns that only their errors tell apart would send the step far along nothing.
            is_first_guess = run.objective.differences is not None and not run.history
            is_in_doubt = is_first_guess and not model.system.is_easy(0.0)
            if is_in_doubt and (length := self._work.stepper.solve(model, _ABOVE_ERRORS).length):
                return length, _ABOVE_ERRORS
        return rules.first_radius_and_damping(size, residual, norm(model.gradient))
