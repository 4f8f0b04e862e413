"""Solve from several starts, and list the distinct minima that they lead to."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._errors import BackendError, InfeasibleError, StartError
from lmsolve._geometry.region import Region
from lmsolve._status import Status
from lmsolve._types import Array, sizes_or_one

_SPREAD = 2.0  # Of a logistic distribution around `x0`, in units of each variable's size.
_DECADES = 1e3  # Positive bounds in a greater ratio are sampled by their logarithms.
_MOST_DIRECTIONS = 10  # In which the extent of a set is measured.
_SAME_COST, _SAME_X, _SAME_ROOT = 1e-6, 1e-3, 1e-6  # Relative differences within one minimum.
_LEAST_SIZE = 0.1  # Of the start: a variable that ends near zero is compared on this scale.


def best_of_starts(
    solve: Callable[[Array], OptimizeResult], x0: Array, region: Region, count: int | None
) -> OptimizeResult:
    """Return the best result of `solve`, from `x0` and from ``count - 1`` more starts."""
    if count is None:
        return solve(x0)
    results: list[OptimizeResult] = []
    failure: Exception | None = None
    try:
        results.append(solve(x0))
    except InfeasibleError as error:  # A local search for a first point may do better elsewhere.
        if region.is_convex:
            raise
        failure = error
    starts = _spread_over(region, x0, count - 1)
    while not results or results[-1].status not in (Status.ROOT, Status.CALLBACK):
        if (x := next(starts, None)) is None:
            break
        with suppress(StartError):  # The user did not choose this point, so it is no mistake.
            results.append(solve(x))
    if failure and not results:
        raise failure
    last, sizes = results[-1], sizes_or_one(x0)
    results.sort(key=lambda result: (result.status != Status.ROOT, result.cost))
    # A run that only ran out of budget may tie with one that converged at the same point.
    best = next((r for r in results if r.success and _are_same(r, results[0], sizes)), results[0])
    best.minima = _distinct([best, *(r for r in results if r is not best)], sizes)
    best.nfev, best.njev = (sum(result[name] for result in results) for name in ("nfev", "njev"))
    if last.status == Status.CALLBACK:
        best.update(status=last.status, message=last.message, success=False)
    best.message += f" Starts solved: {len(results)}; distinct minima: {len(best.minima)}."
    return best


def _distinct(results: list[OptimizeResult], sizes: Array) -> list[dict[str, Any]]:
    groups: list[list[OptimizeResult]] = []
    for result in results:
        if result.success or result.status == Status.NO_ROOT:
            if same := next((each for each in groups if _are_same(each[0], result, sizes)), None):
                same.append(result)
            else:
                groups.append([result])
    return [{"x": each[0].x.copy(), "cost": each[0].cost, "count": len(each)} for each in groups]


def _are_same(one: OptimizeResult, other: OptimizeResult, sizes: Array) -> bool:
    """Costs near zero never agree in their digits, so there the points must agree far better."""
    moved = np.abs(one.x - other.x) / (np.abs(one.x) + _LEAST_SIZE * sizes)
    has_same_cost = math.isclose(one.cost, other.cost, rel_tol=_SAME_COST)
    return bool(moved.max() <= (_SAME_X if has_same_cost else _SAME_ROOT))


def _spread_over(region: Region, x0: Array, count: int) -> Iterator[Array]:
    """Yield points of the set, the same in every run, from a Latin hypercube over its extent."""
    if not count:
        return
    from scipy.stats import qmc  # Slow to import.

    rng = np.random.default_rng(0)
    center, shares = x0, qmc.LatinHypercube(len(x0), rng=rng).random(count)
    with suppress(BackendError):
        center = region.projected(x0)
    low, high = _extent(region, rng)
    points, is_moved = [], []
    for sample in _within(low, high, center, shares):
        with suppress(BackendError, InfeasibleError):
            points.append(region.projected(sample))
            is_moved.append(not np.array_equal(points[-1], sample))
    middle = np.mean([center, *points], axis=0)
    for point, was_outside in zip(points, is_moved, strict=True):
        # Projections pile up on the boundary, so draw them some way in again.
        inner = middle + math.sqrt(rng.random()) * (point - middle)
        yield inner if was_outside and region.contains(inner) else point


def _extent(region: Region, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the set's bounds, or where it has none, the range of some of its extreme points."""
    lb, ub = region.polyhedron.lb, region.polyhedron.ub
    is_open = np.isinf(ub - lb)
    if region.is_box or not is_open.any():
        return lb, ub
    corners = []
    for direction in rng.standard_normal((_MOST_DIRECTIONS, len(lb))):
        for way in direction, -direction:
            if (corner := region.minimize_linear(way)) is None:
                return lb, ub
            corners.append(corner)
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    return np.where(is_open, low, lb), np.where(is_open, high, ub)


def _within(low: Array, high: Array, center: Array, shares: Array) -> Array:
    """Map shares in (0, 1) to each interval: evenly if it is finite, or else around `center`."""
    points = center + _SPREAD * sizes_or_one(center) * np.log(shares / (1 - shares))
    # What falls beyond a single bound is mirrored in it.
    points = np.where(
        points < low, 2 * low - points, np.where(points > high, 2 * high - points, points)
    )
    is_wide = (low > 0) & (high > _DECADES * low)
    even = np.where(is_wide, low * (high / low) ** shares, low + shares * (high - low))
    return np.where(np.isfinite(high - low), even, points)
