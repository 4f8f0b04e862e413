"""Evaluate a start that is in the set."""

import math

from lmsolve._errors import StartError
from lmsolve._geometry.region import Region
from lmsolve._residuals.objective import Iterate, Objective, Point
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS, off_the_bounds
from lmsolve._types import Array


def first_point(objective: Objective, region: Region, x: Array) -> Point:
    try:
        point = objective.evaluate(x)
    except DOMAIN_ERRORS:
        if not objective.open_bounds.learn(region, x, x):
            raise
        point = objective.evaluate(objective.open_bounds.avoided(region, x, x))
    if point.cost == math.inf and (inner := off_the_bounds(region, point.x)) is not None:
        point = objective.evaluate(inner)
    if point.cost == math.inf:
        name, x0 = objective.function.name, objective.function.start_name
        raise StartError(
            f"Residuals are not finite in the initial point: `{name}({x0})` has NaN or infinite "
            f"entries, or its squares overflow. Check the data for NaN, or choose another `{x0}`."
        )
    return point


def first_iterate(objective: Objective, region: Region, point: Point) -> Iterate:
    try:
        iterate = objective.linearise(point)
    except DOMAIN_ERRORS:
        if not objective.open_bounds.learn(region, point.x, point.x):
            raise
        iterate = None
    if iterate is None and (inner := off_the_bounds(region, point.x)) is not None:
        iterate = objective.linearise(first_point(objective, region, inner))
    if iterate is None:
        name, x0 = objective.function.name, objective.function.start_name
        raise StartError(
            f"The Jacobian at `{x0}` has NaN or infinite entries. Check `jac`, or choose another "
            f"`{x0}`, at which `{name}` has a slope."
        )
    return iterate
