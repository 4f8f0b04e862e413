"""A fit by the small loop, and its uncertainty if the loop's last Jacobian is good enough."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.optimize import OptimizeResult

from lmsolve._fitting.fit_data import Residuals
from lmsolve._minimiser.run import record_of
from lmsolve._minimiser.small_loop import (
    MOST_CALLS,
    MOST_ENTRIES,
    MOST_PARAMETERS,
    Minimum,
    small_minimum,
)
from lmsolve._minimiser.small_model import Move, NeedsSafeguards, NormalEquations, SmallBox
from lmsolve._minimiser.stopping_tests import FTOL
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS
from lmsolve._residuals.probers import within_bounds
from lmsolve._residuals.residual_function import ResidualFunction, in_callers_context
from lmsolve._solve.method_options import DEFAULT_METHODS
from lmsolve._status import Status
from lmsolve._tolerances import COVARIANCE_ERROR, TIGHT_FTOL
from lmsolve._types import EPS, Array, inner, norm, sizes_or_one
from lmsolve._uncertainty.assessment import Assessment
from lmsolve._uncertainty.covariance import AT_BOUND, NOTICED, Uncertainty
from lmsolve._uncertainty.refined_jacobian import first_steps

_AMPLE_BUDGET = 10 * MOST_CALLS  # A failed attempt takes little of it from the main loop.
_ROOT_EPS = math.sqrt(EPS)
# A parameter near zero is probed as if it made this share of the data's variation, but not as if
# it were more than so many times its start.
_LEAST_SHARE, _MOST_GROWTH = 0.1, 1e4


class SmallFit(NamedTuple):
    nfev: int
    njev: int
    result: OptimizeResult | None = None  # None if the main loop is needed.
    assessment: Assessment | None = None  # None if it needs a better Jacobian.


NOT_TRIED = SmallFit(0, 0)


def suits_small_loop(method: Any, jac: Any, settings: dict[str, Any], m: int, n: int) -> bool:
    """Whether the call asks for nothing that the loop lacks. Bad arguments ask for the checks."""
    for name, value in settings.items():
        if name == "max_nfev":
            is_plain = value is None or (type(value) is int and value >= _AMPLE_BUDGET)
        else:
            is_plain = (
                name in ("ftol", "xtol", "gtol") and type(value) is float and value >= TIGHT_FTOL
            )
        if not is_plain:
            return False
    is_small = n <= min(m, MOST_PARAMETERS) and m * n <= MOST_ENTRIES
    is_forward = isinstance(jac, str) and jac == "2-point"
    return is_small and method in (None, *DEFAULT_METHODS) and (is_forward or callable(jac))


def small_fit(
    residuals: Residuals, jac: Any, start: Array, box: SmallBox, settings: dict[str, Any]
) -> SmallFit:
    """If the loop gives up, the main one starts afresh, since this checks nothing on the way."""
    if not (box.surrounds(start) or (box.has_interior and (box.clip(start) == start).all())):
        return NOT_TRIED
    problem, ftol = _SmallFitProblem(residuals, jac, start, box), settings.get("ftol", FTOL)
    try:
        with np.errstate(all="ignore"):
            found = small_minimum(problem, start, *problem.first(start), box, ftol)
    except NeedsSafeguards:
        return SmallFit(problem.nfev, problem.njev)
    except DOMAIN_ERRORS:
        if box.surrounds(problem.last_tried):
            raise
        return SmallFit(
            problem.nfev, problem.njev
        )  # The main loop knows how to keep off an open bound.
    result, model, inverse = _result(problem, found, ftol), found.model, found.inverse
    norms, magnitude = np.sqrt(model.hessian.diagonal()), found.magnitude
    is_rough = found.error > COVARIANCE_ERROR or math.sqrt(2 * found.cost) <= EPS * magnitude
    if is_rough or _is_beside_a_bound(box, found, NOTICED * magnitude / norms):
        return SmallFit(problem.nfev, problem.njev, result)
    flags = ("",) * len(norms)
    if model.is_held is not None:
        inverse = np.triu(dtrtri(model.factor)[0])[:, ~model.is_held]
        flags = tuple(AT_BOUND if is_held else "" for is_held in model.is_held)
    steps = first_steps(norms, magnitude, np.maximum(np.abs(found.x), sizes_or_one(start)), EPS)
    uncertainty, misfit = Uncertainty(inverse, inverse[:, :0], flags), math.sqrt(2 * found.cost)
    return SmallFit(
        problem.nfev, problem.njev, result, Assessment(result.jac, steps, uncertainty, misfit)
    )


class _SmallFitProblem:
    """Make it before changing `numpy.errstate`, so that the user's code keeps its own settings."""

    def __init__(self, residuals: Residuals, jac: Any, start: Array, box: SmallBox) -> None:
        self._function = ResidualFunction(residuals, False, None)
        self._residuals, self._plain_rows = residuals, in_callers_context(residuals.at_each)
        self._jac = in_callers_context(jac) if callable(jac) else None
        self.last_tried, self.box, self._start_sizes = start, box, sizes_or_one(start)
        self._greatest_sizes = _MOST_GROWTH * self._start_sizes
        self.magnitude = self.variation = 0.0
        self.history: list[dict[str, Any]] = []
        self.nfev = self.njev = 0

    def first(self, x: Array) -> tuple[Array, float]:
        f, cost = self.evaluate(x)
        if not cost < math.inf or self._function.precision > EPS:
            raise NeedsSafeguards
        y = self._residuals.data.weighted_y
        self.magnitude, self.variation = norm(y), norm(y - y.sum() / len(y))
        return f, cost

    def evaluate(self, x: Array) -> tuple[Array, float]:
        self.nfev, self.last_tried = self.nfev + 1, x
        f = self._function(x)[0]
        return f, 0.5 * inner(f, f)

    def linearise(self, x: Array, f: Array, norms: Array | None) -> tuple[Array, Array | None]:
        self.njev += 1
        if self._jac is not None:
            return self._function.jacobian(self._jac(x.copy()), len(x)).T, None
        sizes = self._start_sizes
        if norms is not None:
            least = np.minimum(_LEAST_SHARE * self.variation / norms, self._greatest_sizes)
            sizes = np.maximum(np.abs(x), least)
        steps = np.copysign(_ROOT_EPS * sizes, x)
        if not self.box.surrounds(targets := x + steps):
            targets = within_bounds(x, steps, self.box.lb, self.box.ub)
        probes, steps = np.empty((len(x), len(x))), targets - x
        probes[:] = x
        probes.ravel()[:: len(x) + 1] = targets
        at_each = self._plain_rows if self._residuals.is_plain else self._function.at_each
        return (at_each(probes) - f) / steps[:, None], steps

    def moved(self, model: NormalEquations, cost: float, move: Move, last_x: Array) -> None:
        length = math.dist(move.x.tolist(), last_x.tolist())
        self.history.append(
            record_of(cost, max(map(abs, model.descent.tolist())), length, move.damping)
        )


