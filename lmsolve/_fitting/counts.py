"""Poisson's likelihood as least squares: residuals whose squares add up to the deviance."""

import numpy as np

from lmsolve._types import TINY, Array

# An empty bin has the residual ``sqrt(2 * (mean + offset))``. The offset adds a constant to the
# cost, and keeps the slope finite where the mean vanishes.
ZERO_OFFSET = 0.01
_NEAR_COUNT = 1e-6  # Within this share of a count, a residual's slope is taken at its limit.
_LEAST_VARIANCE = 1e-12  # Of the greatest mean.
_FIRST_WEIGHT, _STIFFENING, _MOST_WEIGHT = 100.0, 5.0, 3e4  # Of the wall.
_CLEARANCE = 2e-8  # The mean at which the wall holds a bin.


def deviance_residuals(means: Array, counts: Array, offset: float, least: float = 0.0) -> Array:
    """They are not finite where a mean is below `least`, or not above zero under a count."""
    with np.errstate(all="ignore"):
        ratio = means / counts
        residuals = np.copysign(np.sqrt(2 * counts * np.abs(ratio - 1 - np.log(ratio))), ratio - 1)
        if np.count_nonzero(is_empty := counts == 0):
            left = means[is_empty]
            residuals[is_empty] = np.where(left >= least, np.sqrt(2 * (left + offset)), np.nan)
    return residuals


def deviance_slopes(means: Array, counts: Array, residuals: Array) -> Array:
    """Return the slope of each residual in its mean."""
    with np.errstate(all="ignore"):
        share = cost_slopes(means, counts)
        slopes = np.where(np.abs(share) > _NEAR_COUNT, share / residuals, 1 / np.sqrt(means))
    return np.where(slopes == np.inf, 0.0, slopes)


def cost_slopes(means: Array, counts: Array) -> Array:
    return 1 - counts / np.maximum(means, TINY)


def variances(means: Array) -> Array:
    """Return the variances in Fisher's information, with a series along the last axis."""
    greatest = np.fmax.reduce(means, axis=-1, keepdims=True)
    return np.maximum(means, _LEAST_VARIANCE * np.maximum(greatest, _LEAST_VARIANCE))


class Wall:
    """An augmented Lagrangian that keeps the means of empty bins from falling below zero.

    That is a limit which no constraint declares, and a descent stalls when it meets it.
    """

    offset = 1.0  # It lets the means pass zero on the way.

    def __init__(self, empty_bins: int) -> None:
        self._shifts, self._weight = np.zeros(empty_bins), _FIRST_WEIGHT

    def residuals(self, means: Array) -> Array:
        return self._weight * np.maximum(self._shifts - means, 0.0)

    def slopes(self, means: Array) -> Array:
        return -self._weight * (means < self._shifts)

    def update(self, means: Array) -> bool:
        """Take the means at a minimum, and return whether that is the likelihood's own."""
        is_held, weight = means < self._shifts, self._weight
        multipliers = weight * self.residuals(means)
        # Bins in a flat tail have nearly one limit, and only a stiff wall tells which holds.
        self._weight = min(_STIFFENING * weight, _MOST_WEIGHT)
        self._shifts = is_held * _CLEARANCE + multipliers / self._weight**2
        excess = multipliers @ (means - 2 * _CLEARANCE)
        return bool((means >= 0).all() and excess <= 0)
