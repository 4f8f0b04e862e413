"""Residuals as the user holds them, of any shape, complex or masked, as one flat real vector."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lmsolve._types import Array, Matrix


class Packing(NamedTuple):
    """The entries that are not masked, in row order; real parts first, then imaginary ones."""

    shape: tuple[int, ...]
    is_complex: bool
    kept: Array | None  # Flat indices; None stands for all.

    @property
    def size(self) -> int:
        """The number of entries before packing."""
        return math.prod(self.shape)

    @property
    def only_flattens(self) -> bool:
        return self.kept is None and not self.is_complex

    def vector(self, values: Array) -> Array:
        return self.rows(values.reshape(-1))

    def rows(self, matrix: Matrix) -> Matrix:
        """Pack the first axis of an array, a CSR array or an operator."""
        if self.only_flattens:
            return matrix
        if isinstance(matrix, LinearOperator):
            return self._operator(matrix)
        if self.kept is not None:
            matrix = matrix[self.kept]
        if not self.is_complex:
            return matrix
        parts = [matrix.real, matrix.imag]
        return sp.vstack(parts, format="csr") if sp.issparse(matrix) else np.concatenate(parts)

    def unpacked(self, vector: Array) -> Array:
        """Undo `vector`. What was left out is masked, and zero under the mask."""
        if self.is_complex:
            real, imaginary = np.split(vector, 2)
            vector = real + 1j * imaginary
        if self.kept is None:
            return vector.reshape(self.shape)
        whole = np.ma.array(np.zeros(self.size, vector.dtype), mask=True)
        whole[self.kept] = vector
        return whole.reshape(self.shape)

    def _operator(self, given: LinearOperator) -> LinearOperator:
        def adjoint(vector: Array) -> Array:
            return given.rmatvec(np.asarray(self.unpacked(vector.ravel())).ravel()).real

        m = (self.size if self.kept is None else len(self.kept)) * (1 + self.is_complex)
        shape = m, given.shape[1]
        return LinearOperator(shape, lambda v: self.vector(given.matvec(v)), adjoint, dtype=float)


def packing_of(values: Array, mask: Any, name: str) -> Packing:
    """Return the packing of arrays like `values`, without the entries where `mask` is true."""
    kept = np.flatnonzero(~mask) if mask is not np.ma.nomask and mask.any() else None
    if kept is not None and not len(kept):
        raise ValueError(f"Every entry of `{name}` is masked, so nothing is left to fit.")
    return Packing(values.shape, values.dtype.kind == "c", kept)
