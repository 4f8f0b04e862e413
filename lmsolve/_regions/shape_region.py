"""Copies of one shape that share no variable, so that their projection is the shape's own."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from lmsolve._geometry.block import Block
from lmsolve._geometry.block_probes import stencil_inside
from lmsolve._geometry.polyhedron import Polyhedron, whole_space
from lmsolve._geometry.polyhedron_builder import enclosure
from lmsolve._geometry.region import Projection, Region, Stencil, finite
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.shape import Shape
from lmsolve._types import EPS, Array


class ShapeRegion(Region):
    """The x for which ``x + offset``, cut into rows, is in the shape."""

    has_cheap_projection = True

    def __init__(self, shape: Shape, offset: Array | float) -> None:
        self._shape, self._offset, self._n = shape, offset, shape.count * shape.size
        self._block = Block(shape, np.arange(self._n), None, offset)

    @cached_property
    def polyhedron(self) -> Polyhedron:  # type: ignore[override]
        return enclosure(whole_space(self._n), [self._block])

    @property
    def route(self) -> str:
        return f"exact: {self._shape.name}"

    @property
    def blocks(self) -> list[Block]:
        return [self._block]

    @property
    def projection_seconds(self) -> float:
        return self._shape.seconds

    def nearest(self, v: Array) -> Array:
        return self._shape.nearest(self._block.values(v)).ravel() - self._offset

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        z = self._block.values(finite(v))
        return Projection(self._placed(self._shape.project(z), z, v))

    def repair(self, x: Array) -> Array:
        z = self._block.values(finite(x))
        return self._placed(self._shape.repair(z), z, x)

    def rough_projection(self, v: Array) -> Array:
        return self.project(v).x

    def _placed(self, z: Array, before: Array, x: Array) -> Array:
        """Return the x for z, where the point `x` gave `before`; rounding is taken into account."""
        if not np.any(self._offset):
            return z.flatten()
        x, share = np.where((z == before).ravel(), x, z.ravel() - self._offset), EPS
        # A far centre makes the grid of floats coarse.
        while share < 1 and not (holds := self._shape.holds(self._block.values(x))).all():
            share = min(2 * share, 1.0)
            inner = (z + share * (self._shape.centre(z) - z)).ravel() - self._offset
            x = np.where(np.repeat(holds, self._shape.size), x, inner)
        return x

    def contains(self, x: Array) -> bool:
        return bool(np.isfinite(x).all() and self._shape.holds(self._block.values(x)).all())

    def violation(self, x: Array) -> float:
        return self._shape.violation(self._block.values(x))

    def stencil(self, x: Array, steps: Array) -> Stencil:
        shape, z = self._shape, self._block.values(x)
        own = [shape.probes(*copy) for copy in zip(z, steps.reshape(z.shape), strict=True)]
        if own[0] is not None:
            return Stencil(x, block_diag(*own))
        centre = shape.centre(z).ravel() - self._offset
        return stencil_inside([self._block], x, centre, np.diag(steps)[steps > 0], steps)

    def minimize_linear(self, c: Array) -> Array | None:
        vertex = self._shape.vertex(c.reshape(-1, self._shape.size))
        return None if vertex is None else self.repair(vertex.ravel() - self._offset)

    def metric(self, scale: Array) -> Array:
        return self._shape.tied(scale)

    def conic_form(self) -> ConicForm:
        return self._block.conic_form(self._n)
