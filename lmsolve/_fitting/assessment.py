"""Work out the uncertainty of a fit that has converged."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._fitting.covariance import LEAST_MISFIT, NOTICED, Uncertainty, uncertainty
from lmsolve._fitting.fit_data import Residuals
from lmsolve._fitting.refined_jacobian import (
    Slopes,
    exact_slopes,
    first_steps,
    longest_steps,
    refined_slopes,
)
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._residuals.residual_function import ResidualFunction
from lmsolve._residuals.step_ladder import RUNG
from lmsolve._solve.arguments import robust_loss
from lmsolve._types import EPS, Array, sizes_or_one

_OF_TERMS = 1e-4  # Terms may cancel, so the model is taken to be only this share of them.
_LEAST_ULPS = 30  # A first step leaves the ladder room to go down.


def assess(
    residuals: Residuals,
    jac: Any,
    region: Region,
    start: Array,
    result: OptimizeResult,
    settings: dict[str, Any],
) -> tuple[Slopes, Uncertainty, float]:
    """Return the Jacobian to invert, the uncertainty, and the norm of the residuals."""
    data = residuals.data
    function = ResidualFunction(residuals, False, None)
    x, m = result.x, len(result.fun)
    # A start of zero says nothing about a parameter's size.
    sizes = np.maximum(np.abs(x), sizes_or_one(start))
    with np.errstate(all="ignore"):
        jacobian = as_dense(result.jac)
        scale = float(np.linalg.norm(data.weighted_y))
        misfit = max(np.sqrt(2 * result.cost), LEAST_MISFIT * scale)
        magnitude = scale + misfit
        if not scale:  # The model holds the data, so only its terms tell its size.
            magnitude = max(misfit, _OF_TERMS * float(np.linalg.norm(jacobian * x)))
        if callable(jac) or jac == "cs":
            slopes = exact_slopes(
                jacobian, first_steps(column_norms(jacobian), magnitude, sizes, EPS)
            )
        else:
            slopes = _difference_slopes(function, region, result, magnitude, sizes, settings)
        noticed = max(misfit, NOTICED * magnitude) / np.sqrt(m)
        resolution = noticed / np.linalg.norm(slopes.jacobian, axis=0)
        resolution = np.where(resolution > 0, np.minimum(resolution, sizes), sizes)
        found = uncertainty(region, x, slopes, result.grad, misfit, resolution)
    return slopes, found, misfit


def _difference_slopes(
    function: ResidualFunction,
    region: Region,
    result: OptimizeResult,
    magnitude: float,
    sizes: Array,
    settings: dict[str, Any],
) -> Slopes:
    x, jacobian = result.x, as_dense(result.jac)
    f = function(x)[0]  # This also reveals the model's precision.
    steps = first_steps(column_norms(jacobian), magnitude, sizes, function.precision)
    steps = np.maximum(steps, _LEAST_ULPS * function.precision * np.abs(x))
    if (diff_step := settings.get("diff_step")) is not None:
        steps = np.maximum(steps, RUNG * np.abs(diff_step * x))
    loss = robust_loss(settings.get("loss", "linear"), settings.get("f_scale", 1.0))
    weights = np.ones(len(f)) if loss is None else loss.scipy_row_weights(f)
    rough = exact_slopes(jacobian, steps)
    rounding, longest = function.precision * magnitude, longest_steps(jacobian, magnitude, sizes)
    return refined_slopes(function, region, x, f, rough, longest, weights, rounding)
