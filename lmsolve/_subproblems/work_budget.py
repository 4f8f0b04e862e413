"""When an iterative solver may stop, and when it must hand over."""

import math
from bisect import bisect_left
from functools import cached_property
from statistics import fmean

from lmsolve._subproblems.certificate import Certifier, rounding_floor, tolerance
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._types import TINY, inner

_SIGNIFICANT = 5e-3  # Seconds. Until a solver has spent these, it solves to full accuracy.
EXACT_VARIABLES = 30  # With no more than these, it always does.
_RESOLUTION = 2e-7  # The share of the cost that it may leave from then on, at the default `ftol`.
_RESOLUTION_PER_NEGLIGIBLE = 2e5  # A tighter `ftol` tightens it in proportion.
_FORESIGHT = 30.0  # Times the work so far, beyond which its rate foretells nothing.
_NEXT_LOOK = 1.2
_WELL_WITHIN = 0.01
# After so many seconds, a factor for a proof gets only this share, since iterating may do as well.
_LONG, _FOR_A_FACTOR = 1.0, 0.2
_NEXT_PROOF = 0.08  # A proof costs a few iterations, so after a failed one the work grows by this.


class Overrun(Exception):
    """A solver foresees that it would take `seconds`, which is longer than its rival would."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class WorkBudget:
    """It serves one solve. Time is counted from estimates, so runs are reproducible."""

    def __init__(
        self,
        subproblem: Subproblem,
        certifier: Certifier,
        trial: float,
        rival: float,
        earlier: float,
    ) -> None:
        self._subproblem, self._rival, self._earlier = subproblem, rival, earlier
        self._trial, self._certifier = trial, certifier
        self._next_proof, self._unproved = 0.0, 0.0  # The second is a shortfall.
        self._times: list[float] = []
        self._shortfalls: list[float] = []  # Their logarithms.
        self.spent, self._first, self._is_behind = 0.0, 0.0, False

    @cached_property
    def _cost(self) -> float:
        return 0.5 * inner(self._subproblem.residual, self._subproblem.residual)

    @property
    def has_rival(self) -> bool:
        return self._rival < math.inf

    def resolution(self, decrease: float) -> float:
        """Return the gap that is good enough after much work, whatever the step gains."""
        return self._coarse(decrease) if self._earlier + self.spent > _SIGNIFICANT else 0.0

    def wanted(self, decrease: float) -> float:
        """Return the gap at which a step of this decrease may stop."""
        subproblem = self._subproblem
        return max(subproblem.accuracy * decrease, subproblem.negligible, self.resolution(decrease))

    def finest(self, decrease: float) -> float:
        """Return the gap that the last step will have to reach."""
        return max(self._coarse(decrease), self._subproblem.negligible)

    @property
    def may_try(self) -> bool:
        """Whether enough work has been done since the last proof failed."""
        return self.spent >= self._next_proof

    def proved(self, step: Step) -> tuple[Step, bool]:
        """Return the step, and whether it will do. One that may be the last needs a proof."""
        subproblem, total = self._subproblem, self._earlier + self.spent
        if subproblem.tolerance == math.inf:
            return step, True
        enough = tolerance(subproblem, step)
        if not subproblem.is_linear and step.decrease > enough:
            return step, True
        seconds = max(min(total, _LONG), _FOR_A_FACTOR * total, _SIGNIFICANT)
        gap, dual = self._certifier.proved(subproblem, step, enough, seconds)
        if gap <= enough:
            return step._replace(gap=min(gap, step.gap), dual=dual), True
        if not self._unproved:  # The rate so far was that of the estimates.
            self._times, self._shortfalls, self._first = [], [], self.spent
            self._trial = self.spent + 4 * _NEXT_PROOF * total
        # The bound falls as the error does, and the estimates as its square.
        self._next_proof, self._unproved = self.spent + _NEXT_PROOF * total, (gap / enough) ** 2
        return step._replace(gap=gap, dual=dual, is_stuck=gap > step.decrease), False

    def spend(self, seconds: float, gap: float, decrease: float) -> None:
        """Count this work; raise `Overrun` if the gap falls too slowly to beat the rival."""
        self.spend_short_by(seconds, gap / (self.finest(decrease) + TINY))

    def spend_short_by(self, seconds: float, factor: float) -> None:
        """Do as `spend` does, given the factor by which the error must still fall."""
        self.spent += seconds
        factor, span = max(factor, self._unproved), self.spent - self._first
        shortfall = math.log(min(max(factor, 1.0), 1e300)) if factor == factor else math.inf
        self._times.append(span)
        self._shortfalls.append(shortfall)
        if self.spent <= self._trial or not self.has_rival:
            return
        self._trial = _NEXT_LOOK * self.spent
        # Compare the best of the last third with the mean of the middle third, since gaps jump.
        first, last = (bisect_left(self._times, k / 3 * span) for k in (1, 2))
        first = min(first, last - 1)
        if first < 0:
            return
        now = min(self._shortfalls[last:])
        fall = fmean(self._shortfalls[first:last]) - now
        left = now / fall * 0.5 * span if fall > 0 else math.inf
        left = min(left, _FORESIGHT * self.spent)
        was_behind = self._is_behind
        self._is_behind = max(left if now else 0.0, 0.5 * self.spent) > self._rival
        if self._is_behind and was_behind:  # One look can be misled by a jump in the gap.
            raise Overrun(self.spent + left)

    def _coarse(self, decrease: float) -> float:
        subproblem, cost = self._subproblem, self._cost
        if len(subproblem.x) <= EXACT_VARIABLES:
            return 0.0
        finest = min(_RESOLUTION * cost, _RESOLUTION_PER_NEGLIGIBLE * subproblem.negligible)
        left = finest * min(1 - decrease / cost, 1.0) if cost > max(decrease, 0.0) else 0.0
        return max(left, self._exact_fit)

    @cached_property
    def _exact_fit(self) -> float:
        """A gap that leaves the residuals as good as zero."""
        subproblem = self._subproblem
        return (
            _WELL_WITHIN * rounding_floor(subproblem, subproblem.x, 0.0) if subproblem.cost else 0.0
        )
