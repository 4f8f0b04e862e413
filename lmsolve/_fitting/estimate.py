"""Run a fit from SciPy's arguments, and work out its uncertainty."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from lmsolve._errors import StartError, TooFewPoints
from lmsolve._fitting.fit_data import Data, Residuals
from lmsolve._fitting.noise_models import NoiseResiduals, minimised, residuals_and_jacobian
from lmsolve._fitting.parameters import parameter_names, start_and_bounds
from lmsolve._fitting.small_fit import NOT_TRIED, SmallFit, small_fit, suits_small_loop
from lmsolve._geometry.region import Region
from lmsolve._minimiser.small_model import SmallBox
from lmsolve._residuals.residual_function import ResidualFunction
from lmsolve._sets.names import with_positions
from lmsolve._sets.polyhedral import Box, NonNegative
from lmsolve._solve.arguments import positive_per_variable, relative_steps, robust_loss
from lmsolve._solve.compile_constraints import compile_constraints
from lmsolve._solve.method_options import bounds_for
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._types import EPS, Array, norm
from lmsolve._uncertainty.assessment import assess, with_noise
from lmsolve._uncertainty.covariance import Uncertainty

_MEANS = (
    "With `noise='poisson'`, that is also so where `f` is negative, or zero under a positive count."
)
_EMPTY_BINS = " If the model nears zero in an empty bin, give bounds that keep it positive."


class FitProblem(NamedTuple):
    """All of a fit but its model and its start."""

    data: Data
    jac: Any
    is_transposed: bool
    box: tuple[Array, Array]
    method: str
    constraints: Any
    settings: dict[str, Any]


class Estimate(NamedTuple):
    problem: FitProblem
    result: OptimizeResult
    region: Region
    jacobian: Array
    steps: Array  # Changes of the parameters that are well above rounding, and still linear.
    uncertainty: Uncertainty
    dof: int
    variance: float  # Of a weighted residual; inf if there is nothing to estimate it from.
    x_fitted: Any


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
    problem, start = _checked(f, data, p0, bounds, method, jac, constraints, keywords)
    constraints, settings = problem.constraints, problem.settings
    residuals, slopes = residuals_and_jacobian(f, data, jac, problem.is_transposed)
    small, inner_box = NOT_TRIED, bounds_for(method, constraints, problem.box, start)
    # The small loop goes first where it can, and then brings its own assessment.
    region = (
        compile_constraints(constraints, start, inner_box) if _are_bounds(constraints) else None
    )
    if (
        region is not None
        and isinstance(residuals, Residuals)
        and suits_small_loop(method, slopes, settings, data.y.size, len(start))
    ):
        limits = SmallBox(region.polyhedron.lb, region.polyhedron.ub)
        small = small_fit(residuals, slopes, start, limits, settings)
    result = small.result or _by_main_loop(problem, residuals, slopes, start, small)
    region = region or compile_constraints(constraints, result.x, inner_box)
    loss = robust_loss(settings.get("loss", "linear"), settings.get("f_scale", 1.0))
    x_fitted, ordinary = None, result
    if isinstance(residuals, NoiseResiduals):
        # The covariance is that of an ordinary fit with the same linearisation.
        noisy = residuals
        with np.errstate(all="ignore"):
            residuals, ordinary = noisy.equivalent(result)
        x_fitted = None if data.sigma_x is None else residuals.data.x
        slopes = slopes if callable(slopes) else "3-point"
        if noisy.empty_bins:
            noisy.without_offset(result)
    if small.assessment is None:
        is_exact = callable(slopes) or slopes == "cs"
        function = None if is_exact else ResidualFunction(residuals, False, None)
        data_norm, diff_step = norm(residuals.data.weighted_y), settings.get("diff_step")
        assessment = assess(function, data_norm, region, start, ordinary, loss, diff_step)
    else:
        assessment = small.assessment
    found, dof, variance = with_noise(
        assessment, result.fun, loss, absolute_sigma or data.is_counts
    )
    return Estimate(problem, result, region, *assessment[:2], found, dof, variance, x_fitted)


def _checked(
    f: Callable[..., Any],
    data: Data,
    p0: Any,
    bounds: Any,
    method: str | None,
    jac: Any,
    constraints: Any,
    keywords: dict[str, Any],
) -> tuple[FitProblem, Array]:
    """Return the problem and its start."""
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
        raise TooFewPoints(
            f"The number of func parameters={n} must not exceed the number of data "
            f"points={data.y.size}; add data or constraints."
        )
    settings = _solver_arguments(keywords, n)
    problem = FitProblem(
        data, jac, bool(keywords.get("col_deriv")), box, method or "lm", constraints, settings
    )
    return problem, start


def _by_main_loop(
    problem: FitProblem,
    residuals: Residuals | NoiseResiduals,
    jac: Any,
    start: Array,
    tried: SmallFit,
) -> OptimizeResult:
    def solve(x: Array, max_nfev: Any) -> OptimizeResult:
        settings = problem.settings | {"max_nfev": max_nfev}
        return solve_constrained(
            residuals,
            x,
            jac,
            problem.box,
            problem.method,
            constraints=problem.constraints,
            **settings,
        )

    budget = problem.settings.get("max_nfev")
    left = budget - tried.nfev if budget and tried.nfev else budget
    try:
        result = minimised(residuals, solve, start, left)
    except StartError as error:
        if problem.data.is_counts:
            raise StartError(f"{error} {_MEANS}") from None
        raise
    result.nfev += tried.nfev
    result.njev += tried.njev
    if not result.success:
        has_empty_bins = isinstance(residuals, NoiseResiduals) and residuals.empty_bins > 0
        failure = RuntimeError(
            f"Optimal parameters not found: {result.message} The best so far: {result.x}."
            + _EMPTY_BINS * has_empty_bins
        )
        vars(failure)["solver_status"] = result.status  # For `fit_many`, which goes on.
        raise failure
    return result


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
