"""Factorise ``matrix + diag(diagonal)`` on the free variables, many times for one pattern."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from lmsolve._errors import BackendError
from lmsolve._linalg.dense import shifted
from lmsolve._types import Array, Matrix

# Takes a vector and returns the solution, which is zero outside the free variables.
Solve: TypeAlias = Callable[[Array], Array]
_BREAKDOWN = "A matrix that should be positive definite could not be factorised."


class Factoriser(Protocol):
    def factor(self, matrix: Matrix, diagonal: Array, free: Array) -> Solve:
        """Return a solver, which is valid until the next call; `free` is a mask."""


class DenseCholesky:
    def factor(self, matrix: Array, diagonal: Array, free: Array) -> Solve:
        kept = np.flatnonzero(free)
        if len(kept) < len(free):
            matrix = matrix[kept][:, kept]
        factor, failed = lapack.dpotrf(
            shifted(matrix, diagonal[kept]).T, overwrite_a=True, clean=False
        )
        if failed:
            raise BackendError(_BREAKDOWN)

        def solve(rhs: Array) -> Array:
            # With one right-hand side, dtrsv is several times as fast as dpotrs.
            return blas.dtrsv(factor, blas.dtrsv(factor, rhs, trans=1))

        return _on(kept, solve)


class BandedCholesky:
    """Leaving variables out narrows the band as well as shortening it."""

    def __init__(self, pattern: sp.csr_array, order: Array) -> None:
        place = np.argsort(order)
        row, column = place[_row_of_entries(pattern)], place[pattern.indices]
        self._order, self._lower = order, np.flatnonzero(row >= column)
        self._row, self._column = row[self._lower], column[self._lower]

    def factor(self, matrix: sp.csr_array, diagonal: Array, free: Array) -> Solve:
        is_kept = free[self._order]
        kept, place = self._order[is_kept], np.cumsum(is_kept) - 1
        used = np.flatnonzero(is_kept[self._row] & is_kept[self._column])
        column = place[self._column[used]]
        depth = place[self._row[used]] - column
        band = np.zeros((depth.max(initial=0) + 1, len(kept)), order="F")
        band[depth, column] = matrix.data[self._lower[used]]
        band[0] += diagonal[kept]
        band, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            raise BackendError(_BREAKDOWN)
        return _on(kept, lambda rhs: lapack.dpbtrs(band, rhs, lower=True)[0])


class SparseLDL:
    """One symbolic factorisation. It also takes quasi-definite matrices."""

    def __init__(self, pattern: sp.csr_array) -> None:
        n, row, column = pattern.shape[0], _row_of_entries(pattern), pattern.indices
        self._off_diagonal = np.flatnonzero(row < column)
        self._row, self._column = row[self._off_diagonal], column[self._off_diagonal]
        where = np.append(self._row, np.arange(n)), np.append(self._column, np.arange(n))
        # Number the entries, to learn the order in which a CSC matrix stores them.
        self._upper = sp.csc_matrix((np.arange(1.0, len(where[0]) + 1), where), shape=(n, n))
        self._source = self._upper.data.astype(int) - 1
        self._solver: Any = None

    def factor(self, matrix: sp.csr_array, diagonal: Array, free: Array) -> Solve:
        import qdldl

        coupling = matrix.data[self._off_diagonal] * (free[self._row] & free[self._column])
        pivots = np.where(free, matrix.diagonal() + diagonal, 1.0)
        self._upper.data = np.append(coupling, pivots)[self._source]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            raise BackendError(_BREAKDOWN) from None
        return lambda rhs: self._solver.solve(rhs * free)


def _row_of_entries(matrix: sp.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _on(kept: Array, solve_kept: Solve) -> Solve:
    def solve(rhs: Array) -> Array:
        solution = np.zeros(len(rhs))
        if len(kept):
            solution[kept] = solve_kept(rhs[kept])
        return solution

    return solve
