"""Factorise a symmetric indefinite matrix many times, and tell its inertia."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from lmsolve._linalg.factorisers import unshifted_solve
from lmsolve._types import Array

# QDLDL does not pivot, so each diagonal entry is moved this far, and refinement undoes that.
_SHIFT = 1e-10


class KKTSolver:
    """The first `primal` rows should give positive pivots, and the others negative ones."""

    def __init__(self, primal: int, size: int) -> None:
        self._primal, self._size = primal, size
        self._shift = np.where(np.arange(size) < primal, _SHIFT, -_SHIFT)
        self._coordinates: Sequence[tuple[Array, Array]] = ()
        self._keys = np.arange(size) * (size + 1)
        self._solver: Any = None

    def load(self, parts: Sequence[tuple[Array, Array, Array]]) -> None:
        """Take the rows, columns and values of entries in the upper triangle, which add up."""
        if len(parts) != len(self._coordinates) or not all(
            _is_same(row, known[0]) and _is_same(column, known[1])
            for (row, column, _), known in zip(parts, self._coordinates, strict=True)
        ):
            self._analyse([part[:2] for part in parts])
        values = np.concatenate([part[2] for part in parts])
        self._entries = np.bincount(self._places, values, len(self._keys))

    def _analyse(self, coordinates: Sequence[tuple[Array, Array]]) -> None:
        """The pattern only grows, so that an ordering lasts."""
        size, self._coordinates = self._size, coordinates
        keys = np.concatenate([column.astype(np.int64) * size + row for row, column in coordinates])
        ordered = np.sort(np.append(self._keys, keys))
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        if len(distinct) > len(self._keys) or self._solver is None:
            starts = np.searchsorted(distinct, size * np.arange(size + 1))
            self._upper = sp.csc_matrix(
                (np.ones(len(distinct)), distinct % size, starts), (size, size)
            )
            self._keys, self._solver = distinct, None
        self._places = np.searchsorted(self._keys, keys)

    def factor(self, diagonal: Array) -> bool:
        """Factorise with this added to the diagonal, and return whether the inertia is right."""
        upper = self._upper
        upper.data[:], on_diagonal = self._entries, upper.indptr[1:] - 1
        upper.data[on_diagonal] += diagonal + self._shift
        self._lower, self._surplus = upper.T, upper.data[on_diagonal] + self._shift
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        pivots = self._solver.factors()[1]
        counts = np.count_nonzero(pivots > 0), np.count_nonzero(pivots < 0)
        return counts == (self._primal, self._size - self._primal)

    def solve(self, right: Array) -> Array:
        return unshifted_solve(self._solver, self._upper, self._lower, self._surplus, right)


def _is_same(one: Array, other: Array) -> bool:
    return one is other or np.array_equal(one, other)
