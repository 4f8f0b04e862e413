"""What the set says of the size of each variable."""

from functools import cached_property

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.polyhedron_builder import bounding_box
from lmsolve._polyhedra.local_programs import balanced_units
from lmsolve._types import Array


class Extents:
    """Most Jacobians need none of it, so it is worked out on demand."""

    def __init__(self, limits: Polyhedron) -> None:
        self._limits = limits

    @cached_property
    def room(self) -> Array:
        """How far the bounds, and those that the rows imply, let each variable go."""
        p = bounding_box(self._limits, []) if self._limits.has_rows else self._limits
        return np.where(p.ub > p.lb, p.ub - p.lb, np.inf)

    @property
    def longest_step(self) -> Array:
        """It fits on one side at least. Steps that the set cut short would agree by that alone."""
        return 0.5 * self.room

    @cached_property
    def units(self) -> Array:
        """A first guess at the size of a variable that is zero: 1, unless the set suggests less."""
        p, units = self._limits, np.minimum(self.room, 1.0)
        if not p.has_rows:
            return units
        balanced = balanced_units(p)
        in_rows = np.bincount(p.entries[1], minlength=len(units)) > 0
        return np.where(in_rows, np.minimum(units, balanced / balanced[in_rows].max()), units)
