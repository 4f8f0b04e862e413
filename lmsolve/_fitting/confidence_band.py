"""The standard error of the fitted curve, by differences between points of the set.

The points are chosen once, at the fit, so that a `Fit` needs no constraints to draw a band.
"""

from collections.abc import Callable

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._types import EPS, Array

_FRACTIONS = (1.0, 0.03, 0.001)  # Of a probe's full length.
_STRAIGHT = 1e-3  # The share by which the set may bend a probe.
_LEAKAGE = 1e-4  # The share of a seen direction's change that an unseen one has by its errors.
_CURVE_ROUNDING = 1e3 * EPS
_LEAST_DISPERSION = 1e-6  # Beside Poisson's own variance, where the mean is known exactly.


def band_probes(
    region: Region, x: Array, factor: Array, unseen: Array, steps: Array
) -> tuple[Array, Array]:
    """Return a pair of points for each column of `factor` and `unseen`, and a weight for each pair.

    The weight stretches the pair's difference to that column of `factor`; it is inf for `unseen`.
    """
    pairs, weights = [], []
    for direction in np.hstack([factor, unseen]).T:
        stretch = np.abs(direction / steps).max()
        unit = direction / steps / stretch
        # A constraint that is near, though not active, bends a long probe.
        for fraction in _FRACTIONS:
            pair = [region.project(x + side * fraction * unit * steps).x for side in (1, -1)]
            move = (pair[0] - pair[1]) / steps
            if np.abs(move - 2 * fraction * unit).max() <= _STRAIGHT * fraction:
                break
        pairs.append(pair)
        weights.append(stretch * (unit @ unit) / (move @ unit))
    weights[factor.shape[1] :] = [np.inf] * unseen.shape[1]
    return np.reshape(pairs, (-1, 2, len(x))), np.array(weights)


def curve_error(
    curve: Callable[[Array], Array], values: Array, pairs: Array, weights: Array
) -> Array:
    """Return the error of each of `values`, for unit errors in the weighted data."""
    if not len(pairs):  # Constraints hold every parameter, which is not to know the curve exactly.
        return np.full(values.shape, np.nan)
    changes = np.abs([curve(ahead) - curve(behind) for ahead, behind in pairs])
    is_seen = weights < np.inf
    error = np.sqrt(np.tensordot(weights[is_seen] ** 2, changes[is_seen] ** 2, axes=1))
    noise = _LEAKAGE * changes[is_seen].max(initial=0.0) + _CURVE_ROUNDING * np.abs(values)
    return np.where(changes[~is_seen].max(axis=0, initial=0.0) > noise, np.inf, error)


def count_band(means: Array, errors: Array, tails: float) -> tuple[Array, Array]:
    """Return the counts between which a new one falls, but for the probability `tails`.

    A Poisson count whose mean has a gamma distribution has a negative binomial one.
    """
    from scipy.stats import nbinom  # Kept out of `import lmsolve`.

    with np.errstate(all="ignore"):
        extra = np.fmax(errors**2 / means, _LEAST_DISPERSION)
        ends = (nbinom.ppf(q, means / extra, 1 / (1 + extra)) for q in (tails / 2, 1 - tails / 2))
        lower, upper = (np.where(means == 0, 0.0, end) for end in ends)
    return np.where(errors == np.inf, 0.0, lower), np.where(errors == np.inf, np.inf, upper)
