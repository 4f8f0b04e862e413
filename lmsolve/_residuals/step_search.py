"""Search for each variable's difference step, between one too short and one too long."""

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._residuals.probers import Quotients
from lmsolve._residuals.variable_extents import Extents
from lmsolve._tolerances import ABOVE_NOISE
from lmsolve._types import HUGE, Array, Matrix

COARSE = 1e-9  # A change of this share that leaves no trace is not rounded in double precision.
_LONGEST = 0.1  # A step, as a share of its variable or of the room that the set leaves it.
_BLIND_GROWTH = 1e4  # The most by which a step grows in a round.
_SHORTENING = 1e-3  # Of a step at whose end `fun` is undefined.
_WEAK = 0.4  # A signal that has lost this share of its digits is too weak.
_STRONG = 3.0  # A strength that calls for a shorter step.
_STRONG_IF_NOISY = 0.01  # In its place, after a step was lost in noise: a share of the terms.
_BRACKETED = 30  # The search ends when too long and too short are within this factor.
_CLEARLY = 3  # A factor between steps, or between signals, that rounding cannot make.
_KEPT_UP = 0.7  # The share of its slope that a linear response keeps at a longer step.
_FIRST_GROWTH = 4.0  # For a response that has only just been heard.
_FAR_LONGER = 100  # Than a silent step, so that rounding cannot spoil the quotient.


