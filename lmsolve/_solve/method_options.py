"""Turn `method` and `options` into the iteration to run, and what it needs."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from lmsolve._checks import flag, one_of
from lmsolve._minimiser.ilmm import Settings, inexact_levenberg_marquardt
from lmsolve._minimiser.ilmm_step import LINEAR_SOLVERS
from lmsolve._minimiser.levenberg_marquardt import levenberg_marquardt
from lmsolve._minimiser.run import Ending, Run
from lmsolve._regions.compile_region import BACKENDS, compile_region
from lmsolve._residuals.open_bounds import strictly_inside
from lmsolve._residuals.residual_function import in_callers_context
from lmsolve._sets.normalise import as_sets
from lmsolve._sets.polyhedral import Box, NonNegative
from lmsolve._solve.arguments import known_keys
from lmsolve._types import Array

DEFAULT_METHODS = ("lm", "trf", "dogbox")
PAPERS_METHODS = ("ilmm-ip", "ilmm-ep")
# The paper gives `maxiter`, `theta`, the tolerance and the cap, but neither `eta` nor `sigma`.
_PAPERS_OPTIONS = {
    "maxiter": 100,
    "eta": 1.0,
    "sigma": 0.1,
    "theta": 1e-2,
    "linear_solver": "auto",
    "projection": None,
    "projection_maxiter": None,
    "starts": None,
    "multipliers": False,
    "covariance": False,
}
_PAPERS_FATOL = 1e-6
_PAPERS_CONDG_MAXITER = 100


class ChosenMethod(NamedTuple):
    iterate: Callable[[Run], Ending]
    maxiter: Any = None
    fatol: float | None = None
    backend: str = "auto"
    projection_maxiter: int | None = None
    needs_convexity: bool = False
    starts: int | None = None
    multipliers: bool = False
    covariance: Any = False


def bounds_for(
    method: Any, constraints: Any, box: tuple[Array, Array], starts: Array
) -> tuple[Array, Array]:
    """Return the bounds to solve within. SciPy's "trf" touches none, and models rely on that."""
    if method != "trf":
        return box
    sets = as_sets(constraints, allow_nonlinear=True)
    if boxes := [each for each in sets if isinstance(each, Box | NonNegative)]:
        stated = compile_region(boxes, len(box[0]), box).polyhedron
        box = stated.lb, stated.ub
    return strictly_inside(box, starts)


def choose_method(method: Any, options: Any, x_scale: Array | None) -> ChosenMethod:
    one_of(method, "method", DEFAULT_METHODS + PAPERS_METHODS)
    if method in PAPERS_METHODS:
        given = known_keys(options, "options", _PAPERS_OPTIONS)
        chosen = _papers_method(_PAPERS_OPTIONS | given, is_exact=method == "ilmm-ep")
    else:
        given = known_keys(options, "options", ("maxiter", "starts", "multipliers", "covariance"))
        chosen = ChosenMethod(partial(levenberg_marquardt, x_scale=x_scale), given.get("maxiter"))
    if not given:
        return chosen
    multipliers = flag(given.get("multipliers", False), 'options["multipliers"]')
    return chosen._replace(
        starts=_positive_count(given, "starts"),
        multipliers=multipliers,
        covariance=given.get("covariance"),
    )


def _positive_count(options: dict[str, Any], key: str) -> int | None:
    count = options.get(key)
    if not (count is None or (isinstance(count, numbers.Integral) and int(count) >= 1)):
        raise ValueError(f'`options["{key}"]` must be None or a positive integer, not {count!r}.')
    return None if count is None else int(count)


def _papers_method(options: dict[str, Any], is_exact: bool) -> ChosenMethod:
    backend, cap = options["projection"], _positive_count(options, "projection_maxiter")
    one_of(options["linear_solver"], 'options["linear_solver"]', LINEAR_SOLVERS)
    one_of(backend, 'options["projection"]', (None, *BACKENDS))
    theta = _schedule(options["theta"])
    settings = Settings(
        eta=_in_range(options["eta"], 'options["eta"]', ">= 1", lambda eta: eta >= 1),
        sigma=_in_range(options["sigma"], 'options["sigma"]', "in (0, 1)", lambda s: 0 < s < 1),
        theta=_schedule(0.0) if is_exact else theta,
        linear_solver=options["linear_solver"],
        condg_maxiter=None if is_exact or backend else cap or _PAPERS_CONDG_MAXITER,
    )
    iterate = partial(inexact_levenberg_marquardt, settings=settings)
    return ChosenMethod(
        iterate, options["maxiter"], _PAPERS_FATOL, backend or "auto", cap, needs_convexity=True
    )


def _schedule(theta: Any) -> Callable[[int], float]:
    checked = partial(_in_range, wanted=">= 0", holds=lambda value: value >= 0)
    if callable(theta):
        call = in_callers_context(theta)
        return lambda k: checked(call(k), f'options["theta"]({k})')
    constant = checked(theta, 'options["theta"]')
    return lambda k: constant


def _in_range(value: Any, name: str, wanted: str, holds: Callable[[float], bool]) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and holds(float(value))):
        raise ValueError(f"`{name}` must be a finite number {wanted}, not {value!r}.")
    return float(value)
