"""A Jacobian that is good enough to invert, with a measure of its error.

The solver's forward differences find the minimum, but inversion magnifies their error, and nothing
says how large it is. Here three-point differences are taken on a ladder of steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from lmsolve._geometry.region import Region
from lmsolve._residuals.probers import AtEach, prober_for
from lmsolve._residuals.step_ladder import NO_SLOPE, BestSteps, best_steps
from lmsolve._residuals.variable_extents import Extents
from lmsolve._types import EPS, Array

_FIRST_STEP = 0.01  # At most, as a share of each parameter's size.
_LONGEST_STEP = 0.2  # As a share of the parameter, or for one near zero, of the model.
_MOST_STRETCH = 1e3  # Of a parameter's size, by that second measure.
_AGREED = 1e-8  # An error that no well-conditioned fit would notice.
_OF_LEAST_SIGNAL = 1e-5  # In an ill-conditioned one: the error, over the least singular value.
_FORWARD_ERROR = 1e-6
_SLOPE_ROUNDING = 10 * EPS


class Slopes(NamedTuple):
    jacobian: Array
    noise: Array  # The norm of each column's error.
    steps: Array  # Changes of the parameters that are well above rounding, and still linear.


def first_steps(norms: Array, magnitude: float, sizes: Array, precision: float) -> Array:
    """Return steps that move a model of norm `magnitude` by the share that suits three points."""
    wanted = precision ** (1 / 3) * magnitude / norms
    return np.where(wanted > 0, np.minimum(wanted, _FIRST_STEP * sizes), _FIRST_STEP * sizes)


def longest_steps(jacobian: Array, magnitude: float, sizes: Array) -> Array:
    norms = np.linalg.norm(jacobian, axis=0)
    by_effect = np.where(norms > 0, np.minimum(magnitude / norms, _MOST_STRETCH * sizes), 0.0)
    return _LONGEST_STEP * np.maximum(sizes, by_effect)


def exact_slopes(jacobian: Array, steps: Array) -> Slopes:
    return Slopes(jacobian, _SLOPE_ROUNDING * np.linalg.norm(jacobian, axis=0), steps)


def refined_slopes(
    at_each: AtEach,
    region: Region,
    x: Array,
    f: Array,
    rough: Slopes,
    longest: Array,
    row_weights: Array,
    rounding: float,
) -> Slopes:
    """Improve on `rough`, whose columns stay where the model is undefined at the new probes."""
    prober = prober_for(at_each, region)

    def quotients(steps: Array, columns: Array) -> Array:
        try:
            return row_weights[:, None] * prober(x, f, steps, "3-point", None, columns).jacobian
        except Exception:  # The fit is made, and no probe may lose it.
            return np.full(rough.jacobian.shape, np.nan)

    every = np.ones(len(x), dtype=bool)
    longest = np.minimum(longest, Extents(region.polyhedron).longest_step)
    steps = np.minimum(rough.steps, longest)
    start = BestSteps(quotients(steps, every), steps, np.full(len(x), np.inf))
    enough = min(_AGREED, _OF_LEAST_SIGNAL * _least_singular_value(rough.jacobian))
    best = best_steps(quotients, x, start, every, longest, max(enough, _SLOPE_ROUNDING))
    # Where the solver found no slope, quotients that never agree are those of a jump.
    is_kept = (best.errors == np.inf) | ((best.errors > NO_SLOPE) & ~rough.jacobian.any(axis=0))
    jacobian = np.where(is_kept, rough.jacobian, best.jacobian)
    errors = np.where(is_kept, _FORWARD_ERROR, np.maximum(best.errors, _SLOPE_ROUNDING))
    noise = np.maximum(errors * np.linalg.norm(jacobian, axis=0), rounding / best.steps)
    return Slopes(jacobian, noise, best.steps)


def _least_singular_value(jacobian: Array) -> float:
    norms = np.linalg.norm(jacobian, axis=0)
    if not norms.any():
        return 1.0
    return float(svdvals(jacobian[:, norms > 0] / norms[norms > 0]).min(initial=1.0))
