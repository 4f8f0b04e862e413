"""Sets on disjoint blocks of variables, which are treated one by one."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from lmsolve._conic.conic_forms import intersect
from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.polyhedron_builder import PolyhedronBuilder
from lmsolve._geometry.region import Projection, Region, Stencil
from lmsolve._geometry.whole_region import whole_block
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import Array


class ProductRegion(Region):
    """Regions with their variables; each of the n variables is in exactly one."""

    def __init__(self, parts: Sequence[tuple[Region, Array]], n: int) -> None:
        self._parts, self._n = parts, n
        self.is_conic = all(part.is_conic for part, _ in parts)
        self._inexact = sum(not part.has_cheap_projection for part, _ in parts)

    @cached_property
    def polyhedron(self) -> Polyhedron:  # type: ignore[override]
        builder = PolyhedronBuilder(self._n, None)
        for part, variables in self._parts:
            builder.add_polyhedron(variables, part.polyhedron)
        return builder.build()

    @property
    def route(self) -> str:
        routes = dict.fromkeys(r for part, _ in self._parts for r in part.route.split("; "))
        routes.pop("exact: whole space", None)
        exact = [route.removeprefix("exact: ") for route in routes if route.startswith("exact: ")]
        others = [route for route in routes if not route.startswith("exact: ")]
        return "; ".join(["exact: " + " x ".join(exact), *others] if exact else others)

    @property
    def has_cheap_projection(self) -> bool:
        return not self._inexact

    @property
    def projection_seconds(self) -> float:
        return sum(part.projection_seconds for part, _ in self._parts)

    @property
    def blocks(self) -> list[Block]:
        return [
            block.on(variables)
            for part, variables in self._parts
            if not part.is_whole_space
            for block in part.blocks or [whole_block(part)]
        ]

    def nearest(self, v: Array) -> Array:
        return self._by_parts(lambda part: part.nearest, v)

    def projected(self, v: Array) -> Array:
        return self._by_parts(lambda part: part.projected, v)

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        x, gap, nit, certified = np.empty(self._n), 0.0, 0, True
        for part, variables in self._parts:
            found = part.project(v[variables], eps / max(self._inexact, 1))
            x[variables] = found.x
            gap, nit, certified = gap + found.gap, nit + found.nit, certified and found.certified
        return Projection(x, gap, nit, certified)

    def contains(self, x: Array) -> bool:
        return all(part.contains(x[variables]) for part, variables in self._parts)

    def violation(self, x: Array) -> float:
        return max(part.violation(x[variables]) for part, variables in self._parts)

    def repair(self, x: Array) -> Array:
        return self._by_parts(lambda part: part.repair, x)

    def rough_projection(self, v: Array) -> Array:
        return self._by_parts(lambda part: part.rough_projection, v)

    def metric(self, scale: Array) -> Array:
        return self._by_parts(lambda part: part.metric, scale)

    def _by_parts(self, method: Callable[[Region], Callable[[Array], Array]], x: Array) -> Array:
        mapped = np.empty(self._n)
        for part, variables in self._parts:
            mapped[variables] = method(part)(x[variables])
        return mapped

    def minimize_linear(self, c: Array) -> Array | None:
        x = np.empty(self._n)
        for part, variables in self._parts:
            if (vertex := part.minimize_linear(c[variables])) is None:
                return None
            x[variables] = vertex
        return x

    def stencil(self, x: Array, steps: Array) -> Stencil:
        base, blocks = np.empty(self._n), []
        for part, variables in self._parts:
            base[variables], offsets = part.stencil(x[variables], steps[variables])
            blocks.append(np.zeros((len(offsets), self._n)))
            blocks[-1][:, variables] = offsets
        return Stencil(x if np.array_equal(base, x) else base, np.vstack(blocks))

    def conic_form(self) -> ConicForm | None:
        forms = []
        for part, variables in self._parts:
            if (form := part.conic_form()) is None:
                return None
            forms.append((form, variables))
        return intersect(forms, self._n)
