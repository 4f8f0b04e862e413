"""Questions about where a CSR array has its entries."""

import numpy as np
import scipy.sparse as sp

from lmsolve._types import Array, Matrix


def row_of_entries(matrix: sp.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def same_pattern(matrix: sp.csr_array, other: Matrix) -> bool:
    return (
        sp.issparse(other)
        and np.array_equal(matrix.indptr, other.indptr)
        and np.array_equal(matrix.indices, other.indices)
    )


def repeats_last_row(matrix: sp.csr_array) -> Array:
    """Return which rows have their entries where the row before has."""
    lengths, row = np.diff(matrix.indptr), row_of_entries(matrix)
    is_same = np.append(False, lengths[1:] == lengths[:-1])
    above = np.arange(matrix.nnz) - (lengths * is_same)[row]
    is_same[row[matrix.indices != matrix.indices[above]]] = False
    return is_same
