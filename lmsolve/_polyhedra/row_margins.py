"""How far inside each row of a polyhedron a point must be, to be safe from rounding.

Each row is measured against its size, ``abs(row) @ abs(x)``, so nothing here depends on units. Only
a row that cannot be met so, as when all its terms must vanish, is given an absolute floor.
"""

from functools import cached_property

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._polyhedra.row_layout import Layout
from lmsolve._tolerances import EQUALITY_GUARANTEE, EQUALITY_TOLERANCE
from lmsolve._types import EPS, Array

SPARE = 1.5 * EPS  # An inequality is safe this far inside, and a repair aims `AIM` inside.
AIM = 4 * EPS
_FLOOR = 0.01  # Under the floor, a variable counts as this share of 1, or of the largest if less.


class Margins:
    def __init__(self, polyhedron: Polyhedron) -> None:
        self._p = polyhedron
        # Of each row's size. Rows found to have no room join the equalities.
        self.shares = np.where(polyhedron.is_equality, -EQUALITY_TOLERANCE, SPARE)
        self._is_floored = np.zeros(len(self.shares), dtype=bool)

    @cached_property
    def layout(self) -> Layout:
        """Points that are clear of the inequalities never need this, so it is built late."""
        return Layout(self._p)

    def relax_for(self, x: Array, has_floor: bool) -> bool:
        """If x misses only by rounding, take the rows at fault to have no room, and say so."""
        sizes = self._p.abs_rows @ floored(x) if has_floor else self.sizes(x)
        if not (self._p.excess(x) <= EQUALITY_TOLERANCE * sizes).all():
            return False
        self.shares[self._shortfall(x) > 0] = -EQUALITY_TOLERANCE
        self._is_floored |= self._shortfall(x) > 0
        return True

    def excuses(self, x: Array) -> bool:
        """Whether x misses only rows that are known to have no room, and within the guarantee."""
        return bool(
            (self._p.excess(x) <= EQUALITY_GUARANTEE * self.sizes(x) * (self.shares < 0)).all()
        )

    @property
    def has_floors(self) -> bool:
        return bool(np.count_nonzero(self._is_floored))

    def sizes(self, x: Array) -> Array:
        sizes = self._p.abs_rows.dot(np.abs(x))
        if self.has_floors:
            return np.where(self._is_floored, self._p.abs_rows @ floored(x), sizes)
        return sizes

    def _shortfall(self, x: Array) -> Array:
        excess = self._p.excess(x)
        shortfall = excess + self.shares * self.sizes(x)
        if np.count_nonzero(shortfall > 0):  # An exact row needs nothing to spare.
            return np.where(self.layout.is_exact, np.minimum(excess, shortfall), shortfall)
        return shortfall

    def is_safe(self, x: Array) -> bool:
        return bool(np.count_nonzero(self._shortfall(x) <= 0) == len(self.shares))

    @cached_property
    def _full_aims(self) -> Array:
        return sum_margin(np.bincount(self._p.entries[0]))

    def aims(self) -> Array:
        return self._full_aims * ((self.shares > 0) & ~self.layout.is_exact)


def sum_margin(counts: Array) -> Array:
    """A long sum rounds more, and users will not add it up in our order."""
    return AIM + 0.25 * EPS * np.sqrt(counts)


def floored(x: Array) -> Array:
    sizes = np.abs(x)
    return np.maximum(sizes, _FLOOR * min(sizes.max(), 1.0))
