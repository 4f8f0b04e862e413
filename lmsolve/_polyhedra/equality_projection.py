"""The nearest point that keeps some linear equations, which may depend on one another."""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.factorisers import Solve, ldl
from lmsolve._linalg.matrices import scaled
from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._tolerances import GRAM_FLOOR
from lmsolve._types import TINY, Array, Matrix

_ZERO_ENTRY = 1e-15  # Of the largest move.
_MOST_REFINEMENTS = 12
_SHORT_COLUMN = 30


class Equalities:
    """Nearness is measured in `units`; a variable whose unit is 0 stays as it is."""

    def __init__(
        self, rows: Matrix, sides: Array, units: Array, sizes: Array | None = None
    ) -> None:
        self._rows, self._sides, self._units = rows, sides, units
        rows = sp.csr_array(rows)
        self.sizes = abs(rows) @ units + TINY if sizes is None else sizes
        unit_rows, n = scaled(rows, 1 / self.sizes, units), len(units)
        uses = np.bincount(rows.indices, minlength=n)
        if uses @ uses <= _SHORT_COLUMN * rows.nnz:  # The variables are eliminated with no fill.
            columns = unit_rows.T.tocsr()
            inverse = _inverse(unit_rows @ columns)
            self._move = lambda missing: columns @ inverse(missing)
        else:
            saddle = SaddleSolver()
            saddle.load(sp.eye_array(n, format="csr"), None, unit_rows)
            solve = saddle.factor(0.0, np.full(len(sides), GRAM_FLOOR), np.ones(n, dtype=bool))
            self._move = lambda missing: solve(np.zeros(n), missing)[0]

    def nearest(self, start: Array) -> Array:
        x, last = start, np.inf
        for _ in range(_MOST_REFINEMENTS):
            missing = (self._sides - self._rows @ x) / self.sizes
            if not (error := np.abs(missing).max(initial=0.0)) < 0.5 * last:
                break
            x, last = x + self._units * self._move(missing), error
        moved = (np.abs(x - start) / (self._units + TINY)).max()
        # What is left of an entry that cancels is rounding, and only an exact 0 meets an apex.
        return np.where(np.abs(x) < _ZERO_ENTRY * self._units * moved, 0.0, x)


def _inverse(gram: sp.csr_array) -> Solve:
    """Rows that cannot move get a pivot of 1. The matrix is symmetric, so rows serve as columns."""
    count, row, diagonal = gram.shape[0], row_of_entries(gram), gram.diagonal()
    is_above = gram.indices < row
    ends = np.cumsum(np.bincount(row[is_above], minlength=count))
    pivots = (1 + GRAM_FLOOR) * diagonal + (diagonal == 0)
    entries = np.insert(gram.data[is_above], ends, pivots)
    places = np.insert(gram.indices[is_above], ends, np.arange(count))
    upper = sp.csc_matrix((entries, places, np.append(0, ends) + np.arange(count + 1)), gram.shape)
    upper.sort_indices()
    return ldl(upper).solve
