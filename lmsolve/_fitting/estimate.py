"""Run a fit from SciPy's arguments, and work out its uncertainty."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from lmsolve._fitting.assessment import assess
from lmsolve._fitting.covariance import Uncertainty
from lmsolve._fitting.fit_data import Data, ResidualJacobian, Residuals
from lmsolve._fitting.parameters import parameter_names, start_and_bounds
from lmsolve._fitting.sandwich import sandwich
from lmsolve._fitting.small_fit import SmallFit, small_fit, suits_small_loop
from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_system import cholesky
from lmsolve._minimiser.small_model import SmallBox
from lmsolve._residuals.losses import RobustLoss
from lmsolve._sets.names import with_positions
from lmsolve._sets.polyhedral import Box, NonNegative
from lmsolve._solve.arguments import positive_per_variable, relative_steps, robust_loss
from lmsolve._solve.compile_constraints import compile_constraints
from lmsolve._solve.method_options import bounds_for
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._types import EPS, Array


class Estimate(NamedTuple):
    result: OptimizeResult
    region: Region
    jacobian: Array
    steps: Array  # Changes of the parameters that are well above rounding, and still linear.
    uncertainty: Uncertainty
    dof: int
    variance: float  # Of a weighted residual; inf if there is nothing to estimate it from.


def estimate(
    f: Callable[..., Any],
    data: Data,
    p0: Any,
    absolute_sigma: bool,
    bounds: Any,
    method: str | None,
    jac: Any,
    constraints: Any,
    keywords: dict[str, Any],
) -> Estimate:
    if not callable(f):
        raise TypeError(f"`f` must be a function of xdata and the parameters, not {f!r}.")
    if jac is True:
        raise ValueError("`jac` must be a function of xdata and the parameters, not True.")
    if isinstance(jac, str) and jac == "cs" and data.packing and data.packing.is_complex:
        raise ValueError("`jac='cs'` needs real data, not complex `ydata`; use '3-point'.")
    start, lb, ub = start_and_bounds(f, p0, bounds)
    n, box = len(start), (lb, ub)
    if constraints is not None:
        constraints = with_positions(constraints, parameter_names(f, n))
    is_short = 1 < data.y.size < n and method in (None, "lm")
    if is_short and constraints is None and np.isinf(box).all():
        raise TypeError(
            f"The number of func parameters={n} must not exceed the number of data "
            f"points={data.y.size}; add data or constraints."
        )
    settings = _solver_arguments(keywords, n)
    if callable(jac):
        jac = ResidualJacobian(jac, data, bool(keywords.get("col_deriv")))
    residuals, jac = Residuals(f, data), "2-point" if jac is None else jac
    small, inner_box = SmallFit(0, 0), bounds_for(method, constraints, box, start)
    if _are_bounds(constraints) and suits_small_loop(method, jac, settings, data.y.size, n):
        region = compile_constraints(constraints, start, inner_box)
        limits = SmallBox(region.polyhedron.lb, region.polyhedron.ub)
        small = small_fit(residuals, jac, start, limits, settings)
    if (result := small.result) is None:
        if small.nfev and settings.get("max_nfev"):
            settings["max_nfev"] -= small.nfev
        result = solve_constrained(
            residuals, start, jac, box, method or "lm", constraints=constraints, **settings
        )
        result.nfev += small.nfev
        result.njev += small.njev
        if not result.success:
            error = RuntimeError(f"Optimal parameters not found: {result.message}")
            vars(error)["solver_status"] = result.status  # For `fit_many`, which goes on.
            raise error
        region = compile_constraints(constraints, result.x, inner_box)
    if small.assessment is None:
        slopes, found, misfit = assess(residuals, jac, region, start, result, settings)
        jacobian, steps = slopes.jacobian, slopes.steps
    else:
        (found, steps), jacobian, misfit = small.assessment, result.jac, math.sqrt(2 * result.cost)
    dof = len(result.fun) - found.factor.shape[1]
    variance = 1.0 if absolute_sigma else misfit**2 / dof if dof else np.inf
    loss = robust_loss(settings.get("loss", "linear"), settings.get("f_scale", 1.0))
    if loss is not None and dof > 0:
        found = _under_robust_loss(found, jacobian, result.fun, loss, dof, variance)
    return Estimate(result, region, jacobian, steps, found, dof, float(variance))


def _under_robust_loss(
    found: Uncertainty, jacobian: Array, f: Array, loss: RobustLoss, dof: int, variance: float
) -> Uncertainty:
    """`jacobian` has the rows that the loss weighs, as the solver reports it."""
    along = jacobian / loss.scipy_row_weights(f)[:, None] @ found.factor
    scatter = sandwich(along, np.eye(along.shape[1]), f, loss, np.array(dof))
    root = cholesky(scatter / variance) if variance and scatter.size else None
    return found if root is None else found._replace(factor=found.factor @ np.triu(root).T)


def _are_bounds(constraints: Any) -> bool:
    if isinstance(constraints, list):
        return all(map(_are_bounds, constraints))
    return constraints is None or isinstance(constraints, (Box, NonNegative, Bounds))


def _solver_arguments(keywords: dict[str, Any], n: int) -> dict[str, Any]:
    """Translate the keywords of `leastsq`, which SciPy's `curve_fit` takes too."""
    if not keywords:
        return {}
    for name in ("args", "kwargs"):
        if name in keywords and (name == "args" or keywords[name]):
            raise ValueError(
                f"'{name}' is not a supported keyword argument; bind the extra arguments of `f` "
                "with `functools.partial`."
            )
    settings = {key: keywords[key] for key in keywords.keys() - {"col_deriv", "factor"}}
    if maxfev := settings.pop("maxfev", None):
        settings["max_nfev"] = settings.get("max_nfev") or maxfev
    if epsfcn := settings.pop("epsfcn", None):
        settings.setdefault("diff_step", max(epsfcn, EPS) ** 0.5)
    if (diag := settings.pop("diag", None)) is not None:
        settings.setdefault("x_scale", 1 / positive_per_variable(diag, "diag", n))
    if settings.get("diff_step") is not None:
        settings["diff_step"] = relative_steps(settings["diff_step"], n)
    for name in settings.keys() & {"ftol", "xtol", "gtol"}:
        # `leastsq` takes any small tolerance, and 0 too, to mean as tight as can be.
        if isinstance(settings[name], Real) and 0 <= settings[name] < EPS:
            settings[name] = EPS
    return settings
