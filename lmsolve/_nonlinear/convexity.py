"""Add the constraints' curvature to a model, and keep it a least-squares program."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator

from lmsolve._linalg.dense_system import DenseSystem, flipped_factor, is_indefinite, safe_cholesky
from lmsolve._linalg.matrices import as_dense
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import Array, Matrix

_MOST_DENSE = 2000  # Variables, for which an eigendecomposition is affordable.
_PENALTY = 10.0  # Times the curvature that it must outweigh.


def convexified(model: Subproblem, curvature: Array, linear: Linearisation) -> Subproblem:
    """Return a convex model with the same gradient; `curvature` is a matrix or a diagonal."""
    scale = model.system.scale
    if curvature.ndim == 1:
        if not (isinstance(model.system, DenseSystem) and len(scale) <= _MOST_DENSE):
            roots = np.sqrt(np.maximum(curvature, 0.0)) * scale
            return _with_rows(model, sp.diags_array(roots, format="csr")[roots.nonzero()[0]])
        curvature = np.diag(curvature)
    hessian = model.system.hessian + curvature
    if (factor := safe_cholesky(hessian)) is None:
        # Curvature across the active constraints changes nothing along them.
        across = linear.unit_normals(scale, linear.sides[0] | linear.sides[1])
        hessian += (1 + _PENALTY * np.abs(curvature).max()) * (across.T @ across)
        factor = safe_cholesky(hessian)
    if factor is not None:
        return _with_factor(model, factor, blas.dtrsv(factor, model.gradient, trans=1))
    if not np.isfinite(hessian).all():
        return model
    values, vectors = np.linalg.eigh(hessian)
    if is_indefinite(values):
        return _with_factor(model, *flipped_factor(values, vectors, model.gradient))
    # The model is nearly singular, and its square has lost the directions of least curvature.
    values, vectors = np.linalg.eigh(curvature)
    return _with_rows(model, (np.sqrt(np.abs(values)) * vectors).T[values > 0] * scale)


def _with_factor(model: Subproblem, factor: Array, residual: Array) -> Subproblem:
    scale = model.system.scale
    return model._replace(system=DenseSystem(factor * scale, scale), residual=residual)


def _with_rows(model: Subproblem, lower: Matrix) -> Subproblem:
    """Add residuals that are zero at x, and keep the Jacobian's storage."""
    system, (count, n), m = model.system, lower.shape, len(model.residual)
    if not count:
        return model
    upper = system.jacobian
    if isinstance(upper, np.ndarray):
        stacked = np.vstack([upper, as_dense(lower)])
    elif sp.issparse(upper):
        stacked = sp.vstack([upper, sp.csr_array(lower)], format="csr")
    else:
        stacked = LinearOperator(
            (m + count, n),
            lambda d: np.append(upper @ d, lower @ d),
            lambda r: upper.T @ r[:m] + lower.T @ r[m:],
            dtype=float,
        )
    residual = np.append(model.residual, np.zeros(count))
    return model._replace(system=type(system)(stacked, system.scale), residual=residual)
