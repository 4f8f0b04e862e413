"""Bounds and linear rows, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._types import Array, Matrix

_LONG_SUM = 10_000  # Entries, beyond which a running sum may drift too far.
_SMALL = 20_000  # Entries of an array whose products cost less than a sparse matrix's overhead.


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

    @property
    def constrains(self) -> Array:
        """Which variables have a bound, or are in a row."""
        used = (self.lb > -np.inf) | (self.ub < np.inf)
        used[self.entries[1]] = True
        return used

    @cached_property
    def has_disjoint_rows(self) -> bool:
        """Whether no variable is in two rows."""
        return not self.has_rows or bool(np.bincount(self.entries[1]).max() == 1)

    @property
    def has_overlapping_sparse_rows(self) -> bool:
        return not (isinstance(self.rows, np.ndarray) or self.has_disjoint_rows)

    @cached_property
    def is_equality(self) -> Array:
        return self.lower == self.upper

    @cached_property
    def abs_rows(self) -> Matrix:
        """``abs_rows @ abs(x)`` is the size against which a row's rounding is measured."""
        return abs(self.rows)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lb), self.ub)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """The row, column and value of each nonzero of `rows`, row by row."""
        if isinstance(self.rows, np.ndarray):
            row, column = self.rows.nonzero()
            return row, column, self.rows[row, column]
        row = row_of_entries(self.rows)
        stored = self.rows.data != 0
        return row[stored], self.rows.indices[stored], self.rows.data[stored]

    def products(self, x: Array) -> Array:
        """Return ``rows @ x``, summing long rows in pairs: a running sum can drift past 1e-12."""
        if len(x) <= _LONG_SUM or not self.has_rows:
            return self.rows.dot(x)
        if isinstance(self.rows, np.ndarray):
            return np.array([(row * x).sum() for row in self.rows])
        return np.add.reduceat(self.rows.data * x[self.rows.indices], self.rows.indptr[:-1])

    def excess(self, x: Array) -> Array:
        """Return how far each row is beyond its nearer side; it is negative inside."""
        products = self.products(x)
        return np.maximum(products - self.upper, self.lower - products)

    def violation(self, x: Array) -> float:
        beyond_bounds = np.maximum(self.lb - x, x - self.ub).max(initial=0.0)
        return float(self.excess(x).max(initial=beyond_bounds))

    def restricted(self, variables: Array, rows: Array) -> "Polyhedron":
        """Return the part on `variables`, of which alone the chosen `rows` speak."""
        block = compact(self.rows[rows][:, variables])
        return Polyhedron(
            self.lb[variables], self.ub[variables], block, self.lower[rows], self.upper[rows]
        )


def box(lb: Array, ub: Array) -> Polyhedron:
    no_sides = np.empty(0)
    return Polyhedron(lb, ub, np.empty((0, len(lb))), no_sides, no_sides)


def whole_space(n: int) -> Polyhedron:
    ub = np.full(n, np.inf)
    return box(-ub, ub)


def suits_dense(m: int, n: int, stored: int) -> bool:
    """Whether m rows with so many stored entries are small or full enough to be an array."""
    return m * n <= max(_SMALL, 4 * stored)


def compact(rows: Matrix) -> Matrix:
    """Return `rows` in the storage that a `Polyhedron` wants."""
    if isinstance(rows, np.ndarray):
        return np.ascontiguousarray(rows)
    m, n = rows.shape
    return rows.toarray(order="C") if suits_dense(m, n, rows.nnz) else rows.tocsr()
