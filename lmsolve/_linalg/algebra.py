"""Choose dense, sparse or matrix-free algebra, from the first Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.damped_system import System
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.fill_estimates import (
    MESH_WIDTH,
    Factoring,
    factoring,
    gram_seconds,
    has_cheap_lu,
    long_rows,
)
from lmsolve._linalg.iterative_system import WORTH_ITERATING, IterativeSystem
from lmsolve._linalg.matrices import as_dense
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._linalg.timings import product_seconds
from lmsolve._tolerances import DENSE_VARIABLES
from lmsolve._types import Matrix, irregular

_SMALL = 40_000  # Entries: below this, sparse bookkeeping costs more than dense arithmetic.
_FEW_PRODUCTS = 100  # An operator with so few rows or columns is written out at once,
_SMALL_OPERATOR = 2_000_000  # if it has no more entries than this.


class Algebra(NamedTuple):
    """A kind of system, and how to bring each Jacobian to the storage that it takes."""

    system: type[System]
    stored: Callable[[Matrix], Matrix]
    factoring: Factoring | None = None  # That of the first Jacobian, if the choice needed it.


def choose_algebra(jacobian: Matrix) -> Algebra:
    m, n = jacobian.shape
    if isinstance(jacobian, np.ndarray):
        return Algebra(DenseSystem, as_dense)
    if not sp.issparse(jacobian):
        is_small = min(m, n) <= _FEW_PRODUCTS and max(m, n) * n <= _SMALL_OPERATOR
        return (
            Algebra(DenseSystem, _WrittenOut())
            if is_small
            else Algebra(IterativeSystem, _unchanged)
        )
    if max(m, n) * n <= max(_SMALL, 5 * jacobian.nnz):
        return Algebra(DenseSystem, as_dense)
    if n <= DENSE_VARIABLES:
        return Algebra(DenseSystem, sp.csr_array)
    jacobian, iterating = sp.csr_array(jacobian), WORTH_ITERATING * 2 * product_seconds(jacobian)
    if 2 * gram_seconds(jacobian) > iterating and not long_rows(jacobian).any():
        return Algebra(IterativeSystem, sp.csr_array)
    if m == n and has_cheap_lu(jacobian):
        return Algebra(SparseSystem, sp.csr_array)
    costs = factoring(jacobian)
    is_cheap = costs.total <= iterating
    stays_sparse = not costs.is_dense and costs.total < np.inf
    if stays_sparse and (is_cheap or costs.width <= MESH_WIDTH * np.sqrt(n)):
        return Algebra(SparseSystem, sp.csr_array, costs)
    return Algebra(IterativeSystem, sp.csr_array, costs)


class _WrittenOut:
    """Writes an operator out as an array, unless one product shows that the last still stands."""

    def __init__(self) -> None:
        self._product, self._array = np.empty(0), np.empty(0)

    def __call__(self, operator: Matrix) -> Matrix:
        last, self._product = self._product, operator @ irregular(operator.shape[1])
        if not np.array_equal(last, self._product):
            self._array = as_dense(operator)
        return self._array


def _unchanged(jacobian: Matrix) -> Matrix:
    return jacobian
