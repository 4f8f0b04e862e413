"""A ceiling on the difference steps of variables that are far larger than the scale they act on.

A time stamp is one: the usual share of it may pass over the whole of a peak. The sign is a signal
far too strong for its step. A linear term gives that too, so shorter steps must tell them apart.
"""

import math

import numpy as np

from lmsolve._residuals.probers import Prober, Quotients, signed_quotients
from lmsolve._residuals.step_ladder import NO_SLOPE, RUNG, BestSteps, best_steps
from lmsolve._residuals.variable_extents import Extents
from lmsolve._types import Array, inner

_OUTSTANDING = 1e3  # Times the median signal.
_STRAIGHT = 1e-6  # The error of a forward difference that needs no shorter step.
_RETEST = 30  # A signal that has grown by this factor since its test is tested again.
_FEW_ULPS = 4
_SILENT = 1e-2  # A share of a signal that counts as none, as on the other side of a jump.


class StepCeiling:
    def __init__(self, prober: Prober, extents: Extents) -> None:
        self._prober, self._extents = prober, extents
        self._lengths: Array | None = None
        self._trusted: Array | None = None  # The strongest forward signals that need no test.
        self._suspects: Array = np.empty(0, dtype=bool)
        self._signals: Array = np.empty(0)

    def sizes(self, x: Array, fraction: Array | float) -> Array:
        """Return the size of each variable, or less where its step would pass the ceiling."""
        sizes = np.abs(x)
        return sizes if self._lengths is None else np.minimum(sizes, self._lengths / fraction)

    def mark_suspects(self, f: Array, found: Quotients, stretch: float, forward: float) -> bool:
        """Whether a test is needed. The steps were `stretch` times the share `forward` of x."""
        signals = self._signals = found.signals / stretch
        if self._trusted is None:
            nonzero = np.sort(signals[(signals > 0) & (signals < math.inf)])
            median = float(nonzero[(len(nonzero) - 1) // 2]) if len(nonzero) else 0.0
            most = min(math.sqrt(forward * inner(f, f)), _OUTSTANDING * median)
            self._trusted = np.where(signals == math.inf, math.inf, most)
        self._suspects = signals > self._trusted
        return bool(np.count_nonzero(self._suspects))

    def test(
        self, x: Array, f: Array, steps: Array, found: Quotients, scheme: str
    ) -> tuple[Array, Array]:
        """Try shorter forward steps. Return which got a lower ceiling, and which are at a jump."""
        suspects, lengths = self._suspects & (self._signals < math.inf), np.abs(steps)
        fitting = np.minimum(lengths, self._extents.longest_step)
        if scheme != "2-point" or (fitting < lengths).any():
            found = self._prober(x, f, np.copysign(fitting, steps), "2-point", found, suspects)
        start = BestSteps(found.jacobian, fitting, np.full(len(x), np.inf))
        quotients = signed_quotients(self._prober, x, f, steps, "2-point")
        # A change that even the least step makes is noise or a jump, and no step has a slope.
        least = np.minimum(_FEW_ULPS * np.spacing(np.abs(x)), fitting)
        floor = self._prober(x, f, np.copysign(least, steps), "2-point", None, suspects).signals
        may_resolve = suspects & ((floor < _SILENT * found.signals) | (x == 0))
        best = best_steps(quotients, x, start, may_resolve, fitting, _STRAIGHT)
        has_slope = best.errors <= NO_SLOPE
        is_lowered = has_slope & (best.steps < lengths / RUNG**1.5)
        if is_lowered.any():
            earlier = np.inf if self._lengths is None else self._lengths
            self._lengths = np.where(is_lowered, best.steps, earlier)
        if (is_at_jump := suspects & ~has_slope).any():
            behind = self._prober(x, f, np.copysign(fitting, -steps), "2-point", found, is_at_jump)
            is_at_jump &= behind.signals < _SILENT * found.signals
        signals = self._signals * np.where(is_lowered, best.steps / lengths, 1.0)
        assert self._trusted is not None
        passed = np.maximum(self._trusted, _RETEST * signals)
        self._trusted = np.where(self._suspects & ~is_at_jump, passed, self._trusted)
        return is_lowered, is_at_jump
