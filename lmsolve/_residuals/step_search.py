"""Search for each variable's difference step, between one too short and one too long."""

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._residuals.probes import Quotients
from lmsolve._types import Array, Matrix

COARSE = 1e-9  # A change of this share that leaves no trace is not rounded in double precision.


class StepSearch:
    """A signal's strength is 1 if it is the share `natural` of the terms in its residuals."""

    def __init__(
        self,
        x: Array,
        precision: float,
        natural: float,
        fraction: Array | float,
        extent: Array,
        units: Array,
    ) -> None:
        self._natural, self._extent, self._units = natural, extent, units
        self._least, self._audible = fraction * np.abs(x), 10 * precision / natural
        # A blind search stops at a step that `fun` can be expected to take. Coarse arithmetic
        # hides the faint response that would otherwise lead it on from there.
        blind = 1e4 if precision > COARSE else 1.0
        self._most = np.maximum(0.1 * np.abs(x), np.minimum(0.1 * extent, blind))
        self._silent = np.zeros(len(x))  # The longest step that changed nothing.
        self._weak = natural**0.4 * np.minimum(fraction / natural, 1.0)
        self._short, self._long = np.zeros(len(x)), np.full(len(x), np.inf)
        self._lengths = self._slopes = np.zeros(len(x))
        self._is_linear = np.zeros(len(x), dtype=bool)
        self._strength = np.zeros(len(x))
        self._retreat = np.zeros(len(x))  # The step before one whose response was mostly curvature.

    def judge(self, x: Array, f: Array, steps: Array, found: Quotients) -> Array:
        """Take in a round of probes, and return which variables need another."""
        lengths, natural = np.abs(steps), self._natural
        self._broken = broken = broken_columns(found)
        share = found.signals / _magnitudes(found.jacobian, x * ~broken, f)
        # Residuals with no terms at all have no rounding either.
        strength = np.where(found.signals == 0, 0.0, np.nan_to_num(share / natural, posinf=1))
        has_bent = self._bends(lengths, strength) & ~broken
        self._retreat, self._strength = np.where(has_bent, self._lengths, self._retreat), strength
        self._is_heard = self._strength > self._audible
        self._silent = np.maximum(self._silent, lengths * (found.signals == 0))
        self._follow_growth(lengths, np.where(self._is_heard, found.signals / lengths, 0.0))
        too_short = (self._strength < self._weak) & (lengths < self._most) & ~broken
        # After a step that was lost in noise, the rounding is coarser than it seems.
        too_long = self._strength > np.where(self._short > 0, 0.01 / natural, 3.0)
        too_long = (too_long & (lengths > 2 * self._least)) | broken
        self._short = np.where(too_short, lengths, self._short)
        self._long = np.where(too_long, lengths, self._long)
        is_open = self._long > 30 * self._short
        is_unsettled = (too_short & (is_open | ~self._is_heard)) | (too_long & is_open)
        return (is_unsettled & (self._retreat == 0)) | has_bent | broken

    def _bends(self, lengths: Array, strength: Array) -> Array:
        """Where the slope is truly near zero, a longer step only adds curvature to the quotient."""
        growth = lengths / self._lengths
        in_proportion = growth * (self._strength + self._audible)
        return (self._strength > 0) & (growth > 3) & (strength > 3 * in_proportion)

    def _follow_growth(self, lengths: Array, slopes: Array) -> None:
        """While the response keeps in proportion, a longer step is no blind guess."""
        kept_up = (slopes > 0.7 * self._slopes) & (self._slopes > 0)
        self._is_linear = np.where(lengths > 3 * self._lengths, kept_up, self._is_linear)
        # A response that is heard for the first time gets one slightly longer step to show it.
        is_new = (slopes > 0) & (self._slopes == 0) & (lengths > self._lengths)
        # The wider the range over which it has kept up, the farther it is trusted.
        trusted = np.minimum((lengths / self._lengths) ** 2, 1e4)
        growth = np.where(self._is_linear, trusted, 4.0 * is_new)
        self._most = np.maximum(self._most, np.minimum(growth * lengths, self._extent))
        self._lengths, self._slopes = lengths, slopes

    def proposal(self, steps: Array, attempt: int) -> Array:
        lengths, broken, short, long = self._lengths, self._broken, self._short, self._long
        blind = np.maximum(1e4 * lengths, np.sqrt(lengths * self._natural * self._units))
        wanted = np.where(self._is_heard, lengths * np.sqrt(self._weak) / self._strength, blind)
        wanted = np.clip(
            np.where(broken, 1e-3 * lengths, wanted), self._least * ~broken, self._most
        )
        wanted = np.where((wanted <= short) | (wanted >= long), np.sqrt(short * long), wanted)
        wanted = np.where((long > 30 * short) | broken, wanted, long)
        wanted = np.copysign(np.where((self._retreat > 0) & ~broken, self._retreat, wanted), steps)
        # Where `fun` is undefined on one side, try the other before a shorter step.
        return np.where(broken, -(wanted if attempt % 2 else steps), wanted)

    @property
    def lost_shares(self) -> Array:
        """The share of the terms that, by the present slope, a silent step should have changed."""
        is_longer = (self._lengths > 100 * self._silent) & ~self._broken
        return np.where(is_longer, self._strength * self._natural * self._silent / self._lengths, 0)

    @property
    def served(self) -> Array:
        """Which variables did well with a step longer than their own size calls for."""
        return (self._lengths > 2 * self._least) & (self._strength >= self._weak)

    @property
    def has_no_effect(self) -> Array:
        """Which quotients span so long a step, for so little change, that they are no slope."""
        is_longest = (self._lengths > 0.5 * self._most) & (self._retreat == 0)
        return is_longest & (self._strength < self._weak) & ~self._is_linear & ~self._broken


def broken_columns(found: Quotients) -> Array:
    """A quotient whose square overflows is as useless as one that is not finite."""
    return np.isnan(found.signals) | ~np.isfinite(found.jacobian.sum(axis=0) ** 2)


def _magnitudes(jacobian: Matrix, x: Array, f: Array) -> Array:
    """Return for each column the size of the terms in the residuals that it changes."""
    terms = np.abs(f) + np.nan_to_num(row_sizes(jacobian, x), posinf=0.0)
    return np.sqrt((jacobian != 0).T @ terms**2)
