"""Try the bare loop, and believe its answer only if the last Jacobian shows it to be sound."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import OptimizeResult

from lmsolve._fitting.covariance import AT_BOUND, Uncertainty
from lmsolve._fitting.data import Residuals
from lmsolve._fitting.easy.box import SmallBox
from lmsolve._fitting.easy.loop import MOST_CALLS, EasyLoop, Minimum
from lmsolve._fitting.easy.step import NotEasy
from lmsolve._methods.stopping import FTOL
from lmsolve._status import Status
from lmsolve._types import EPS, Array

_MOST_PARAMETERS, _MOST_ENTRIES = 30, 10**7
_TIGHT = 1e-13  # A tolerance below this asks for the full solver's polish.
_WEAK = 1e-4  # A parameter whose whole size explains less of the misfit may have run away.
# The errors in the inverse of the Jacobian that still prove convergence, and give a covariance.
_ERROR_FOR_ANSWER, _ERROR_FOR_COVARIANCE = 1e-3, 2e-6
_CLEAR = 1e-6  # A bound is inactive if reaching it would change the model by this share.
_BAND_SHARE = EPS ** (1 / 3)  # The change in the model that suits a central difference.
_LONGEST_BAND_STEP = 0.01  # Of a parameter's size, however little effect it has.
_AMPLE_BUDGET = 10 * MOST_CALLS  # A failed attempt takes little of it from the full solver.


class Attempt(NamedTuple):
    nfev: int
    result: OptimizeResult | None = None  # None if the fit is not easy.
    # The uncertainty, and steps for a band's probes; None if they need a better Jacobian.
    assessment: tuple[Uncertainty, Array] | None = None


def may_be_easy(method: Any, jac: Any, settings: dict[str, Any], m: int, n: int) -> bool:
    """Whether the call asks for nothing that the loop lacks. Bad arguments ask for the checks."""
    for name, value in settings.items():
        if name == "max_nfev":
            is_plain = value is None or (type(value) is int and value >= _AMPLE_BUDGET)
        else:
            is_plain = name in ("ftol", "xtol", "gtol") and type(value) is float and value >= _TIGHT
        if not is_plain:
            return False
    is_small = n <= min(m, _MOST_PARAMETERS) and m * n <= _MOST_ENTRIES
    is_forward = isinstance(jac, str) and jac == "2-point"
    return is_small and method in (None, "lm", "trf", "dogbox") and (is_forward or callable(jac))


def easy_fit(
    residuals: Residuals, jac: Any, start: Array, box: SmallBox, settings: dict[str, Any]
) -> Attempt:
    if not (box.surrounds(start) or (box.has_interior and (box.clip(start) == start).all())):
        return Attempt(0)
    loop, ftol = EasyLoop(residuals, jac, start, box), settings.get("ftol", FTOL)
    try:
        with np.errstate(all="ignore"):
            return _judged(loop, loop.minimum(ftol), ftol)
    except NotEasy:
        pass
    except (ValueError, ArithmeticError):
        if not loop.is_on_bound:  # The full solver knows how to keep off an open bound.
            raise
    return Attempt(loop.nfev)


def _judged(loop: EasyLoop, found: Minimum, ftol: float) -> Attempt:
    model, misfit = found.model, math.sqrt(2 * found.cost)
    norms, sizes = np.sqrt(model.hessian.diagonal()), np.maximum(np.abs(found.x), loop.start_sizes)
    effects = norms * found.x
    magnitude = max(loop.data_norm + misfit, math.sqrt(effects.dot(effects)))
    # Held variables count here, since a bound may hide a flat valley.
    factor, is_singular = dpotrf(model.hessian)
    inverse = dtrtri(factor)[0]
    inflations = np.sqrt(np.vecdot(inverse, inverse)) * norms
    if found.steps is None:  # The normal equations square the condition number.
        errors = EPS * inflations
    else:  # Rounding, and the curvature of a model that bends over the range of the data.
        signals = np.abs(found.steps) * norms
        errors = EPS * magnitude / signals + signals / max(loop.variation, misfit)
    error = float(errors.dot(inflations))
    is_weak = np.count_nonzero(norms * sizes <= _WEAK * misfit)
    if is_singular or is_weak or not error <= _ERROR_FOR_ANSWER:
        raise NotEasy
    result = _result(loop, found, ftol)
    is_rough = error > _ERROR_FOR_COVARIANCE or misfit <= EPS * magnitude
    if is_rough or _is_beside_a_bound(loop.box, found, _CLEAR * magnitude / norms):
        return Attempt(loop.nfev, result)
    flags = ("",) * len(norms)
    if model.is_held is not None:
        inverse = np.triu(dtrtri(model.factor)[0])[:, ~model.is_held]
        flags = tuple(AT_BOUND if is_held else "" for is_held in model.is_held)
    steps = np.minimum(_BAND_SHARE * magnitude / norms, _LONGEST_BAND_STEP * sizes)
    return Attempt(loop.nfev, result, (Uncertainty(inverse, inverse[:, :0], flags), steps))


def _is_beside_a_bound(box: SmallBox, found: Minimum, margins: Array) -> bool:
    """Whether a variable touches a bound that does not hold it."""
    if box.is_whole_space:
        return False
    is_near = np.minimum(found.x - box.lb, box.ub - found.x) <= margins
    is_held = found.model.is_held
    return bool(np.count_nonzero(is_near if is_held is None else is_near & ~is_held))


def _result(loop: EasyLoop, found: Minimum, ftol: float) -> OptimizeResult:
    x, gradient, box = found.x, found.columns.dot(found.f), loop.box
    active, unbalanced = np.zeros(len(x), dtype=int), gradient
    if not box.surrounds(x):
        active = np.where(x == box.lb, -1, x == box.ub)
        unbalanced = gradient * (active * gradient >= 0)
    if (promise := found.model.promise) <= ftol * found.cost:
        share = promise / found.cost if promise else 0.0
        reason = f"the model offers {share:.2g} of the cost, within `ftol` = {ftol:.2g}"
    else:
        reason = f"the model offers {promise:.2g}, which is lost in the cost's rounding"
    region = "whole space" if box.is_whole_space else "box"
    return OptimizeResult(
        x=x,
        cost=np.float64(found.cost),
        fun=found.f,
        jac=found.columns.T,
        grad=gradient,
        optimality=np.float64(max(map(abs, unbalanced.tolist()))),
        active_mask=active,
        nfev=loop.nfev,
        njev=loop.njev,
        status=Status.FTOL,
        message=f"Converged: {reason}.",
        success=True,
        nit=len(loop.history),
        maxcv=0.0,
        route=f"exact: {region}; step: small fit, Cholesky",
        history=loop.history,
    )
