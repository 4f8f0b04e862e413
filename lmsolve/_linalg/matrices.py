"""The same few operations on a dense, sparse or matrix-free Jacobian."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lmsolve._linalg.sparse_patterns import same_pattern
from lmsolve._memory import require
from lmsolve._types import Array, Matrix

_NORM_PROBES = 6
_SAMPLE_STRIDE = 101  # A sample tells most matrices apart.
_MANY_ENTRIES = 25_000  # From here, a sparse product repays the making of its matrix.


def column_norms(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        if matrix.size < 5000:  # Its strided loops lose on large arrays.
            return np.sqrt(np.vecdot(matrix.T, matrix.T))
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    if not sp.issparse(matrix):
        return _estimated_norms(matrix)
    if matrix.nnz < _MANY_ENTRIES:
        return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))
    squares = sp.csc_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape[::-1])
    return np.sqrt(squares @ np.ones(matrix.shape[0]))


def _estimated_norms(operator: LinearOperator) -> Array:
    rng, squares = np.random.default_rng(0), np.zeros(operator.shape[1])
    for _ in range(_NORM_PROBES):
        squares += operator.rmatvec(rng.standard_normal(operator.shape[0])) ** 2
    norms = np.sqrt(squares / _NORM_PROBES)
    # Scaling by the estimate's own scatter would only worsen the conditioning.
    typical = np.median(norms)
    return np.where((norms > typical / 30) & (norms < typical * 4), typical, norms)


def row_sizes(matrix: Matrix, x: Array) -> Array:
    """Return ``abs(matrix) @ abs(x)``, or for an operator a lower bound on it."""
    if isinstance(matrix, LinearOperator):
        return np.maximum(np.abs(matrix @ x), np.abs(matrix @ np.abs(x)))
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).dot(np.abs(x))
    sizes = type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
    return sizes @ np.abs(x)


def weighted_rows(matrix: Matrix, weights: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * weights[:, None]
    if sp.issparse(matrix):
        data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    return aslinearoperator(sp.diags_array(weights)) @ matrix


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return a dense or CSR matrix with its rows and columns multiplied by these."""
    if isinstance(matrix, np.ndarray):
        return matrix * rows[:, None] * columns
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def without_columns(matrix: Matrix, dropped: Array) -> Matrix:
    """Return a dense or CSR matrix with the masked columns set to zero."""
    if isinstance(matrix, np.ndarray):
        return np.where(dropped, 0.0, matrix)
    data = np.where(dropped[matrix.indices], 0.0, matrix.data)
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def are_equal(matrix: Matrix, other: Matrix) -> bool:
    """Whether two Jacobians are known to be the same, so that a factorisation still stands."""
    if isinstance(matrix, np.ndarray):
        return (
            isinstance(other, np.ndarray)
            and matrix[-1].tobytes() == other[-1].tobytes()
            and np.array_equal(matrix, other)
        )
    return (
        sp.issparse(matrix)
        and sp.issparse(other)
        and np.array_equal(matrix.data[::_SAMPLE_STRIDE], other.data[::_SAMPLE_STRIDE])
        and same_pattern(matrix, other)
        and np.array_equal(matrix.data, other.data)
    )


def as_dense(matrix: Matrix) -> Array:
    if isinstance(matrix, LinearOperator):
        m, n = matrix.shape
        require_dense((m, n))
        # One vector at a time: users' products are seldom written for columns.
        product, lines = (
            (matrix.rmatvec, np.empty((m, n))) if m < n else (matrix.matvec, np.empty((n, m)))
        )
        for k in range(len(lines)):
            lines[k] = product(np.eye(1, len(lines), k)[0])
        return lines if m < n else lines.T
    if isinstance(matrix, np.ndarray):
        return matrix
    require_dense(matrix.shape)
    return matrix.toarray(order="C")


def require_dense(shape: tuple[int, ...], copies: int = 1) -> None:
    what = f"Writing out a matrix of shape {shape}"
    require(8 * copies * math.prod(shape), what, "Use fewer variables or rows.")


def transpose(matrix: Matrix) -> Matrix:
    return sp.csr_array(matrix.T) if sp.issparse(matrix) else matrix.T


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(diagonal)
    addend = sp.diags_array(diagonal, format="csr")
    return matrix + (addend if sp.issparse(matrix) else aslinearoperator(addend))