def _is_beside_a_bound(box: SmallBox, found: Minimum, margins: Array) -> bool:
    """Whether a variable touches a bound that does not hold it."""
    if box.is_whole_space:
        return False
    is_near = np.minimum(found.x - box.lb, box.ub - found.x) <= margins
    is_held = found.model.is_held
    return bool(np.count_nonzero(is_near if is_held is None else is_near & ~is_held))


def _result(problem: _SmallFitProblem, found: Minimum, ftol: float) -> OptimizeResult:
    x, gradient, box = found.x, found.columns.dot(found.f), problem.box
    active, unbalanced = np.zeros(len(x), dtype=int), gradient
    if not box.surrounds(x):
        active = np.where(x == box.lb, -1, x == box.ub)
        unbalanced = gradient * (active * gradient >= 0)
    region = "whole space" if box.is_whole_space else "box"
    return OptimizeResult(
        x=x,
        cost=np.float64(found.cost),
        fun=found.f,
        jac=found.columns.T,
        grad=gradient,
        optimality=np.float64(max(map(abs, unbalanced.tolist()))),
        active_mask=active,
        nfev=problem.nfev,
        njev=problem.njev,
        status=Status.FTOL,
        message=found.message(ftol),
        success=True,
        nit=len(problem.history),
        maxcv=0.0,
        route=f"exact: {region}; step: small fit, Cholesky",
        history=problem.history,
    )
