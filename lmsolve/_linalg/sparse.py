"""Sparse damped systems: LU if square and undamped, and else the normal equations, refined."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmsolve._linalg.fill import long_rows
from lmsolve._linalg.saddle import SaddleSolver
from lmsolve._linalg.system import System, refined
from lmsolve._types import Array, Matrix


class SparseSystem(System):
    route = "sparse"

    def __init__(self, jacobian: sp.csr_array, scale: Array, previous: System | None = None):
        super().__init__(jacobian, scale, previous)
        self._saddle: SaddleSolver = (
            previous._saddle if isinstance(previous, SparseSystem) else SaddleSolver()
        )
        self._factored: tuple[float, Any] = (-1.0, None)

    @cached_property
    def _scaled(self) -> sp.csr_array:
        J = self.jacobian
        return sp.csr_array((J.data / self.scale[J.indices], J.indices, J.indptr), shape=J.shape)

    @cached_property
    def _is_border(self) -> Array:
        return long_rows(self.jacobian)

    @cached_property
    def parts(self) -> tuple[Matrix, Matrix | None]:
        return self.hessian, self._scaled[self._is_border] if self._is_border.any() else None

    @cached_property
    def hessian(self) -> sp.csr_array:
        core = self._scaled[~self._is_border] if self._is_border.any() else self._scaled
        return sp.csr_array(core.T.tocsr() @ core)

    def solve(self, damping: float, residual: Array, gradient: Array, accuracy: float) -> Array:
        if damping == 0 and self._lu is not None:
            p = self._lu.solve(-residual)
            if np.linalg.norm(p) < 1e13 * np.linalg.norm(residual):
                return p
        if self._factored[0] != damping:
            # With fewer rows than columns, an even damping picks the shortest of the solutions.
            least = 1e-9 if len(residual) < len(gradient) else 0.0
            self._saddle.load(*self.parts)
            self._factored = damping, self._saddle.inverse(max(damping, least))
        inverse = self._factored[1]
        return refined(self, damping, gradient, inverse(-gradient), inverse)

    @cached_property
    def _lu(self) -> Any:
        m, n = self.jacobian.shape
        if m != n or self._is_border.any():
            return None
        scaled = self._scaled.tocsc()
        # Where the diagonal can serve as the pivots, a symmetric ordering fills in far less.
        largest = abs(scaled).max(axis=0).toarray().ravel()
        on_diagonal = (np.abs(scaled.diagonal()) >= 0.1 * largest).all()
        try:
            if on_diagonal:
                return splu(scaled, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
            return splu(scaled)
        except RuntimeError:  # It is singular.
            return None
