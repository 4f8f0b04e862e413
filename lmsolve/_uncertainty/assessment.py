"""Work out the uncertainty of a fit that has converged."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_system import cholesky
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._residuals.losses import RobustLoss
from lmsolve._residuals.residual_function import ResidualFunction
from lmsolve._residuals.step_ladder import RUNG
from lmsolve._types import EPS, Array, sizes_or_one
from lmsolve._uncertainty.covariance import LEAST_MISFIT, NOTICED, Uncertainty, uncertainty
from lmsolve._uncertainty.refined_jacobian import (
    Slopes,
    exact_slopes,
    first_steps,
    longest_steps,
    refined_slopes,
)
from lmsolve._uncertainty.sandwich import sandwich

_OF_TERMS = 1e-4  # Terms may cancel, so the model is taken to be only this share of them.
_LEAST_ULPS = 30  # A first step leaves the ladder room to go down.


class Assessment(NamedTuple):
    jacobian: Array
    steps: Array  # Changes of the parameters that are well above rounding, and still linear.
    uncertainty: Uncertainty
    misfit: float  # The norm of the residuals.


def assess(
    function: ResidualFunction | None,
    data_norm: float,
    region: Region,
    start: Array,
    result: OptimizeResult,
    loss: RobustLoss | None,
    diff_step: Array | None,
) -> Assessment:
    """Without `function`, the result's Jacobian is exact. `data_norm` is 0 if it is not known."""
    x, m = result.x, len(result.fun)
    # A start of zero says nothing about a parameter's size.
    sizes = np.maximum(np.abs(x), sizes_or_one(start))
    with np.errstate(all="ignore"):
        jacobian = as_dense(result.jac)
        misfit = max(np.sqrt(2 * result.cost), LEAST_MISFIT * data_norm)
        magnitude = data_norm + misfit
        if not data_norm:  # The model holds the data, so only its terms tell its size.
            magnitude = max(misfit, _OF_TERMS * float(np.linalg.norm(jacobian * x)))
        if function is None:
            slopes = exact_slopes(
                jacobian, first_steps(column_norms(jacobian), magnitude, sizes, EPS)
            )
        else:
            slopes = _difference_slopes(function, region, result, magnitude, sizes, loss, diff_step)
        noticed = max(misfit, NOTICED * magnitude) / np.sqrt(m)
        resolution = noticed / np.linalg.norm(slopes.jacobian, axis=0)
        resolution = np.where(resolution > 0, np.minimum(resolution, sizes), sizes)
        found = uncertainty(region, x, slopes, result.grad, misfit, resolution)
    return Assessment(slopes.jacobian, slopes.steps, found, misfit)


def with_noise(
    assessment: Assessment, f: Array, loss: RobustLoss | None, is_noise_known: bool
) -> tuple[Uncertainty, int, float]:
    """Return the uncertainty, the degrees of freedom, and the variance of a residual."""
    jacobian, _, found, misfit = assessment
    dof = len(f) - found.factor.shape[1]
    variance = 1.0 if is_noise_known else float(misfit**2 / dof) if dof else np.inf
    if loss is not None and dof > 0:  # The Jacobian has the rows that the loss weighs.
        along = jacobian / loss.scipy_row_weights(f)[:, None] @ found.factor
        scatter = sandwich(along, np.eye(along.shape[1]), f, loss, np.array(dof))
        if variance and scatter.size and (root := cholesky(scatter / variance)) is not None:
            found = found._replace(factor=found.factor @ np.triu(root).T)
    return found, dof, variance


def _difference_slopes(
    function: ResidualFunction,
    region: Region,
    result: OptimizeResult,
    magnitude: float,
    sizes: Array,
    loss: RobustLoss | None,
    diff_step: Array | None,
) -> Slopes:
    x, jacobian = result.x, as_dense(result.jac)
    f = function(x)[0]  # This also reveals the model's precision.
    steps = first_steps(column_norms(jacobian), magnitude, sizes, function.precision)
    steps = np.maximum(steps, _LEAST_ULPS * function.precision * np.abs(x))
    if diff_step is not None:
        steps = np.maximum(steps, RUNG * np.abs(diff_step * x))
    weights = np.ones(len(f)) if loss is None else loss.scipy_row_weights(f)
    rough = exact_slopes(jacobian, steps)
    rounding, longest = function.precision * magnitude, longest_steps(jacobian, magnitude, sizes)
    return refined_slopes(function.at_each, region, x, f, rough, longest, weights, rounding)
