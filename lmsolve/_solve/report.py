"""Tell the user about a run: the callback, the printed table and the result."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from lmsolve._errors import BackendError
from lmsolve._linalg.dense_system import as_mostly_untouched
from lmsolve._linalg.matrices import weighted_rows
from lmsolve._minimiser.run import Ending, Halt, Run, optimality
from lmsolve._residuals.residual_function import CopyingOperator, in_callers_context
from lmsolve._status import Status
from lmsolve._types import Array

_COLUMNS = ("Iteration", "Total nfev", "Cost", "Step norm", "Damping", "Optimality")

_MOST_VARIABLES_TO_PROJECT = (
    50  # With more, an iterative projection costs too much for one reported figure.
)
_BALANCED = 1e-5  # Of the gradient. If the constraints' forces leave no more, they are up to date.
_PROBE = 1e-3  # Of x: a move downhill that is short, but well above the error of a projection.
_ON_BOUND = 1e-8  # Of x, or of the width of its bounds.


def callback_observer(callback: Any, shape: tuple[int, ...]) -> Callable[[Run], None]:
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, not {callback!r}.")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False
    call = in_callers_context(callback)

    def observe(run: Run) -> None:
        x, nit = run.here.x.reshape(shape).copy(), len(run.history)
        try:
            if wants_result:
                state = OptimizeResult(x=x, fun=run.here.f.copy(), nit=nit, nfev=run.objective.nfev)
                state.update(run.history[-1])
                call(intermediate_result=state)
            else:
                call(x)
        except StopIteration:
            raise Halt(Status.CALLBACK, "`callback` raised StopIteration.") from None

    return observe


def print_header(run: Run) -> None:
    print("".join(f"{name:>13}" for name in _COLUMNS))
    print(f"{0:13}{run.objective.nfev:13}{run.here.cost:13.4e}", flush=True)


def print_row(run: Run) -> None:
    record = run.history[-1]
    figures = "".join(f"{record[key]:13.2e}" for key in ("step_norm", "damping", "optimality"))
    print(
        f"{len(run.history):13}{run.objective.nfev:13}{record['cost']:13.4e}{figures}", flush=True
    )


def print_summary(result: OptimizeResult, first_cost: float) -> None:
    print(result.message)
    print(
        f"Function evaluations {result.nfev}, initial cost {first_cost:.4e}, final cost "
        f"{result.cost:.4e}, first-order optimality {result.optimality:.2e}.",
        flush=True,
    )


def result_of(run: Run, ending: Ending, was_projected: bool) -> OptimizeResult:
    best, region, loss = run.best, run.region, run.objective.loss
    jacobian = best.jacobian.given if isinstance(best.jacobian, CopyingOperator) else best.jacobian
    if loss is not None:
        jacobian = weighted_rows(jacobian, loss.scipy_row_weights(best.f))
    if run.objective.reports_dense and sp.issparse(jacobian):
        jacobian = as_mostly_untouched(jacobian)
    found = "; sparsity found by probing" if run.objective.sparsity else ""
    active, x0 = _active_mask(run), run.objective.function.start_name
    note = f" `{x0}` was outside the set, so it was projected." if was_projected else ""
    return OptimizeResult(
        x=best.x,
        cost=np.float64(best.cost),
        fun=best.f,
        jac=jacobian,
        grad=best.gradient,
        optimality=np.float64(_optimality(run, active)),
        active_mask=active,
        nfev=run.objective.nfev,
        njev=run.objective.njev,
        status=ending.status,
        message=ending.message + note,
        success=ending.status > 0,
        nit=len(run.history),
        maxcv=region.violation(best.x),
        route=f"{region.route}; step: {run.step_route}{found}",
        history=run.history,
    )


def _optimality(run: Run, active: Array) -> float:
    region, x, gradient = run.region, run.best.x, run.best.gradient
    if region.is_box:
        return optimality(gradient, -gradient * (active * gradient < 0))
    figure, whole = optimality(gradient, run.best_normal), optimality(gradient, None)
    is_root = run.limits.fatol is not None and np.linalg.norm(run.best.f) <= run.limits.fatol
    is_affordable = region.has_cheap_projection or len(x) <= _MOST_VARIABLES_TO_PROJECT
    if figure <= _BALANCED * whole or is_root or not is_affordable:
        return figure
    # The constraints' forces may be those of an earlier step, so ask the set how far x can go.
    length = _PROBE * np.abs(x).max() / whole or run.best.cost / whole / whole
    if not 0 < length < np.inf or region.contains(downhill := x - length * gradient):
        return min(figure, whole)
    try:
        return min(figure, optimality(x - region.projected(downhill), None) / length)
    except BackendError:
        return figure


def _active_mask(run: Run) -> Array:
    x, box = run.best.x, run.region.polyhedron
    if not box.has_bounds:
        return np.zeros(len(x), dtype=int)
    # An interior-point solver ends near a bound, and never on it. So does a model that rejects it.
    lands = run.region.is_polyhedral and not run.objective.open_bounds.are_known
    near = 0.0 if lands else _ON_BOUND * np.minimum(np.abs(x).max(), box.ub - box.lb)
    at_lower, at_upper = x - box.lb <= near, box.ub - x <= near
    return np.where(at_lower & ~(at_upper & (run.best.gradient < 0)), -1, at_upper)
