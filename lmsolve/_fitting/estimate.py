"""Run a fit from SciPy's arguments, and work out its uncertainty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._checks import real_vector
from lmsolve._fitting.assessment import assess
from lmsolve._fitting.covariance import Uncertainty
from lmsolve._fitting.data import Data, ResidualJacobian, Residuals, parameter_names
from lmsolve._fitting.slopes import Slopes
from lmsolve._geometry.region import Region
from lmsolve._regions.compile import compile_region
from lmsolve._solve.api import solve_constrained
from lmsolve._solve.arguments import bounds_arrays, positive_per_variable
from lmsolve._types import EPS, Array


class Estimate(NamedTuple):
    names: tuple[str, ...]
    result: OptimizeResult
    region: Region
    slopes: Slopes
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
    start = None if p0 is None else real_vector(p0, "p0")
    names = parameter_names(f, None if start is None else len(start))
    n = len(names)
    box = bounds_arrays((-np.inf, np.inf) if bounds is None else bounds, n)
    start = _default_start(*box) if start is None else start
    is_free = constraints is None and np.isinf(box).all()
    if is_free and method in (None, "lm") and 1 < data.y.size < n:
        raise TypeError(
            f"The number of func parameters={n} must not exceed the number of data "
            f"points={data.y.size}; add data or constraints."
        )
    settings = _solver_arguments(keywords, n)
    if callable(jac):
        jac = ResidualJacobian(jac, data, bool(keywords.get("col_deriv")))
    residuals, jac = Residuals(f, data), "2-point" if jac is None else jac
    result = solve_constrained(
        residuals, start, jac, box, method or "lm", constraints=constraints, **settings
    )
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")

    region = compile_region(constraints, n, box)
    slopes, found, misfit = assess(residuals, jac, region, start, result, settings)
    dof = len(result.fun) - found.factor.shape[1]
    variance = 1.0 if absolute_sigma else misfit**2 / dof if dof else np.inf
    return Estimate(names, result, region, slopes, found, dof, float(variance))


def _default_start(lb: Array, ub: Array) -> Array:
    """Return SciPy's start: 1, or 1 inside a single bound, or midway between two."""
    has_lb, has_ub = np.isfinite(lb), np.isfinite(ub)
    middle = 0.5 * (np.where(has_lb, lb, 0.0) + np.where(has_ub, ub, 0.0))
    return np.select([has_lb & has_ub, has_lb, has_ub], [middle, lb + 1, ub - 1], 1.0)


def _solver_arguments(keywords: dict[str, Any], n: int) -> dict[str, Any]:
    """Translate the keywords of `leastsq`, which SciPy's `curve_fit` takes too."""
    for name in ("args", "kwargs"):
        if name in keywords:
            raise ValueError(
                f"'{name}' is not a supported keyword argument; bind the extra arguments of `f` "
                "with `functools.partial`."
            )
    settings = {key: keywords[key] for key in keywords.keys() - {"col_deriv", "factor"}}
    if maxfev := settings.pop("maxfev", None):
        settings.setdefault("max_nfev", maxfev)
    if epsfcn := settings.pop("epsfcn", None):
        settings.setdefault("diff_step", max(epsfcn, EPS) ** 0.5)
    if (diag := settings.pop("diag", None)) is not None:
        settings.setdefault("x_scale", 1 / positive_per_variable(diag, "diag", n))
    if settings.get("gtol") == 0:  # The default of `leastsq`, so it deserves no warning.
        settings["gtol"] = None
    return settings
