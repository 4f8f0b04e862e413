"""A region as one block, for when it meets others or cannot be split."""

from dataclasses import dataclass

import numpy as np

from lmsolve._geometry.block import Block
from lmsolve._geometry.region import Region
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.shape import Shape
from lmsolve._types import TINY, Array


@dataclass(frozen=True)
class WholeRegion(Shape):
    """Its value is 0 throughout the region, so it says nothing of depth."""

    name = "conic set"
    is_lipschitz = False
    region: Region

    @property
    def seconds(self) -> float:
        return self.region.projection_seconds

    @property
    def cone_sizes(self) -> tuple[int, list[int]]:
        if self.region.has_cheap_projection or (form := self.region.conic_form()) is None:
            return super().cone_sizes
        return len(form.b), [cone.size for cone in form.cones if cone.kind == "psd"]

    def value(self, z: Array) -> Array:
        is_inside = self.region.contains(z[0])
        return np.array([0.0 if is_inside else max(self.region.violation(z[0]), TINY)])

    def nearest(self, z: Array) -> Array:
        return self.region.nearest(z[0])[None, :]

    def centre(self, z: Array) -> Array:
        return self.region.interior_point(z[0])[None, :]

    def rounding(self, z: Array) -> Array:
        return np.zeros(1)

    def tied(self, weights: Array) -> Array:
        return self.region.metric(weights)

    def epigraph(self) -> ConicForm:
        form = self.region.conic_form()
        assert form is not None
        level_last = np.insert(np.arange(form.A.shape[1]), self.size, form.A.shape[1])
        A = form.A.copy()
        A.resize((A.shape[0], A.shape[1] + 1))
        return form._replace(A=A[:, level_last])


def whole_block(region: Region) -> Block:
    n = len(region.polyhedron.lb)
    return Block(WholeRegion(n, np.zeros(1), region), np.arange(n))
