"""A Jacobian that is good enough to invert, with a measure of its error.

The solver's forward differences find the minimum, but inversion magnifies their error, and nothing
says how large it is. Here three-point differences are taken at ever shorter steps, and each column
comes from where two successive steps agree best.
"""

from typing import NamedTuple

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._residuals.function import ResidualFunction
from lmsolve._residuals.probes import AxisProber, StencilProber
from lmsolve._types import EPS, Array

SHRINK = 4.3  # No power of two, which would repeat the same rounding errors.
_MOST_ROUNDS = 8
_AGREED, _WILD = 1e-8, 1e-2
_FORWARD_ERROR = 1e-6


class Slopes(NamedTuple):
    jacobian: Array
    noise: Array  # The norm of each column's error.
    steps: Array  # Changes of the parameters that are well above rounding, and still linear.


def first_steps(jacobian: Array, magnitude: float, sizes: Array, precision: float) -> Array:
    """Return steps that move a model of norm `magnitude` by the share that suits three points."""
    wanted = precision ** (1 / 3) * magnitude / np.linalg.norm(jacobian, axis=0)
    return np.where(wanted > 0, np.minimum(wanted, 0.01 * sizes), 0.01 * sizes)


def exact_slopes(jacobian: Array, steps: Array) -> Slopes:
    return Slopes(jacobian, 10 * EPS * np.linalg.norm(jacobian, axis=0), steps)


def refined_slopes(
    function: ResidualFunction,
    region: Region,
    x: Array,
    f: Array,
    rough: Slopes,
    row_weights: Array,
    rounding: float,
) -> Slopes:
    """Improve on `rough`, whose columns stay where the model is undefined at the new probes."""
    prober = (AxisProber if region.is_box else StencilProber)(function, region)
    unsettled = np.ones(len(x), dtype=bool)

    def differences(steps: Array) -> Array:
        return row_weights[:, None] * prober(x, f, steps, "3-point", None, unsettled).jacobian

    jacobian, best_steps, least = rough.jacobian.copy(), rough.steps.copy(), np.full(len(x), np.inf)
    steps, coarse = rough.steps, differences(rough.steps)
    for attempt in range(_MOST_ROUNDS):
        # Under equalities, columns are comparable only if all the steps shrink alike.
        fine = differences(steps / SHRINK)
        error = np.linalg.norm(fine - coarse, axis=0) / np.linalg.norm(coarse, axis=0)
        if attempt == 0:
            error[~(fine.any(axis=0) | coarse.any(axis=0))] = 0.0
        better = unsettled & (error < least)
        jacobian[:, better], best_steps[better] = coarse[:, better], steps[better]
        least[better] = error[better]
        unsettled &= (least > _AGREED) & (better | (least > _WILD))
        if not unsettled.any():
            break
        steps, coarse = steps / SHRINK, fine
    least[least == np.inf] = _FORWARD_ERROR
    noise = np.maximum(least * np.linalg.norm(jacobian, axis=0), rounding / best_steps)
    return Slopes(jacobian, noise, best_steps)
