"""A set that is known by the user's projection."""

from collections.abc import Callable, Iterator

import numpy as np

from lmsolve._checks import real_copy
from lmsolve._errors import BackendError
from lmsolve._geometry.chord_probes import spanning_chords
from lmsolve._geometry.polyhedron import whole_space
from lmsolve._geometry.region import Projection, Region, Stencil, finite
from lmsolve._sets.custom import Oracle
from lmsolve._types import Array

ORACLE_ROUNDING = 1e-13  # A point is a member if an oracle moves it by no more than this, relative.
_FAR = 64  # A point so many times larger than its projection may leave that outside, by rounding.
_FAR_STEPS = 1e3  # The least reach of a far probe, which finds chords where the set is narrow.
_SHORTEST_CHORD = 1e-6  # Of x's size. The direction of a shorter one is blurred by rounding.


class OracleRegion(Region):
    has_cheap_projection, is_conic = True, False

    def __init__(self, oracle: Oracle, n: int) -> None:
        self._oracle, self.polyhedron = oracle, whole_space(n)

    @property
    def route(self) -> str:
        return "exact: oracle"

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        size = np.abs(finite(v)).max()
        x = ask(self._oracle, "project", v)
        if size > _FAR * np.abs(x).max():
            x = ask(self._oracle, "project", x)
        return Projection(x)

    def repair(self, x: Array) -> Array:
        return self.project(x).x

    def contains(self, x: Array) -> bool:
        size = np.abs(x).max()
        return bool(size < np.inf and self.violation(x) <= ORACLE_ROUNDING * size)

    def violation(self, x: Array) -> float:
        return distance_to(lambda v: ask(self._oracle, "project", v), x)

    def stencil(self, x: Array, steps: Array) -> Stencil:
        return stencil_by_projection(self, x, steps)

    def minimize_linear(self, c: Array) -> Array | None:
        if self._oracle.minimize_linear is None:
            return None
        return ask(self._oracle, "minimize_linear", c)


def ask(oracle: Oracle, name: str, argument: Array) -> Array:
    """Call one of the user's functions on a copy, and return a checked copy of its answer."""
    answer = getattr(oracle, name)(argument.copy())
    point = real_copy(answer, f"{name}(...)").ravel()
    if answer is None or point.size != argument.size:
        got = "None" if answer is None else f"{point.size}"
        raise ValueError(
            f"The Oracle's `{name}` must return a point with {argument.size} entries, not {got}."
        )
    if not np.isfinite(point).all():
        raise BackendError(f"The Oracle's `{name}` returned NaN or infinity for a finite vector.")
    return point


def distance_to(nearest: Callable[[Array], Array], x: Array) -> float:
    """Return how far x is from an oracle's set, or NaN if the oracle has failed."""
    try:
        return float(np.abs(nearest(x) - x).max())
    except BackendError:
        return np.nan


def stencil_by_projection(region: Region, x: Array, steps: Array) -> Stencil:
    """Find probes by projecting near points, and far ones where the set is narrow at x."""
    size = np.abs(x).max()
    far = max(size, _FAR_STEPS * steps.max())

    def members(direction: Array, length: float) -> Iterator[Array]:
        near = max(length, _SHORTEST_CHORD * size)
        for reach in (near, -near, far, -far):
            yield region.project(x + reach * direction).x

    return spanning_chords(x, steps, members)
