"""`curve_fit` and `fit`."""

import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import OptimizeWarning

from lmsolve._fitting.confidence_band import band_probes
from lmsolve._fitting.estimate import Estimate, FitProblem, estimate
from lmsolve._fitting.fit_data import checked_data, is_poisson
from lmsolve._fitting.fit_record import Record
from lmsolve._fitting.fit_result import Fit
from lmsolve._fitting.parameters import parameter_names
from lmsolve._fitting.quantities import in_unit_of_data
from lmsolve._regions.compile_region import as_they_stand
from lmsolve._solve.arguments import NO_BOUNDS
from lmsolve._uncertainty.covariance import AT_BOUND, HELD, UNIDENTIFIED


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = None,
    noise: str = "normal",
    sigma_x: Any = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``ydata = f(xdata, *params) + noise``, with constraints on the parameters.

    The arguments before `constraints` are those of `scipy.optimize.curve_fit`. `f` and `jac` are
    called only inside the set.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *params)``.
    xdata : array_like or object
        A list, tuple or array becomes a float array. Anything else, and a quantity with a unit,
        goes to `f` as it is.
    ydata : array_like
        The m measurements. Masked ones are left out. Complex ones count as their real parts
        followed by their imaginary parts. If they carry a unit, as in astropy or pint, so must the
        values of `f`, which are converted to it.
    p0 : array_like of shape (n,), dict by name, or None
        The start, which is moved into the set if it is outside. By default the signature of `f`
        gives n, and each parameter starts at 1, or inside its `bounds`.
    sigma : float, array_like of shape (m,) or (m, m), or None
        The standard deviations of `ydata`, or its covariance.
    absolute_sigma : bool
        Whether `sigma` is the true error. If not, it is scaled to match the residuals.
    check_finite : bool or None
        Whether NaN or infinity in the data is an error. By default it is, without a `nan_policy`.
    bounds : (lb, ub), scipy.optimize.Bounds, a (low, high) pair for each parameter, or dict
        A dict gives such pairs by name, with None for no limit. Equal bounds fix a parameter.
    method : {"lm", "trf", "dogbox"} or None
        All run the same method, which takes any constraints. With "trf", `f` is not called on a
        bound that `p0` is not on.
    jac : callable, {"2-point", "3-point", "cs"} or None
        ``jac(xdata, *params)`` returns the (m, n) Jacobian of `f`.
    full_output : bool
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {"raise", "omit"} or None
        "omit" drops the points that have a NaN in `xdata` or `ydata`.
    constraints : set or list of sets
        As for `solve_constrained`, on the parameters in their order. `.on` takes their names too.
    noise : {"normal", "poisson"}
        With "poisson", `ydata` are counts and `f` gives their means. The fit is the likelihood's
        maximum, and the covariance is the inverse of Fisher's information.
    sigma_x : array_like or None
        The standard deviations of `xdata`, with 0 for an exact entry. The fit is then an orthogonal
        distance regression. Each value of `f` must depend on its own point alone.
    **kwargs
        Passed to `solve_constrained`, such as `loss` and `max_nfev`. The `maxfev`, `epsfcn`, `diag`
        and `col_deriv` of `leastsq` are translated, and its `factor` is ignored.

    Returns
    -------
    popt : ndarray, shape (n,)
        The parameters.
    pcov : ndarray, shape (n, n)
        Their covariance, given that the active constraints stay active. The variance is NaN for a
        parameter that constraints hold still, and inf for one that the data cannot identify. Under
        a robust `loss` it is Huber's sandwich, which estimates the scatter of the robust answer.
    infodict : dict
        `nfev`; `fvec`, the weighted ``f - ydata``; the Jacobian's pivoted QR factorisation as
        `fjac`, `ipvt` and `qtf`; and `dof` and `flags`, as in `Fit`.
    mesg : str
        The solver's message.
    ier : int
        The solver's status.

    Raises
    ------
    ValueError
        If the data or the arguments are invalid, or the set is empty.
    RuntimeError
        If the solver does not converge.

    Warns
    -----
    OptimizeWarning
        If a parameter has no finite variance, unless equal bounds fix it.

    Examples
    --------
    >>> import numpy as np
    >>> from lmsolve import Simplex, curve_fit
    >>> def blend(x, a, b):
    ...     return a * x + b * x**2
    >>> popt, pcov = curve_fit(blend, [0, 1, 2, 3], [0.1, 0.9, 2.7, 4.7], constraints=Simplex())
    >>> popt.round(3), np.sqrt(np.diag(pcov)).round(3)
    (array([0.71, 0.29]), array([0.017, 0.017]))
    """
    f, jac, ydata, sigma = in_unit_of_data(f, jac, ydata, sigma)
    is_counts = is_poisson(noise, sigma, kwargs.get("loss"))
    data = checked_data(xdata, ydata, sigma, check_finite, nan_policy, is_counts, sigma_x)
    found = estimate(f, data, p0, absolute_sigma, bounds, method, jac, constraints, kwargs)
    _warn(f, found, (AT_BOUND, HELD, UNIDENTIFIED))
    result, covariance = found.result, found.uncertainty.covariance(found.variance)
    if not full_output:
        return result.x, covariance
    q, r, pivots = qr(found.jacobian, mode="economic", pivoting=True)
    fjac = np.zeros(found.jacobian.shape[::-1])
    fjac[:, : len(r)] = r.T
    info = {"nfev": result.nfev, "fvec": result.fun, "fjac": fjac, "ipvt": pivots}
    info |= {"qtf": q.T @ result.fun, "dof": found.dof, "flags": found.uncertainty.flags}
    return result.x, covariance, info, result.message, int(result.status)


def fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    constraints: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Any = None,
    nan_policy: str | None = None,
    noise: str = "normal",
    sigma_x: Any = None,
    **kwargs: Any,
) -> Fit:
    """Fit a model as `curve_fit` does, and return a `Fit` with errors, intervals and a plot.

    Parameters
    ----------
    f, xdata, ydata, p0, constraints, sigma, absolute_sigma, check_finite, bounds, method, jac
        As for `curve_fit`.
    nan_policy, noise, sigma_x, **kwargs
        As for `curve_fit`.

    Returns
    -------
    Fit
        It prints as a table.

    Raises
    ------
    ValueError
        If the data or the arguments are invalid, or the set is empty.
    RuntimeError
        If the solver does not converge.

    Warns
    -----
    OptimizeWarning
        If the data cannot identify a parameter, or leave no degrees of freedom.

    Examples
    --------
    >>> from lmsolve import NonNegative, fit
    >>> def line(x, slope, offset):
    ...     return slope * x + offset
    >>> found = fit(line, [1, 2, 3, 4], [0.7, 2.0, 2.9, 4.2], constraints=NonNegative())
    >>> found.params.round(3), found.stderr.round(3), found.flags
    (array([1.007, 0.   ]), array([0.039,   nan]), ('', 'at bound'))
    """
    f, jac, ydata, sigma = in_unit_of_data(f, jac, ydata, sigma)
    is_counts = is_poisson(noise, sigma, kwargs.get("loss"))
    data = checked_data(xdata, ydata, sigma, check_finite, nan_policy, is_counts, sigma_x)
    found = estimate(f, data, p0, absolute_sigma, bounds, method, jac, constraints, kwargs)
    _warn(f, found, (UNIDENTIFIED,))
    x, box = found.result.x, found.region.polyhedron
    factor, unseen, flags = found.uncertainty
    with np.errstate(all="ignore"):
        probes, weights = band_probes(found.region, x, factor, unseen, found.steps)
    return Fit(
        names=parameter_names(f, len(x)),
        params=x.copy(),
        covariance=found.uncertainty.covariance(found.variance),
        flags=flags,
        dof=found.dof,
        noise_scale=found.variance**0.5,
        absolute_sigma=bool(absolute_sigma) or is_counts,
        bounds=np.array([box.lb, box.ub]),
        model=f,
        xdata=data.x,
        ydata=data.as_given(data.y),
        sigma=None if sigma is None else data.as_given(data.deviations),
        band_probes=probes,
        band_weights=weights,
        result=found.result,
        x_fitted=found.x_fitted,
        _record=Record(is_counts, data.sigma_x, _for_later(found.problem)),
    )


def _for_later(problem: FitProblem) -> FitProblem:
    """Return a problem that no later change to the caller's constraints or `xdata` alters."""
    if (
        hasattr(problem.data.x, "shape")
        and hasattr(problem.data.x, "copy")
        and not isinstance(problem.data.x, np.ndarray)
    ):
        problem = problem._replace(data=problem.data._replace(x=problem.data.x.copy()))
    if problem.constraints is None:
        return problem
    return problem._replace(constraints=as_they_stand(problem.constraints, len(problem.box[0])))


def _warn(f: Callable[..., Any], found: Estimate, worrying: Collection[str]) -> None:
    flags = found.uncertainty.flags
    flagged = zip(parameter_names(f, len(flags)), flags, strict=True) if any(flags) else ()
    reasons = [f"`{name}` is {flag}" for name, flag in flagged if flag in worrying]
    if found.variance == np.inf:
        reasons.append("no degrees of freedom are left, so add data or pass `absolute_sigma`")
    if reasons:
        warnings.warn(
            f"Covariance of the parameters could not be estimated in full: {'; '.join(reasons)}.",
            OptimizeWarning,
            stacklevel=3,
        )


curve_fit.__module__ = fit.__module__ = "lmsolve"
