"""Rough times of the basic operations on one core. Only their ratios decide anything.

They are constants, not measurements of the run, so that a problem always takes the same route.
"""

import numpy as np
import scipy.sparse as sp

from lmsolve._types import Matrix

CALL = 1.5e-6  # A NumPy call on a short array.
STREAMED = 0.5e-9  # An entry of an array, read once.
GATHERED = 1.3e-9  # An entry of a sparse array, in a product with a vector.
BLOCKED = 0.05e-9  # A multiply-add in the BLAS's matrix products and factorisations.
SCALAR = 0.8e-9  # A multiply-add in a sparse or unblocked factorisation.
_OPERATOR = 15e-9  # A guess for each row and column of an operator, as for a Fourier transform.


def pass_seconds(length: float) -> float:
    """One elementwise operation on a vector."""
    return CALL + 2 * STREAMED * length


def product_seconds(matrix: Matrix) -> float:
    """One product with a vector."""
    if isinstance(matrix, np.ndarray):
        return CALL + STREAMED * matrix.size
    if sp.issparse(matrix):
        return 5 * CALL + GATHERED * (matrix.nnz + sum(matrix.shape))
    return 15 * CALL + _OPERATOR * sum(matrix.shape)


def eigen_seconds(order: int, count: int = 1) -> float:
    """Symmetric eigendecompositions, and the products that put the matrices back together."""
    return 20 * CALL + count * (2 * CALL + 100e-9 * order**2 + 5 * BLOCKED * order**3)
