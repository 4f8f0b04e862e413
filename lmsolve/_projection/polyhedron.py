"""Bounds and linear rows, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmsolve._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """``lb <= x <= ub`` and ``lower <= rows @ x <= upper``; equal sides make an equality.

    `rows` is a C-ordered array or a CSR array, with no zero row, in the user's own units.
    """

    lb: Array
    ub: Array
    rows: Matrix
    lower: Array
    upper: Array

    @cached_property
    def has_bounds(self) -> bool:
        return bool(self.lb.max() > -np.inf or self.ub.min() < np.inf)

    @property
    def has_rows(self) -> bool:
        return len(self.lower) > 0

    @cached_property
    def is_equality(self) -> Array:
        return self.lower == self.upper

    @cached_property
    def abs_rows(self) -> Matrix:
        """``abs_rows @ abs(x)`` is the size against which a row's rounding is measured."""
        return abs(self.rows)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lb), self.ub)
