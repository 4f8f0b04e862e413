"""Blocks that overlap one another or a polyhedron, or that act on x through a matrix."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from lmsolve._conic.conic_forms import from_polyhedron, intersect
from lmsolve._conic.lifted_set import LiftedSet
from lmsolve._geometry.block import Block, blocks_of
from lmsolve._geometry.block_probes import moved_inside, stencil_inside
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.polyhedron_builder import bounding_box, enclosure
from lmsolve._geometry.region import Projection, RootSearch, Stencil, finite
from lmsolve._geometry.whole_region import whole_block
from lmsolve._linalg.timings import pass_seconds
from lmsolve._polyhedra.equality_projection import Equalities
from lmsolve._polyhedra.polyhedral_probes import along_equalities
from lmsolve._regions.closed_forms import closed_form
from lmsolve._regions.conic_region import ConicRegion
from lmsolve._regions.interior_by_splitting import interior_point
from lmsolve._regions.nearest_point import NearestPoint
from lmsolve._regions.polyhedral_region import PolyhedralRegion
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.separable import Separable
from lmsolve._tolerances import FEW_VARIABLES
from lmsolve._types import Array

_FLAT_VIOLATION = 1e-10  # Of x's size: a violation that a flat set may have to forgive.
_TRIALS = 5  # In a search for a multiplier.
_STALE = 1e3  # An interior point is sought anew when x's size differs from its own by this factor.


class IntersectionRegion(ConicRegion):
    """Points are repaired toward an interior point that splitting finds.

    Where it finds none, the set is flat, thin or empty, and the conic route decides which.
    """

    def __init__(self, stated: Polyhedron, curved: Sequence[Block], maxiter: int | None) -> None:
        self._stated, self._curved, self._n = stated, list(curved), len(stated.lb)
        super().__init__(self._whole_form, enclosure(stated, curved), maxiter)
        self._linear = PolyhedralRegion(stated)
        self._formula: Callable[[Array], Array] | None = closed_form(self._linear, curved)
        self._interior_size, self._is_flat = 0.0, False

    def _whole_form(self) -> ConicForm:
        forms = [from_polyhedron(self._stated), *(b.conic_form(self._n) for b in self._curved)]
        return intersect([(form, np.arange(self._n)) for form in forms], self._n)

    @property
    def route(self) -> str:
        names = [block.shape.name for block in self._curved]
        names += [] if self._linear.is_whole_space else ["linear limits"]
        return ("exact: " if self._formula else "blocks: ") + " with ".join(dict.fromkeys(names))

    @property
    def has_cheap_projection(self) -> bool:
        return self._formula is not None

    @property
    def projection_seconds(self) -> float:
        if not self._formula:
            return super().projection_seconds
        return _TRIALS * (sum(b.seconds for b in self._curved) + pass_seconds(self._n))

    @cached_property
    def blocks(self) -> list[Block] | None:
        # Searches within searches suit one projection, but not an inner loop.
        if self._formula and not any(isinstance(b.shape, Separable) for b in self._curved):
            return None
        is_one_block = self._stated.has_rows and self._linear.has_cheap_projection
        is_one_block = (
            is_one_block and bool(self._stated.constrains.all()) and self._stated.has_bounds
        )
        return self._curved + ([whole_block(self._linear)] if is_one_block else self._sides)

    @cached_property
    def _sides(self) -> list[Block]:
        return blocks_of(self._stated)

    @cached_property
    def _inequalities(self) -> list[Block]:
        return [block for block in self._sides + self._curved if not block.is_equality]

    @cached_property
    def bounding_box(self) -> Polyhedron:
        return bounding_box(self.polyhedron, self._curved)

    @cached_property
    def _nearest_point(self) -> NearestPoint:
        return NearestPoint(self, self._maxiter)

    def nearest(self, v: Array) -> Array:
        return self._formula(v) if self._formula else self.project(v, math.inf).x

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        if self._formula:
            return Projection(self.repair(self._formula(finite(v))))
        if self._is_flat:
            return super().project(v, eps)
        # The nearest point of a larger set is the answer if it lies in this one.
        if self._holds(clipped := self._stated.clip(finite(v))):
            return Projection(self.repair(clipped))
        return self._nearest_point.project(v, eps)

    def first_member(self, x: Array, search: RootSearch) -> Array:
        """A large set's nearest point is as dear as the solve, and a start need only be near."""
        return self.projected(x) if len(x) <= FEW_VARIABLES else self.rough_projection(x)

    def rough_projection(self, v: Array) -> Array:
        if self._formula or self._is_flat:
            return self.projected(v)
        return self.repair(v)

    def lifted(self, member: Array | None = None) -> LiftedSet:
        if member is not None and self._n > FEW_VARIABLES and not self._is_flat:
            self._interior_near(member)  # It is quicker than Clarabel's search.
        return self.lifted_set

    def _holds(self, x: Array) -> bool:
        return self._linear.contains(x) and all(block.holds(x) for block in self._curved)

    def contains(self, x: Array) -> bool:
        if self._holds(x):
            return True
        if not (np.isfinite(x).all() and self.violation(x) <= _FLAT_VIOLATION * np.abs(x).max()):
            return False
        # Only a repair can find out whether the blocks at fault have any room.
        scratch = copy(self)
        vars(scratch).pop("_flat", None)  # It would remember the repair.
        if not self._is_flat:
            scratch.repair(x)
        return scratch._is_flat and ConicRegion.contains(scratch, x)

    def violation(self, x: Array) -> float:
        beyond = (block.shape.violation(block.values(x)) for block in self._curved)
        return max(self._stated.violation(x), *beyond)

    def repair(self, x: Array) -> Array:
        if self._is_flat:
            return super().repair(x)
        x = self._on_equalities(self._stated.clip(finite(x)))
        inside: Array | None = x
        if not all(block.is_safe(x) for block in self._inequalities):
            interior = self._interior_near(x)
            inside = None if interior is None else moved_inside(self._inequalities, x, interior)
        if inside is not None and self._holds(
            inside := self._flat.repair(self._stated.clip(inside))
        ):
            return inside
        self._is_flat = True
        return super().repair(x)

    @cached_property
    def _flat(self) -> PolyhedralRegion:
        """The equalities and the fixed variables."""
        p, is_fixed = self.polyhedron, self._stated.lb == self._stated.ub
        lb, ub = np.where(is_fixed, p.lb, -np.inf), np.where(is_fixed, p.ub, np.inf)
        rows = np.flatnonzero(p.is_equality)
        return PolyhedralRegion(Polyhedron(lb, ub, p.rows[rows], p.lower[rows], p.upper[rows]))

    @cached_property
    def _equalities(self) -> Equalities:
        p = self._flat.polyhedron
        return Equalities(p.rows, p.lower, 1.0 * (p.lb < p.ub))

    def _on_equalities(self, x: Array) -> Array:
        flat = self._flat
        x = flat.twinned(flat.polyhedron.clip(x))
        if flat.contains(x):
            return x
        return flat.twinned(flat.polyhedron.clip(self._equalities.nearest(x)))

    def _interior_near(self, x: Array) -> Array | None:
        if self._interior is None or np.abs(x).max() > _STALE * self._interior_size:
            found = interior_point(self._curved + self._sides, x, self._on_equalities)
            self._interior = self._interior if found is None else found
            self._interior_size = max(np.abs(x).max(), 0 if found is None else np.abs(found).max())
            self._is_flat = self._interior is None
        return self._interior

    def stencil(self, x: Array, steps: Array) -> Stencil:
        has_depth = all(block.shape.is_lipschitz for block in self._curved)
        if self._is_flat or not has_depth or (interior := self._interior_near(x)) is None:
            return super().stencil(x, steps)
        steps = steps * (self._stated.lb < self._stated.ub)
        offsets = along_equalities(self.polyhedron, x, steps)
        return stencil_inside(self._inequalities, x, interior, offsets, steps)
