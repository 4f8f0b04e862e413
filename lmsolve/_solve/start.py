"""Set up the derivatives, and evaluate a start that is in the set."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lmsolve._errors import StartError
from lmsolve._geometry.region import Region
from lmsolve._memory import require
from lmsolve._residuals.differences import ComplexStep, Differences
from lmsolve._residuals.function import ResidualFunction
from lmsolve._residuals.grouping import ColumnGroups, GroupedProber
from lmsolve._residuals.objective import Iterate, Objective, Point
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS, off_the_bounds
from lmsolve._residuals.probes import AxisProber, Prober, StencilProber
from lmsolve._solve.arguments import sparsity_pattern
from lmsolve._types import Array, Matrix


def difference_derivative(
    function: ResidualFunction,
    region: Region,
    shape: tuple[int, int],
    scheme: str,
    diff_step: Array | None,
    sparsity: Any,
) -> Callable[[Array, Array], Matrix]:
    m, n = shape
    assert function.packing is not None
    pattern = None if sparsity is None else sparsity_pattern(sparsity, shape, function.packing)
    groups = None
    if pattern is not None and (region.is_polyhedral or scheme == "cs"):
        _require_memory(m * int(np.diff(pattern.indptr).max()), shape, True)
        groups = ColumnGroups(pattern)
    else:
        holds_probes = function.is_parallel or not (region.is_box or scheme == "cs")
        _require_memory(n * (m + n * holds_probes), shape, pattern is not None)
    if scheme == "cs":
        return ComplexStep(function, groups, n)
    prober: Prober
    if groups is not None:
        prober = GroupedProber(function, region, groups)
    else:
        prober = (AxisProber if region.is_box else StencilProber)(function, region)
    return Differences(prober, scheme, function.precision, diff_step, region.polyhedron)


def _require_memory(entries: int, shape: tuple[int, int], has_pattern: bool) -> None:
    remedy = "`jac`" if has_pattern else "`jac_sparsity`, or `jac`"
    require(
        4 * 8 * entries,  # The probes' residuals, the quotients, and the algebra's copies.
        f"Differences for a {shape[0]} by {shape[1]} Jacobian",
        f"Pass {remedy} as a function that returns a sparse array or a LinearOperator.",
    )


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
