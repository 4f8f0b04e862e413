"""Solve ``(V.T @ V + damping * I) d = -V.T @ f``, directly or to within a residual control."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from lmsolve._errors import TooLargeError
from lmsolve._linalg.algebra import Algebra, choose_algebra
from lmsolve._linalg.damped_system import System
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.iterative_system import IterativeSystem
from lmsolve._linalg.matrices import are_equal, as_dense
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._memory import fits
from lmsolve._types import Array, Matrix

LINEAR_SOLVERS = ("auto", "direct", "bicgstab", "cg")
_KRYLOV = {"bicgstab": (bicgstab, "BiCGSTAB"), "cg": (cg, "CG")}
_LEAST_CONTROL = 1e-13  # Relative to the right-hand side; a smaller residual is rounding.
_ATTEMPTS = 3
_SWEEPS, _SPARE_STEPS = 10, 100  # With rounding, a Krylov method needs more than n steps.
_BYTES_PER_ENTRY = 3 * 8  # A stored operator, and the algebra's copies.


class DirectSolver:
    """It forms ``V.T @ V`` once for as long as V stands."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        self._system: System | None = None
        self.route = f"{algebra.system.route} factorisation"

    def solve(self, V: Matrix, f: Array, damping: float, control: float) -> tuple[Array, int]:
        V, system = self._algebra.stored(V), self._system
        if system is None or not are_equal(V, system.jacobian):
            system = self._system = self._algebra.system(V, np.ones(V.shape[1]), system)
        return system.solve(damping, f, system.gradient(f), 0.0), 0


class KrylovSolver:
    """It needs only products with V and its transpose."""

    def __init__(self, name: str) -> None:
        self._method, self._name = _KRYLOV[name]
        self._misses = 0

    @property
    def route(self) -> str:
        missed = f" ({self._misses} solves missed the residual control)" if self._misses else ""
        return self._name + missed

    def solve(self, V: Matrix, f: Array, damping: float, control: float) -> tuple[Array, int]:
        """Return d with a residual of norm at most `control`, and the iterations taken."""
        n, transposed, nit = V.shape[1], V.T, 0

        def count(_: Array) -> None:
            nonlocal nit
            nit += 1

        normal = LinearOperator((n, n), lambda d: transposed @ (V @ d) + damping * d, dtype=float)
        right = -(transposed @ f)
        size = np.linalg.norm(right)
        right /= size  # BiCGSTAB's tests for a breakdown are absolute.
        tolerance, d = max(control / size, _LEAST_CONTROL), np.zeros(n)
        # The recurrence drifts from the true residual, or breaks down; a restart mends both.
        for _ in range(_ATTEMPTS):
            found = self._method(
                normal, right, d, rtol=tolerance, maxiter=_SWEEPS * n + _SPARE_STEPS, callback=count
            )[0]
            if not np.isfinite(found).all():
                break
            d = found
            if np.linalg.norm(normal @ d - right) <= tolerance:
                return size * d, nit
        self._misses += 1
        return size * d, nit


def choose_solver(name: str, V: Matrix) -> DirectSolver | KrylovSolver:
    if name in _KRYLOV:
        return KrylovSolver(name)
    algebra = choose_algebra(V)
    if algebra.system is not IterativeSystem:
        return DirectSolver(algebra)
    if name == "auto":
        return KrylovSolver("cg")
    if sp.issparse(V):
        return DirectSolver(Algebra(SparseSystem, sp.csr_array))
    if not fits(_BYTES_PER_ENTRY * V.shape[0] * V.shape[1]):
        raise TooLargeError(
            f"A {V.shape[0]} by {V.shape[1]} LinearOperator is too large to store for "
            '`options["linear_solver"]` = "direct"; use "cg".'
        )
    return DirectSolver(Algebra(DenseSystem, as_dense))
