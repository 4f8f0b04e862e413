"""Solve ``[[H + diag(theta), C.T], [C, -diag(delta)]] @ [p, y] = [top, bottom]``.

H is ``core + border.T @ border``. The border holds the few dense rows of a sparse Jacobian. They
join the rows C, with a delta of 1, so that they do not fill H in.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._linalg.factorisers import (
    BREAKDOWN,
    DenseCholesky,
    Diagonal,
    Factoriser,
    Solve,
    SparseLDL,
)
from lmsolve._linalg.fill_estimates import SHORT_ROW, suits_fronts
from lmsolve._linalg.matrices import as_dense
from lmsolve._linalg.multifrontal import Multifrontal
from lmsolve._linalg.sparse_patterns import row_of_entries, same_pattern
from lmsolve._tolerances import GRAM_FLOOR
from lmsolve._types import Array, Matrix

SaddleSolve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
_MOST_SCHUR_ROWS = 12
_MOST_RESPONSES = 2_000_000  # Entries of the dense solutions for the long rows.
_TIGHT = 1e-6  # A row with a smaller delta would swamp H if it were folded in.
_ROUNDING = 1e-14  # Of a diagonal entry that is a sum of products.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-10, 1e-9
_FRONTS_FROM = 1000  # Unknowns.


class SaddleSolver:
    """It keeps its ordering and symbolic factorisation for as long as the pattern stands."""

    def __init__(self) -> None:
        self._factoriser: Factoriser = DenseCholesky()
        self._matrix: Matrix = None
        self._rows: Matrix = None

    def load(self, core: Matrix, border: Matrix | None, rows: Matrix | None = None) -> None:
        n = core.shape[0]
        parts = [part for part in (rows, border) if part is not None and part.shape[0]]
        self._ones = np.ones(0 if border is None else border.shape[0])
        self._sizes = core.diagonal()
        self._sizes = self._sizes + (self._sizes == 0)
        count, stored = sum(part.shape[0] for part in parts), sum(part.size for part in parts)
        # Long rows fill a sparse factor in, unless there is only a diagonal to fill.
        are_long = stored > SHORT_ROW * count and count * n <= _MOST_RESPONSES and core.size > n
        are_apart = (4 * stored > count * n or are_long) and count < n
        if count <= _MOST_SCHUR_ROWS or (are_apart and not isinstance(core, np.ndarray)):
            self._rows, matrix = np.vstack([np.empty((0, n)), *map(as_dense, parts)]), core
            self._method = self._by_schur_complement
        elif isinstance(core, np.ndarray):
            self._rows, matrix, self._method = rows, core, self._folded
        else:
            self._rows = sp.vstack([sp.csr_array(part) for part in parts], format="csr")
            matrix = sp.block_array([[core, self._rows.T], [self._rows, None]], format="csr")
            self._method = self._as_a_whole
        if isinstance(core, np.ndarray):
            self._factoriser = DenseCholesky()
        elif not same_pattern(matrix, self._matrix):
            self._factoriser = _planned(matrix, is_definite=matrix is core)
        self._matrix = matrix

    def factor(
        self, theta: Array | float, delta: Array, free: Array, refinements: int = 2
    ) -> SaddleSolve:
        """Hold p at 0 outside the mask `free`, and y at 0 where `delta` is infinite."""
        count, self._refinements = len(delta), refinements
        delta = np.append(delta, self._ones)
        solve = self._method(theta, delta, free)

        def solve_without_border(top: Array, bottom: Array) -> tuple[Array, Array]:
            p, y = solve(top, np.append(bottom, 0.0 * self._ones))
            return p, y[:count]

        return solve_without_border

    def inverse(self, theta: Array | float, refinements: int = 2) -> Callable[[Array], Array]:
        """Return a solver for ``H + diag(theta)``, where no rows were loaded."""
        nothing, free = np.empty(0), np.ones(len(self._sizes), dtype=bool)
        if not len(self._ones):
            return self._factoriser.factor(self._matrix, theta + GRAM_FLOOR * self._sizes, free)
        solve = self.factor(theta, nothing, free, refinements)
        return lambda top: solve(top, nothing)[0]

    def _by_schur_complement(self, theta: Array | float, delta: Array, free: Array) -> SaddleSolve:
        inverse = self._factoriser.factor(self._matrix, theta + GRAM_FLOOR * self._sizes, free)
        return _with_rows(inverse, self._rows, delta, self._refinements)

    def _folded(self, theta: Array | float, delta: Array, free: Array) -> SaddleSolve:
        """Fold many rows into a dense H. Slack ones vanish, and tight ones stiffen it."""
        rows, is_tight = self._rows, delta < _TIGHT
        weights = 1.0 / np.where(is_tight, 1.0, delta)
        matrix = self._matrix + as_dense(rows.T @ (sp.diags_array(weights) @ rows))
        floor = GRAM_FLOOR * self._sizes + _ROUNDING * matrix.diagonal()
        inverse = self._factoriser.factor(matrix, theta + floor, free)
        left = 1 - np.where(is_tight, delta, 0.0)  # The share of y that folding leaves.
        rest = np.where(is_tight, delta / left, np.inf)
        solve_tight = _with_rows(inverse, rows, rest, self._refinements)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            p, y = solve_tight(top + (weights * bottom) @ rows, bottom)
            return p, np.where(is_tight, y / left, weights * (rows @ p - bottom))

        return solve

    def _as_a_whole(self, theta: Array | float, delta: Array, free: Array) -> SaddleSolve:
        n, used, refinements = len(free), delta < np.inf, self._refinements
        kept = np.append(free, used)
        diagonal = np.append(theta + GRAM_FLOOR * self._sizes, np.where(used, -delta, 0.0))
        # Without pivoting both blocks must be clearly definite; refinement takes that out again.
        firm = np.append(_PRIMAL_SHIFT * self._sizes, np.full(len(delta), -_DUAL_SHIFT))
        inverse = self._factoriser.factor(self._matrix, diagonal + firm, kept)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            rhs = np.append(top, bottom)
            solution = inverse(rhs)
            for _ in range(refinements):
                solution += inverse(rhs - self._matrix @ solution - diagonal * solution)
            return solution[:n], solution[n:]

        return solve


def _planned(matrix: sp.csr_array, is_definite: bool) -> Factoriser:
    if np.array_equal(matrix.indices, row_of_entries(matrix)):
        return Diagonal()
    if is_definite and matrix.shape[0] > _FRONTS_FROM and suits_fronts(matrix):
        return Multifrontal(matrix)
    return SparseLDL(matrix)


def _with_rows(inverse: Solve, all_rows: Matrix, delta: Array, refinements: int) -> SaddleSolve:
    """Add rows to a solver for H, by their Schur complement."""
    used = np.flatnonzero(delta < np.inf)
    if not len(used):
        return lambda top, bottom: (inverse(top), np.zeros(len(delta)))
    rows = as_dense(all_rows[used])
    responses = inverse(rows.T).T
    schur = rows @ responses.T
    sizes = schur.diagonal()
    schur += np.diag(delta[used] + _ROUNDING * sizes + GRAM_FLOOR * (sizes == 0))
    try:
        stiffness = np.linalg.inv(schur)
    except np.linalg.LinAlgError:
        raise BackendError(BREAKDOWN) from None

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        p, y = inverse(top), np.zeros(len(delta))
        for _ in range(1 + refinements):  # They mend the cancellation if H is nearly singular.
            change = stiffness @ (rows @ p - delta[used] * y[used] - bottom[used])
            p -= change @ responses
            y[used] += change
        return p, y

    return solve
