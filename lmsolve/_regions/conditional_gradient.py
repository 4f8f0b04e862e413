"""The conditional gradient procedure, which projects by minimising linear functions."""

from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dnrm2

from lmsolve._geometry.chord_probes import spanning_chords
from lmsolve._geometry.polyhedron import whole_space
from lmsolve._geometry.region import Projection, Region, Stencil, finite
from lmsolve._regions.oracle_region import ORACLE_ROUNDING, ask, distance_to
from lmsolve._regions.wolfe_hull import Hull
from lmsolve._sets.custom import Oracle
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import Array

_ROUNDING_GAP = 1e-14


def conditional_gradient(
    minimize_linear: Callable[[Array], Array | None],
    hull: Hull,
    v: Array,
    eps: float,
    maxiter: int | None,
) -> Projection:
    """Move the point of `hull` toward v until its gap is within eps, or `maxiter` steps are taken.

    Each step adds the vertex that attains the gap, then reweighs all the vertices so far, with
    away steps that drop the useless ones. The gap is inf if a linear problem has no minimum.
    """
    cap = min(500 + 50 * len(v), 10_000) if maxiter is None else maxiter
    nit = 0
    while True:
        x = hull.point
        distance = dnrm2(finite(v) - x)
        if distance == 0:
            return Projection(x.copy(), 0.0, nit)
        if (vertex := minimize_linear((x - v) / distance)) is None:
            return Projection(x.copy(), np.inf, nit, certified=False)
        gap, width = max(float((v - x) @ (vertex - x)), 0.0), dnrm2(vertex - x)
        if gap <= max(eps, _ROUNDING_GAP * (dnrm2(x) + width) * (distance + width)):
            return Projection(x.copy(), gap, nit)
        if nit >= cap:
            return Projection(x.copy(), gap, nit, certified=False)
        hull.add(vertex)
        hull.approach(v)
        nit += 1


class ConditionalGradientRegion(Region):
    """Another region, projected by conditional gradients from its rough projection."""

    def __init__(self, region: Region, maxiter: int | None) -> None:
        self._region, self._maxiter = region, maxiter
        self.polyhedron, self.is_polyhedral = region.polyhedron, region.is_polyhedral
        self.is_conic, self._fell_back = region.is_conic, False

    @property
    def route(self) -> str:
        own = self._region.route
        if self._fell_back:
            return f"conditional gradient; in unbounded directions, {own}"
        return "conditional gradient" + (own[len("exact") :] if own.startswith("exact") else "")

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        region = self._region
        hull = Hull(region.rough_projection(v))
        found = conditional_gradient(region.minimize_linear, hull, v, eps, self._maxiter)
        if found.gap == np.inf:
            direct, self._fell_back = region.project(v, eps), True
            return replace(direct, nit=found.nit + direct.nit)
        return replace(found, x=region.repair(found.x))

    def contains(self, x: Array) -> bool:
        return self._region.contains(x)

    def violation(self, x: Array) -> float:
        return self._region.violation(x)

    def repair(self, x: Array) -> Array:
        return self._region.repair(x)

    def stencil(self, x: Array, steps: Array) -> Stencil:
        return self._region.stencil(x, steps)

    def room_for(self, x: Array, steps: Array) -> tuple[Array, float] | None:
        return self._region.room_for(x, steps)

    def metric(self, scale: Array) -> Array:
        return self._region.metric(scale)

    def conic_form(self) -> ConicForm | None:
        return self._region.conic_form()

    def minimize_linear(self, c: Array) -> Array | None:
        return self._region.minimize_linear(c)

    def rough_projection(self, v: Array) -> Array:
        return self._region.rough_projection(v)


class LinearOracleRegion(Region):
    """A set that is known by its linear minimiser; its points are combinations of the answers."""

    is_conic = False

    def __init__(self, oracle: Oracle, n: int, maxiter: int | None) -> None:
        self._oracle, self._maxiter, self.polyhedron = oracle, maxiter, whole_space(n)
        self._hull = Hull(self.minimize_linear(np.ones(n)))

    @property
    def route(self) -> str:
        return "conditional gradient: oracle"

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        return self._project(v, eps, self._maxiter)

    def _project(self, v: Array, eps: float, maxiter: int | None) -> Projection:
        if dnrm2(finite(v) - self._hull.point):
            self._hull.approach(v)
        return conditional_gradient(self.minimize_linear, self._hull, v, eps, maxiter)

    def repair(self, x: Array) -> Array:
        return self._project(x, 0.0, None).x

    def contains(self, x: Array) -> bool:
        return bool(np.isfinite(x).all()) and self.violation(x) <= ORACLE_ROUNDING * self._hull.size

    def violation(self, x: Array) -> float:
        scratch = copy(self)
        scratch._hull = deepcopy(self._hull)
        return distance_to(scratch.repair, x)

    def stencil(self, x: Array, steps: Array) -> Stencil:
        def members(direction: Array, length: float) -> Iterator[Array]:
            # Not `map`, which would take a StopIteration from the oracle for its own end.
            yield self.minimize_linear(-direction)
            yield self.minimize_linear(direction)

        return spanning_chords(x, steps, members)

    def minimize_linear(self, c: Array) -> Array:
        return ask(self._oracle, "minimize_linear", c)
