"""Set up the derivatives, and evaluate a start that is in the set."""

import math
import multiprocessing
import numbers
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from lmsolve._errors import TooLargeError
from lmsolve._projection.region import Region
from lmsolve._residuals.differences import ComplexStep, Differences
from lmsolve._residuals.function import ResidualFunction, clean_jacobian
from lmsolve._residuals.grouping import ColumnGroups, GroupedProber
from lmsolve._residuals.objective import Iterate, Objective, Point
from lmsolve._residuals.probes import AxisProber, Prober, StencilProber
from lmsolve._solve.arguments import sparsity_pattern
from lmsolve._types import Array, Matrix


def parallel_map(workers: Any, stack: ExitStack) -> Callable[..., Any] | None:
    """Return the map for difference probes; a pool of our own closes with `stack`."""
    if callable(workers):
        return workers
    if workers is None or workers == 1:
        return None
    if not (isinstance(workers, numbers.Integral) and (workers > 1 or workers == -1)):
        raise ValueError(f"`workers` must be a map, a count, or -1 for all cores, not {workers!r}.")
    return stack.enter_context(multiprocessing.Pool(None if workers == -1 else int(workers))).map


def given_derivative(jac: Callable[[Array], Any]) -> Callable[[Array, Array], Matrix]:
    return lambda x, f: clean_jacobian(jac(x.copy()), (len(f), len(x)))


def difference_derivative(
    function: ResidualFunction,
    region: Region,
    shape: tuple[int, int],
    scheme: str,
    diff_step: Array | None,
    sparsity: Any,
) -> Callable[[Array, Array], Matrix]:
    m, n = shape
    pattern = None if sparsity is None else sparsity_pattern(sparsity, shape)
    is_box = region.is_polyhedral and not region.polyhedron.has_rows
    groups = None
    if pattern is not None and (region.is_polyhedral or scheme == "cs"):
        _require_memory(m * int(np.diff(pattern.indptr).max()), shape, "Pass `jac`")
        groups = ColumnGroups(pattern)
    else:
        remedy = "Pass `jac`" if pattern is not None else "Pass `jac_sparsity`, or `jac`"
        _require_memory(n * (m if is_box or scheme == "cs" else m + n), shape, remedy)
    if scheme == "cs":
        return ComplexStep(function, groups, n)
    prober: Prober
    if groups is not None:
        prober = GroupedProber(function, region, groups)
    else:
        prober = (AxisProber if is_box else StencilProber)(function, region)
    return Differences(prober, scheme, function.precision, diff_step, region.polyhedron)


def _require_memory(entries: int, shape: tuple[int, int], remedy: str) -> None:
    needed = 4 * 8 * entries  # The probes' residuals, the quotients, and the algebra's copies.
    if needed > 2**30 and needed > _physical_memory():
        raise TooLargeError(
            f"Differences for a {shape[0]} by {shape[1]} Jacobian need about {needed / 1e9:.0f} GB "
            f"of memory. {remedy} as a function that returns a sparse array or a LinearOperator."
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 32 * 2**30


def first_point(objective: Objective, region: Region, x: Array) -> Point:
    point = objective.evaluate(x)
    if point.cost == math.inf and (inner := _off_the_bounds(region, x)) is not None:
        point = objective.evaluate(inner)
    if point.cost == math.inf:
        raise ValueError(
            "Residuals are not finite in the initial point: `fun(x0)` has NaN or infinite entries, "
            "or its squares overflow. Check the data for NaN, or choose another `x0`."
        )
    return point


def first_iterate(objective: Objective, region: Region, point: Point) -> Iterate:
    iterate = objective.linearise(point)
    if iterate is None and (inner := _off_the_bounds(region, point.x)) is not None:
        iterate = objective.linearise(first_point(objective, region, inner))
    if iterate is None:
        raise ValueError(
            "The Jacobian at `x0` has NaN or infinite entries. Check `jac`, or choose an `x0` "
            "at which `fun` has a slope."
        )
    return iterate


def _off_the_bounds(region: Region, x: Array) -> Array | None:
    """SciPy starts strictly inside the bounds, and models with a log or a root rely on that."""
    box = region.polyhedron
    inset = 1e-10 * np.minimum(np.where(x == 0, 1.0, np.abs(x)), box.ub - box.lb)
    inner = x + inset * (x == box.lb) - inset * (x == box.ub)
    return None if np.array_equal(inner, x) else region.project(inner).x
