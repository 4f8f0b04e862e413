"""What the set says of the size of each variable."""

from functools import cached_property

import numpy as np

from lmsolve._geometry.polyhedral.local import balanced_units
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._types import Array


class Extents:
    """Most Jacobians need none of it, so it is worked out on demand."""

    def __init__(self, limits: Polyhedron) -> None:
        self._limits = limits

    @cached_property
    def room(self) -> Array:
        """About how far the bounds, or a row with a limit other than 0, let each variable go."""
        p = self._limits
        room = np.where(p.ub > p.lb, p.ub - p.lb, np.inf)
        if p.has_rows:
            row, column, value = p.entries
            sides = np.abs(np.nan_to_num([p.lower, p.upper], posinf=0.0, neginf=0.0)).max(axis=0)
            np.minimum.at(room, column, np.where(sides > 0, sides, np.inf)[row] / np.abs(value))
        return room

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
