"""Dense damped systems: Cholesky while the conditioning allows, LU if square, and else the SVD."""

import math
import mmap
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack, svd

from lmsolve._errors import BackendError
from lmsolve._linalg.damped_system import System, refined
from lmsolve._linalg.fill_estimates import is_wide
from lmsolve._linalg.matrices import as_dense
from lmsolve._tolerances import GRAM_FLOOR
from lmsolve._types import EPS, Array, Matrix

# Normal equations lose the digits that their least pivot lacks; the outer iteration refines them.
LEAST_PIVOT = 1e-9
_NEGLIGIBLE_EIGENVALUE, _LEAST_EIGENVALUE = 1e-9, 1e-14  # Of the greatest.
_MOST_SVD_WORK = 1e9  # Rows times the square of the columns: about half a second.
_LEAST_SIZE_FOR_LU = 40
_MOST_UNTHREADED = 48


class DenseSystem(System):
    """The Jacobian may be sparse, if its factors would not be."""

    route = "dense"

    def __init__(self, jacobian: Matrix, scale: Array, previous: System | None = None) -> None:
        super().__init__(jacobian, scale, previous)
        m, n = jacobian.shape
        self._is_underdetermined, self._suits_lu = m < n, m == n >= _LEAST_SIZE_FOR_LU
        self._hessian: Array | None = None
        self._factored: tuple[float, Array | None] = (-1.0, None)

    @property
    def hessian(self) -> Array:
        if self._hessian is None:
            gram = as_dense(self.jacobian.T.dot(self.jacobian))
            gram /= self.scale[:, None] * self.scale
            self._hessian = gram
        return self._hessian

    @cached_property
    def parts(self) -> tuple[Matrix, Matrix | None]:
        m, n = self.jacobian.shape
        return (sp.csr_array((n, n)), self._scaled()) if is_wide(m, n) else (self.hessian, None)

    def rough_hessp(self, p: Array) -> Array:
        return (
            self.hessp(p)
            if self._is_underdetermined or self._hessian is None
            else self._hessian @ p
        )

    def is_easy(self, damping: float) -> bool:
        if damping == 0 and self._suits_lu:
            return self._lu is not None
        return self._cholesky(damping) is not None

    def solve(self, damping: float, residual: Array, gradient: Array, accuracy: float) -> Array:
        if damping == 0 and self._suits_lu:
            if self._lu is not None:
                return lapack.dgetrs(*self._lu, -residual, trans=1)[0]
        elif (factor := self._cholesky(damping)) is not None:
            if self._is_underdetermined:
                return self.gradient(cholesky_solve(factor, -residual))
            return cholesky_solve(factor, -gradient)
        if self._is_svd_too_dear() and (p := self._by_refinement(damping, gradient)) is not None:
            return p
        left, values, right = self.svd
        return (values / (values * values + damping) * -(residual @ left)) @ right

    def _is_svd_too_dear(self) -> bool:
        """It would write out a large sparse Jacobian, for what is most likely a gauge freedom."""
        m, n = self.jacobian.shape
        return sp.issparse(self.jacobian) and m >= n and m * n * n > _MOST_SVD_WORK

    def _by_refinement(self, damping: float, gradient: Array) -> Array | None:
        floor = GRAM_FLOOR * (self.hessian.diagonal() + 1.0)
        if (factor := cholesky(shifted(self.hessian, damping + floor))) is None:
            return None
        inverse = partial(cholesky_solve, factor)
        return refined(self, damping, gradient, inverse(-gradient), inverse)

    @cached_property
    def svd(self) -> tuple[Array, Array, Array]:
        """The singular triplets of A that stand above rounding."""
        scaled = self._scaled()
        try:
            left, values, right = np.linalg.svd(scaled, full_matrices=False)
        except np.linalg.LinAlgError:
            if not np.isfinite(scaled).all():
                raise BackendError("The scaled Jacobian has NaN or infinite entries.") from None
            left, values, right = svd(scaled, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(values > 4 * EPS * np.sqrt(len(self.scale)) * values[0])
        return left[:, :rank], values[:rank], right[:rank]

    def _scaled(self) -> Array:
        return as_dense(self.jacobian / self.scale)

    @cached_property
    def _row_gram(self) -> Array:
        scaled = self._scaled()
        return scaled @ scaled.T

    def _cholesky(self, damping: float) -> Array | None:
        if self._factored[0] != damping:
            gram = self._row_gram if self._is_underdetermined else self.hessian
            self._factored = damping, safe_cholesky(shifted(gram, damping) if damping else gram)
        return self._factored[1]

    @cached_property
    def _lu(self) -> tuple[Array, Array] | None:
        # LAPACK takes the transpose of a C-ordered array without a copy.
        factors, pivots, _ = lapack.dgetrf(self._scaled().T, overwrite_a=True)
        sizes = np.abs(factors.diagonal())
        return (factors, pivots) if sizes.min() > 1e-13 * sizes.max() else None


def shifted(matrix: Array, diagonal: Array | float) -> Array:
    """Return a copy of `matrix` with `diagonal` added."""
    total = matrix.copy()
    total.ravel()[:: len(total) + 1] += diagonal
    return total


def cholesky(gram: Array) -> Array | None:
    """Return the upper factor in Fortran order, or None if `gram` is not positive definite.

    NumPy and SciPy each bring a BLAS, whose threads spin after a call and hold up the other's for
    milliseconds. Users' models call NumPy's, so SciPy's gets only work too small to be threaded.
    """
    if len(gram) <= _MOST_UNTHREADED:
        factor, failed = lapack.dpotrf(gram.T)
        return None if failed else factor
    try:
        return np.linalg.cholesky(gram.T).T
    except np.linalg.LinAlgError:
        return None


def cholesky_solve(factor: Array, rhs: Array) -> Array:
    return blas.dtrsv(factor, blas.dtrsv(factor, rhs, trans=1))  # Unlike dpotrs, never threaded.


def safe_cholesky(gram: Array) -> Array | None:
    """Return the factor of `gram`, or None if it is too ill-conditioned to be of use."""
    if (factor := cholesky(gram)) is None:
        return None
    pivots = factor.diagonal()
    return None if np.count_nonzero(pivots * pivots < LEAST_PIVOT * gram.diagonal()) else factor


def as_mostly_untouched(matrix: sp.csr_array) -> Array:
    """Write out a very sparse matrix, in pages that cost nothing until they are written to."""
    pages = mmap.mmap(-1, 8 * math.prod(matrix.shape), access=mmap.ACCESS_COPY)
    dense, entries = np.frombuffer(pages).reshape(matrix.shape, order="F"), matrix.tocoo()
    dense[entries.row, entries.col] = entries.data
    return dense


def flipped_factor(values: Array, vectors: Array, gradient: Array) -> tuple[Array, Array]:
    """Return a matrix and residuals with this gradient, and these eigenvalues' absolute values.

    With its sign changed, negative curvature leads away from a saddle at a good pace.
    """
    roots = np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE * np.abs(values).max()))
    return roots[:, None] * vectors.T, gradient @ vectors / roots


def is_indefinite(values: Array) -> bool:
    """Take a matrix's eigenvalues, in ascending order."""
    return bool(values[0] < -_NEGLIGIBLE_EIGENVALUE * values[-1])