class StepSearch:
    """A signal's strength is 1 if it is the share `natural` of the terms in its residuals."""

    def __init__(
        self,
        sizes: Array,
        precision: float,
        natural: float,
        fraction: Array | float,
        extents: Extents,
    ) -> None:
        self._sizes, self._natural, self._extents = sizes, natural, extents
        self._least, self._noise_floor = fraction * sizes, ABOVE_NOISE * precision / natural
        self._lost = max(COARSE, _FAR_LONGER * precision)
        # A blind search stops at a step that `fun` can be expected to take. Coarse arithmetic
        # hides the faint response that would otherwise lead it on from there.
        blind = _BLIND_GROWTH if precision > COARSE else 1.0
        self.longest = np.maximum(_LONGEST * sizes, np.minimum(_LONGEST * extents.room, blind))
        self._weak = natural**_WEAK * np.minimum(fraction / natural, 1.0)
        zeros = np.zeros(len(sizes))
        self._unresponsive = zeros  # The longest step that changed nothing.
        self._short, self._long = zeros, zeros + np.inf
        self._lengths = self._slopes = self._strength = zeros
        self._is_linear = self._is_above_noise = self._broken = zeros > 0
        self._retreat = zeros  # The step before one whose response was mostly curvature.

    def judge(self, f: Array, steps: Array, found: Quotients) -> Array:
        """Take in a round of probes, and return which variables need another."""
        lengths, natural = np.abs(steps), self._natural
        self._broken = broken = broken_columns(found)
        share = found.signals / _magnitudes(found.jacobian, self._sizes * ~broken, f)
        # Residuals with no terms at all have no rounding either.
        strength = np.where(found.signals == 0, 0.0, np.nan_to_num(share / natural, posinf=1))
        has_bent = self._bends(lengths, strength) & ~broken
        self._retreat, self._strength = np.where(has_bent, self._lengths, self._retreat), strength
        self._is_above_noise = strength > self._noise_floor
        self._unresponsive = np.maximum(self._unresponsive, lengths * (found.signals == 0))
        self._follow_growth(lengths, np.where(self._is_above_noise, found.signals / lengths, 0.0))
        too_short = (strength < self._weak) & (lengths < self.longest) & ~broken
        too_long = strength > np.where(self._short > 0, _STRONG_IF_NOISY / natural, _STRONG)
        too_long = (too_long & (lengths > 2 * self._least)) | broken
        self._short = np.where(too_short, lengths, self._short)
        self._long = np.where(too_long, lengths, self._long)
        is_open = self._long > _BRACKETED * self._short
        needs_probe = (too_short & (is_open | ~self._is_above_noise)) | (too_long & is_open)
        return (needs_probe & (self._retreat == 0)) | has_bent | broken

    def _bends(self, lengths: Array, strength: Array) -> Array:
        """Where the slope is truly near zero, a longer step only adds curvature to the quotient."""
        growth = lengths / self._lengths
        in_proportion = growth * (self._strength + self._noise_floor)
        return (self._strength > 0) & (growth > _CLEARLY) & (strength > _CLEARLY * in_proportion)

    def _follow_growth(self, lengths: Array, slopes: Array) -> None:
        """While the response keeps in proportion, a longer step is no blind guess."""
        kept_up = (slopes > _KEPT_UP * self._slopes) & (self._slopes > 0)
        self._is_linear = np.where(lengths > _CLEARLY * self._lengths, kept_up, self._is_linear)
        is_new = (slopes > 0) & (self._slopes == 0) & (lengths > self._lengths)
        # The wider the range over which it has kept up, the farther it is trusted.
        trusted = np.minimum((lengths / self._lengths) ** 2, _BLIND_GROWTH)
        growth = np.where(self._is_linear, trusted, _FIRST_GROWTH * is_new)
        self.longest = np.maximum(self.longest, np.minimum(growth * lengths, self._extents.room))
        self._lengths, self._slopes = lengths, slopes

    def proposal(self, steps: Array, attempt: int) -> Array:
        lengths, broken, short, long = self._lengths, self._broken, self._short, self._long
        toward_usual = np.sqrt(lengths * self._natural * self._extents.units)
        blind = np.maximum(_BLIND_GROWTH * lengths, toward_usual)
        wanted = np.where(
            self._is_above_noise, lengths * np.sqrt(self._weak) / self._strength, blind
        )
        wanted = np.where(broken, _SHORTENING * lengths, wanted)
        wanted = np.clip(wanted, self._least * ~broken, self.longest)
        wanted = np.where((wanted <= short) | (wanted >= long), np.sqrt(short * long), wanted)
        wanted = np.where((long > _BRACKETED * short) | broken, wanted, long)
        wanted = np.copysign(np.where((self._retreat > 0) & ~broken, self._retreat, wanted), steps)
        # Where `fun` is undefined on one side, try the other before a shorter step.
        return np.where(broken, -(wanted if attempt % 2 else steps), wanted)

    def weak_signals(self, signals: Array) -> Array:
        """Return the signals that would have been just too weak in the last round."""
        return np.where(signals < np.inf, signals * self._weak / self._strength, 0.0)

    @property
    def may_have_jumped(self) -> Array:
        """Which variables had a silent step that, by the present slope, should have been heard."""
        share = self._strength * self._natural * self._unresponsive / self._lengths
        return (share > self._lost) & ~self._broken

    @property
    def seems_coarse(self) -> Array:
        """Which of those now have a step long enough to show that rounding was the cause."""
        return self.may_have_jumped & (self._lengths > _FAR_LONGER * self._unresponsive)

    @property
    def served(self) -> Array:
        """Which variables did well with a step longer than their own size calls for."""
        return (self._lengths > 2 * self._least) & (self._strength >= self._weak)

    @property
    def has_no_effect(self) -> Array:
        """Which quotients span so long a step, for so little change, that they are no slope."""
        is_longest = (self._lengths > 0.5 * self.longest) & (self._retreat == 0)
        return is_longest & (self._strength < self._weak) & ~self._is_linear & ~self._broken


def broken_columns(found: Quotients) -> Array:
    """A quotient whose square overflows is as useless as one that is not finite."""
    if not isinstance(found.jacobian, np.ndarray) and np.abs(found.jacobian.data).sum() < HUGE:
        return np.isnan(found.signals)
    return np.isnan(found.signals) | ~np.isfinite(found.jacobian.sum(axis=0) ** 2)


def _magnitudes(jacobian: Matrix, sizes: Array, f: Array) -> Array:
    """Return for each column the size of the terms in the residuals that it changes."""
    terms = np.abs(f) + np.nan_to_num(row_sizes(jacobian, sizes), posinf=0.0)
    if isinstance(jacobian, np.ndarray):
        return np.sqrt((jacobian != 0).T @ terms**2)
    squares = (terms * terms).repeat(np.diff(jacobian.indptr))
    return np.sqrt(np.bincount(jacobian.indices, squares, jacobian.shape[1]))
