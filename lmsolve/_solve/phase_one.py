"""Find a first point of the set, without calling `fun`."""

from contextlib import suppress

import numpy as np

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import weighted_rows
from lmsolve._methods.drivers import levenberg_marquardt
from lmsolve._methods.run import Halt
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.region import NonlinearRegion
from lmsolve._nonlinear.restoration import within
from lmsolve._residuals.objective import Objective
from lmsolve._solve import arguments
from lmsolve._solve.setup import Setup
from lmsolve._types import Array, Matrix

_NEARLY_FEASIBLE = 1e-10  # The share of the violations at which Newton's method takes over.
_MOST_SEARCHES = 3


def feasible_start(region: Region, x: Array) -> tuple[Array, bool]:
    """Return a point of the set near x, and whether x was outside."""
    is_outside = not region.contains(x)
    if not isinstance(region, NonlinearRegion):
        return region.projected(x) if is_outside else x, is_outside
    constraints, linear = (
        region.constraints,
        region.linearised(within(region.constraints.convex, x)),
    )
    member, least = region.restored(linear.x), linear
    for _ in range(_MOST_SEARCHES):
        if member is not None or not linear.is_finite:
            break
        x = _least_violation(linear)
        member, linear = region.restored(x), Linearisation(constraints, x, constraints.values(x))
        least = min(least, linear, key=lambda each: constraints.violation(each.values))
    if member is not None:
        return member, is_outside
    worst = int(np.abs(least.values - constraints.clipped(least.values)).argmax())
    raise InfeasibleError(
        "No point was found that meets the constraints. The search was local, so the set may still "
        f"hold one: try another `x0`. The least violation was "
        f"{constraints.violation(least.values):.6g}, in {constraints.owner(worst)}."
    )


def _least_violation(start: Linearisation) -> Array:
    """Seek a root of the violations over the convex set, each measured against its own terms."""
    constraints = start.constraints
    sizes = np.abs(start.values - constraints.clipped(start.values))
    sizes += start.slopes @ constraints.sizes
    weights = 1 / (sizes + (sizes == 0))

    def violations(x: Array) -> Array:
        values = constraints.values(x)
        return weights * (values - constraints.clipped(values))

    def slopes(x: Array) -> Matrix:
        values = constraints.values(x)
        is_unmet = (values != constraints.clipped(values)) | constraints.is_equality
        return weighted_rows(constraints.jacobian(x, values), weights * is_unmet)

    n = len(start.x)
    setup = Setup("constraints", violations, slopes, (n,))
    limits = arguments.limits(
        dict.fromkeys(("ftol", "xtol", "gtol")), _NEARLY_FEASIBLE, None, None, n
    )
    run = setup.run_from(start.x, Objective(setup.function, None), constraints.convex, limits)
    with suppress(Halt, BackendError):
        levenberg_marquardt(run, None)
    return run.best.x
