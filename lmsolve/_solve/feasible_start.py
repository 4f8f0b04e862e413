"""Find a first point of the set, without calling `fun`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._minimiser.levenberg_marquardt import levenberg_marquardt
from lmsolve._minimiser.run import Halt
from lmsolve._residuals.objective import Objective
from lmsolve._solve import arguments
from lmsolve._solve.setup import Setup
from lmsolve._tolerances import FEW_VARIABLES
from lmsolve._types import Array

_NEARLY_FEASIBLE = 1e-10  # The share of the violations at which Newton's method takes over.
_MOST_CALLS_IF_LARGE = 100  # Beyond this, a large search is creeping toward a violation.


def feasible_start(region: Region, x: Array) -> tuple[Array, bool]:
    """Return a point of the set near x, and whether x was outside."""
    is_outside = not region.contains(x)
    return region.first_member(x, _root) if is_outside or not region.is_convex else x, is_outside


def _root(fun: Callable[..., Any], jac: Callable[..., Any], x: Array, convex: Region) -> Array:
    setup, tolerances = (
        Setup("constraints", fun, jac, len(x)),
        dict.fromkeys(("ftol", "xtol", "gtol")),
    )
    budget = _MOST_CALLS_IF_LARGE if len(x) > FEW_VARIABLES else None
    limits = arguments.limits(tolerances, _NEARLY_FEASIBLE, budget, None, len(x))
    run = setup.run_from(x, Objective(setup.function, None), convex, limits)
    with suppress(Halt, BackendError):
        levenberg_marquardt(run, None)
    return run.best.x
