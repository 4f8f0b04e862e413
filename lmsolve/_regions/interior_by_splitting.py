"""A point strictly inside all the blocks, found by splitting on shrunken copies of their shapes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.block import Block
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._regions.nearest_point import projection_subproblem
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.shape import Shape
from lmsolve._subproblems.douglas_rachford import DouglasRachford
from lmsolve._types import Array

# How far to shrink each shape toward its centre, and the iterations to spend on that.
_ATTEMPTS = (0.3, 30), (0.03, 100), (1e-3, 300), (1e-5, 1000)
_FAINT = 1e-6  # The weight of the distance from the given point.
_LOOK_EVERY = 2  # Iterations, since a test costs about as much as one.
_CLEARANCE = 0.2  # Of the shrinkage, which the point must keep.


@dataclass(frozen=True)
class Shrunken(Shape):
    name = "shrunken shape"
    whole: Shape
    focus: Array = field(compare=False)
    share: float

    def _stretched(self, z: Array) -> Array:
        return self.focus + (z - self.focus) / (1 - self.share)

    def value(self, z: Array) -> Array:
        return self.whole.value(self._stretched(z))

    def nearest(self, z: Array) -> Array:
        return self.focus + (1 - self.share) * (self.whole.nearest(self._stretched(z)) - self.focus)

    def centre(self, z: Array) -> Array:
        return self.focus

    def tied(self, weights: Array) -> Array:
        return self.whole.tied(weights)

    def epigraph(self) -> ConicForm:
        raise NotImplementedError("Only splitting sees a shrunken shape.")


def interior_point(
    blocks: Sequence[Block], near: Array, on_equalities: Callable[[Array], Array]
) -> Array | None:
    """Return one about as near to this point as its depth allows, or None if none is found."""
    inequalities = [block for block in blocks if not block.is_equality]
    equalities = [block for block in blocks if block.is_equality]
    # With next to no objective, splitting seeks only a common point.
    faint = SparseSystem(_FAINT * sp.eye_array(len(near), format="csr"), np.ones(len(near)))
    program = projection_subproblem(near, faint)
    for share, count in _ATTEMPTS:
        shrunken = [_shrunken(block, near, share) for block in inequalities]
        wanted = [_shrunken(block, near, _CLEARANCE * share) for block in inequalities]
        iterates = DouglasRachford(shrunken + equalities, len(near), adapts=False).iterates(
            program, 0.0
        )
        try:
            for iterate in islice(iterates, 0, count, _LOOK_EVERY):
                x = on_equalities(near + iterate.p)
                if all(b.holds(x) for b in wanted) and all(b.is_safe(x) for b in inequalities):
                    return x
        except (BackendError, np.linalg.LinAlgError):
            return None
    return None


def _shrunken(block: Block, x: Array, share: float) -> Block:
    shape = block.shape
    return replace(block, shape=Shrunken(shape.size, shape.level, shape, block.centre(x), share))
