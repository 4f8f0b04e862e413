"""Factorise ``matrix + diag(diagonal)`` on the free variables, many times for one pattern."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
import qdldl
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._linalg.dense_system import cholesky, cholesky_solve, shifted
from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._types import Array, Matrix

# Solves for a vector, or for many as columns. The solution is zero outside the free variables.
Solve: TypeAlias = Callable[[Array], Array]
_FEW_COLUMNS = 50  # For more, an inverse pays.
_MOST_REFINEMENTS, _SOLVED, _SLOW = 8, 1e-11, 0.5  # The last two are shares of the residual.
BREAKDOWN = "A matrix that should be positive definite could not be factorised."


class Factoriser(Protocol):
    def factor(self, matrix: Matrix, diagonal: Array, free: Array) -> Solve:
        """Return a solver, which is valid until the next call; `free` is a mask."""


class DenseCholesky:
    def factor(self, matrix: Array, diagonal: Array, free: Array) -> Solve:
        kept = np.flatnonzero(free)
        if len(kept) < len(free):
            matrix = matrix.take(kept, 0).take(kept, 1)
        factor = cholesky(shifted(matrix, diagonal[kept]))
        if factor is None:
            raise BackendError(BREAKDOWN)

        def solve(rhs: Array) -> Array:
            if rhs.ndim == 1:
                return cholesky_solve(factor, rhs)
            if rhs.shape[1] <= _FEW_COLUMNS:
                return by_columns(solve)(rhs)
            inverse = np.linalg.inv(factor)
            return inverse @ (inverse.T @ rhs)

        return _on(kept, solve)


class Diagonal:
    def factor(self, matrix: sp.csr_array, diagonal: Array, free: Array) -> Solve:
        inverse = free / (matrix.diagonal() + diagonal)
        return lambda rhs: (inverse * rhs.T).T


class SparseLDL:
    """One symbolic factorisation. It also takes quasi-definite matrices."""

    def __init__(self, pattern: sp.csr_array) -> None:
        n, row, column = pattern.shape[0], row_of_entries(pattern), pattern.indices
        self._off_diagonal = np.flatnonzero(row < column)
        self._row, self._column = row[self._off_diagonal], column[self._off_diagonal]
        where = np.append(self._row, np.arange(n)), np.append(self._column, np.arange(n))
        # Number the entries, to learn the order in which a CSC matrix stores them.
        self._upper = sp.csc_matrix((np.arange(1.0, len(where[0]) + 1), where), shape=(n, n))
        self._source = self._upper.data.astype(int) - 1
        self._solver: Any = None

    def factor(self, matrix: sp.csr_array, diagonal: Array, free: Array) -> Solve:
        kept = np.flatnonzero(free)
        if len(kept) < 0.7 * len(free):  # So much less fill pays for a new ordering.
            part = matrix[kept][:, kept]
            if not len(kept):
                return np.zeros_like
            return _on(kept, SparseLDL(part).factor(part, diagonal[kept], free[kept]))
        coupling = matrix.data[self._off_diagonal] * (free[self._row] & free[self._column])
        pivots = np.where(free, matrix.diagonal() + diagonal, 1.0)
        self._upper.data = np.append(coupling, pivots)[self._source]
        self._solver = ldl(self._upper, self._solver)
        return by_columns(lambda rhs: self._solver.solve(rhs * free))


def ldl(upper: sp.csc_matrix, last: Any = None) -> Any:
    """Return qdldl's solver for this upper triangle, reusing the analysis of `last`."""
    try:
        if last is None:
            return qdldl.Solver(upper, upper=True)
        last.update(upper, upper=True)
    except (RuntimeError, ValueError):
        raise BackendError(BREAKDOWN) from None
    if not last.factors()[1].all():  # At a zero pivot, `update` stops without a word.
        raise BackendError(BREAKDOWN)
    return last


def unshifted_solve(
    factors: Any, upper: Matrix, lower: Matrix, surplus: Array, right: Array
) -> Array:
    """Solve with ``upper + lower - diag(surplus)``, by refining with a shifted one's factors."""
    solution, before = factors.solve(right), np.abs(right).max()
    enough = _SOLVED * before
    for _ in range(_MOST_REFINEMENTS):
        rest = right - (upper @ solution + lower @ solution - surplus * solution)
        if not enough < (error := np.abs(rest).max()) < _SLOW * before:
            break
        solution += factors.solve(rest)
        if error * error < 0.1 * enough * before:  # Each round gains as much as the last.
            break
        before = error
    return solution


def by_columns(solve: Solve) -> Solve:
    """Let a solver for one vector take many."""
    return lambda rhs: solve(rhs) if rhs.ndim == 1 else np.array([*map(solve, rhs.T)]).T


def _on(kept: Array, solve_kept: Solve) -> Solve:
    def solve(rhs: Array) -> Array:
        solution = np.zeros(rhs.shape)
        if len(kept):
            solution[kept] = solve_kept(rhs[kept])
        return solution

    return solve
