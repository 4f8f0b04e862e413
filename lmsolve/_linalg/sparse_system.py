"""Sparse damped systems: LU if square and undamped, and else the normal equations, refined."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmsolve._linalg.damped_system import System, refined
from lmsolve._linalg.fill_estimates import has_dense_row, long_rows
from lmsolve._linalg.gram_map import GramMap, gram_map
from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._linalg.sparse_patterns import same_pattern
from lmsolve._types import Array, Matrix

_ABOVE_FLOOR = 3e-11  # A damping beside which the floor under the pivots hardly matters.
_MARGIN = 1e-4  # On the accuracy, since refinement sees little of the flattest directions.
_SINGULAR = 1e13  # A step of so many times the residuals comes from a pivot that is rounding.
_EVEN_DAMPING = 1e-9
_DOMINANT, _PIVOT_THRESHOLD = 0.1, 0.01  # Of a column's largest entry: to start, and to go on.


class SparseSystem(System):
    route = "sparse"

    def __init__(self, jacobian: sp.csr_array, scale: Array, previous: System | None = None):
        super().__init__(jacobian, scale, previous)
        self._saddle = SaddleSolver()
        self._factored: tuple[float, Any] = (-1.0, None)
        self._map: GramMap | None = None
        if isinstance(previous, SparseSystem):
            self._saddle, self._map, self.will_recur = previous._saddle, previous._map, True

    @cached_property
    def _scaled(self) -> sp.csr_array:
        J = self.jacobian
        data = J.data / self.scale.take(J.indices)
        return sp.csr_array((data, J.indices, J.indptr), shape=J.shape)

    @cached_property
    def _is_border(self) -> Array:
        return long_rows(self.jacobian)

    @cached_property
    def parts(self) -> tuple[Matrix, Matrix | None]:
        return self.hessian, self._scaled[self._is_border] if self._is_border.any() else None

    @cached_property
    def hessian(self) -> sp.csr_array:
        core = self._scaled[~self._is_border] if self._is_border.any() else self._scaled
        if self._map is None and self.will_recur:
            self._map = gram_map(core)
        if self._map is not None and same_pattern(core, self._map.pattern):
            return self._map(core.data)
        return sp.csr_array(core.T.tocsr() @ core)  # A pattern that changed once may do so again.

    def solve(self, damping: float, residual: Array, gradient: Array, accuracy: float) -> Array:
        if damping == 0 and self._lu is not None:
            p = self._lu.solve(-residual)
            if np.linalg.norm(p) < _SINGULAR * np.linalg.norm(residual):
                return p
        if self._factored[0] != damping:
            # With fewer rows than columns, an even damping picks the shortest of the solutions.
            least = _EVEN_DAMPING if len(residual) < len(gradient) else 0.0
            self._saddle.load(*self.parts)
            self._factored = damping, self._saddle.inverse(max(damping, least))
        inverse = self._factored[1]
        if accuracy and damping >= _ABOVE_FLOOR and not self._is_border.any():
            return inverse(-gradient)
        return refined(self, damping, gradient, inverse(-gradient), inverse, _MARGIN * accuracy)

    @cached_property
    def _lu(self) -> Any:
        m, n = self.jacobian.shape
        if m != n or has_dense_row(self.jacobian):
            return None
        columns = self._scaled.tocsc()
        # Where the diagonal can serve as the pivots, a symmetric ordering fills in far less.
        largest = abs(columns).max(axis=0).toarray().ravel()
        on_diagonal = (np.abs(columns.diagonal()) >= _DOMINANT * largest).all()
        try:
            if on_diagonal:
                return splu(
                    columns, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True}
                )
            return splu(columns)
        except RuntimeError:  # It is singular.
            return None
