"""Damped systems that are solved from products alone."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from lmsolve._linalg.system import System, Unfinished
from lmsolve._types import Array

_OUT_OF_ITERATIONS = 7  # A code of lsmr.


class IterativeSystem(System):
    route = "matrix-free"

    def solve(self, damping: float, residual: Array, gradient: Array, accuracy: float) -> Array:
        # LSMR's test on the gradient is blind to small singular values, so it gets a wide margin.
        return self.by_lsmr(damping, residual, max(1e-5 * accuracy, 1e-14), 5000)

    def by_lsmr(self, damping: float, residual: Array, tolerance: float, maxiter: int) -> Array:
        scaled = LinearOperator(self.jacobian.shape, self.image, self.gradient, dtype=float)
        p, code = lsmr(scaled, -residual, np.sqrt(damping), tolerance, tolerance, 0, maxiter)[:2]
        if code == _OUT_OF_ITERATIONS:
            raise Unfinished(p)
        return p
