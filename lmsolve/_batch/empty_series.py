"""Tell a series of noise alone from one whose signal the fit has missed.

The single solver's remedies are dear, and can find nothing in the first kind.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from lmsolve._batch.stacks import dots
from lmsolve._types import Array

_CONFIDENCE, _FITTED = 0.9999, 3  # Of the test that so many parameters beat a constant.
_MOST_CORRELATION = 3.5  # Of neighbouring points, in standard errors.
_MOST_OUTLIER = 5.0  # In standard deviations. A narrow peak has no neighbours.
_LEAST_SERIES = 10
_MOST_VARIANCE = 2.0  # Times the typical one, which the fitted parameters have made too small.
_LEEWAY, _MOST_LEEWAY = 15.0, 0.5  # A fit may be worse than a constant, by that many points' share.


def typical_variance(costs: Array, counts: Array) -> float:
    """Return the noise of a block's series, or 0 if they are too few to tell it."""
    variances = (2 * costs / np.maximum(counts - 1, 1))[np.isfinite(costs)]
    return float(np.median(variances)) if len(variances) >= _LEAST_SERIES else 0.0


def holds_noise_alone(
    scatter: Array, counts: Array, flat_costs: Array, costs: Array, variance: float
) -> Array:
    """`scatter` is about the best constant, whose costs are `flat_costs`."""
    squares, dof = dots(scatter, scatter), np.maximum(counts - _FITTED, 1)
    is_white = dots(scatter[:, 1:], scatter[:, :-1]) <= _MOST_CORRELATION * squares / counts**0.5
    has_no_peak = (scatter**2).max(axis=1) <= _MOST_OUTLIER**2 * squares / counts
    most_gain = fdtri(_FITTED, dof, _CONFIDENCE) * _FITTED * costs / dof
    most_loss = np.minimum(_LEEWAY / counts, _MOST_LEEWAY) * flat_costs
    gain = flat_costs - costs
    # A few points look white whatever they hold, so the other series must vouch for the noise.
    is_quiet = 2 * flat_costs < _MOST_VARIANCE * variance * chdtri(counts - 1, 1 - _CONFIDENCE)
    return is_quiet & is_white & has_no_peak & (gain <= most_gain) & (-gain <= most_loss)
