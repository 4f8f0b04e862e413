"""Damped systems whose factors are dear: products come first, and factors only if they must."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr

from lmsolve._linalg.damped_system import System, Unfinished
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.matrices import as_dense
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._types import Array, Matrix

WORTH_ITERATING = 100  # If factors cost no more than so many products, iteration seldom wins.
_MOST_ITERATIONS = 5000
_OUT_OF_ITERATIONS = 7  # A code of lsmr.


class IterativeSystem(System):
    route = "matrix-free or factored, by cost"

    def __init__(self, jacobian: Matrix, scale: Array, previous: System | None = None) -> None:
        super().__init__(jacobian, scale, previous)
        is_alike = isinstance(previous, IterativeSystem)
        self._needs_factors: bool = (
            isinstance(previous, IterativeSystem) and previous._needs_factors
        )
        self._last_direct = vars(previous).get("direct") if is_alike else None

    @cached_property
    def direct(self) -> System:
        previous, self._last_direct = self._last_direct, None
        if not sp.issparse(self.jacobian):
            return DenseSystem(as_dense(self.jacobian), self.scale)
        kind = DenseSystem if self.factoring.is_dense else SparseSystem
        return kind(self.jacobian, self.scale, previous)

    def solve(self, damping: float, residual: Array, gradient: Array, accuracy: float) -> Array:
        products = self.factoring.total / self.product_seconds
        if products == math.inf or (accuracy and not self._needs_factors):
            # LSMR's test on the gradient is blind to small singular values, so it gets a margin.
            tolerance, most = max(1e-5 * accuracy, 1e-14), int(min(products / 2, _MOST_ITERATIONS))
            scaled = LinearOperator(self.jacobian.shape, self.jvp, self.gradient, dtype=float)
            p, code = lsmr(scaled, -residual, np.sqrt(damping), tolerance, tolerance, 0, most + 1)[
                :2
            ]
            if code != _OUT_OF_ITERATIONS:
                return p
            if products == math.inf:
                raise Unfinished(p)
            self._needs_factors = True
        return self.direct.solve(damping, residual, gradient, accuracy)
