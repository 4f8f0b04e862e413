"""Weights that make F comparable with x, and the Jacobians that mix the two."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from lmsolve._linalg.matrices import column_norms, weighted_rows
from lmsolve._types import Array, Matrix

_SWEEPS = 2


class Weights(NamedTuple):
    """``of_x * x`` and ``of_f * F`` have the same unit."""

    of_x: Array
    of_f: Array


def balanced_weights(jacobian: Matrix) -> Weights:
    """Return the weights under which the Jacobian's rows and columns have about unit length."""
    transposed = transpose(jacobian)
    of_f = 1 / _positive(column_norms(transposed))
    for _ in range(_SWEEPS):
        of_x = _positive(column_norms(weighted_rows(jacobian, of_f)))
        of_f = 1 / _positive(column_norms(weighted_rows(transposed, 1 / of_x)))
    return Weights(of_x, of_f)


def transpose(matrix: Matrix) -> Matrix:
    return sp.csr_array(matrix.T) if sp.issparse(matrix) else matrix.T


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix + np.diag(diagonal)
    addend = sp.diags_array(diagonal, format="csr")
    return matrix + (addend if sp.issparse(matrix) else aslinearoperator(addend))


def _positive(norms: Array) -> Array:
    """A row or column that is empty says nothing of its unit, so it gets the others'."""
    is_usable = (norms > 0) & (norms < np.inf)
    if is_usable.all():
        return norms
    return np.where(is_usable, norms, np.median(norms[is_usable]) if is_usable.any() else 1.0)
