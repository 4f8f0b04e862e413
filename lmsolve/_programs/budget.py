"""When an iterative method may stop, and when it must hand over."""

import math
from bisect import bisect_left
from functools import cached_property
from statistics import fmean

from lmsolve._programs.program import Program
from lmsolve._types import TINY, inner

_SIGNIFICANT = 5e-3  # Seconds. Until a method has spent these, it solves to full accuracy.
_FEW_VARIABLES = 30  # With no more than these, it always does.
_RESOLUTION = 2e-7  # The share of the cost that it may leave from then on, at the default `ftol`.
_RESOLUTION_PER_NEGLIGIBLE = 2e5  # A tighter `ftol` tightens it in proportion.
_FORESIGHT = 30.0  # Times the work so far, beyond which its rate foretells nothing.
_NEXT_LOOK = 1.2


class Overrun(Exception):
    """A method foresees that it would take `seconds`, which is longer than its rival would."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class Budget:
    """It serves one solve. Time is counted from estimates, so runs are reproducible."""

    def __init__(
        self, program: Program, trial: float = 0.0, rival: float = math.inf, earlier: float = 0.0
    ) -> None:
        self._program, self._rival, self._earlier = program, rival, earlier
        self._trial = trial
        self._times: list[float] = []
        self._shortfalls: list[float] = []  # Their logarithms.
        self.spent, self._is_behind = 0.0, False

    @cached_property
    def _cost(self) -> float:
        return 0.5 * inner(self._program.residual, self._program.residual)

    @property
    def has_rival(self) -> bool:
        return self._rival < math.inf

    def resolution(self, decrease: float) -> float:
        """Return the gap that is good enough after much work, whatever the step gains."""
        return self._coarse(decrease) if self._earlier + self.spent > _SIGNIFICANT else 0.0

    def wanted(self, decrease: float) -> float:
        """Return the gap at which a step of this decrease may stop."""
        program = self._program
        return max(program.accuracy * decrease, program.negligible, self.resolution(decrease))

    def finest(self, decrease: float) -> float:
        """Return the gap that the last step will have to reach."""
        return max(self._coarse(decrease), self._program.negligible)

    def spend(self, seconds: float, gap: float, decrease: float) -> None:
        """Count this work; raise `Overrun` if the gap falls too slowly to beat the rival."""
        self.spend_short_by(seconds, gap / (self.finest(decrease) + TINY))

    def spend_short_by(self, seconds: float, factor: float) -> None:
        """Do as `spend` does, given the factor by which the error must still fall."""
        self.spent += seconds
        shortfall = math.log(min(max(factor, 1.0), 1e300)) if factor == factor else math.inf
        self._times.append(self.spent)
        self._shortfalls.append(shortfall)
        if self.spent <= self._trial or not self.has_rival:
            return
        self._trial = _NEXT_LOOK * self.spent
        # Compare the best of the last third with the mean of the middle third, since gaps jump.
        first, last = (bisect_left(self._times, k / 3 * self.spent) for k in (1, 2))
        first = min(first, last - 1)
        if first < 0:
            return
        now = min(self._shortfalls[last:])
        fall = fmean(self._shortfalls[first:last]) - now
        left = now / fall * 0.5 * self.spent if fall > 0 else math.inf
        left = min(left, _FORESIGHT * self.spent)
        was_behind = self._is_behind
        self._is_behind = max(left if now else 0.0, 0.5 * self.spent) > self._rival
        if self._is_behind and was_behind:  # One look can be misled by a jump in the gap.
            raise Overrun(self.spent + left)

    def _coarse(self, decrease: float) -> float:
        program, cost = self._program, self._cost
        if not (cost > max(decrease, 0.0) and len(program.x) > _FEW_VARIABLES):
            return 0.0
        finest = min(_RESOLUTION * cost, _RESOLUTION_PER_NEGLIGIBLE * program.negligible)
        return finest * min(1 - decrease / cost, 1.0)
