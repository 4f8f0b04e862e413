"""The constraints' part of the Hessian of the Lagrangian, learnt from their Jacobians.

Without it, convergence is slow wherever a curved constraint bears a large force. Each constraint
has its own estimate, so that none is lost when the multipliers change: a multiple of the identity
on its variables at first, and symmetric rank-one updates from then on where they fit in memory.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator

from lmsolve._linalg.dense import DenseSystem, safe_cholesky
from lmsolve._linalg.matrices import as_dense
from lmsolve._nonlinear.constraints import Constraints
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._programs.program import Program
from lmsolve._types import Array, Matrix

_MOST_ENTRIES = 2_000_000
_EXACT_NOISE, _DIFFERENCED_NOISE = 1e-11, 1e-6  # Relative changes in a gradient that mean nothing.
_LEAST_COSINE = 1e-3  # A rank-one update is skipped if its denominator cancels further than this.
_LEAST_EIGENVALUE = 1e-14  # Of the greatest.
_OVERESTIMATE = 10.0  # An estimate that is too large by this factor is scaled down as a whole.
_PENALTY = 10.0  # Times the curvature that it must outweigh.


class Curvature:
    def __init__(self, constraints: Constraints, is_dense: bool) -> None:
        m, n = len(constraints.lower), len(constraints.convex.polyhedron.lb)
        self._last: Linearisation | None = None
        self._is_full = is_dense and m * n * n <= _MOST_ENTRIES
        self._noise = _DIFFERENCED_NOISE if constraints.differences else _EXACT_NOISE
        self._hessians = np.zeros((m, n, n) if self._is_full else 0)
        self._diagonals: Matrix | None = None  # A row for each constraint, if they are not full.
        self._is_known = np.zeros(m, dtype=bool)

    def learn(self, new: Linearisation) -> None:
        old, self._last = self._last, new
        if old is None or new.x is old.x:
            return
        step, changes = new.x - old.x, new.jacobian - old.jacobian
        noise = self._noise * (abs(new.jacobian) @ np.abs(step))
        if self._is_full:
            self._update(step, as_dense(changes), noise)
        elif (abs(changes) @ np.abs(step) > noise).any():
            self._diagonals = _isotropic(step, sp.csr_array(changes), noise)

    def _update(self, step: Array, changes: Array, noise: Array) -> None:
        bent = np.abs(changes) @ np.abs(step)
        is_new = ~self._is_known & (bent > noise)
        if np.count_nonzero(is_new):
            self._is_known |= is_new
            np.einsum("ijj->ij", self._hessians)[is_new] = _isotropic(step, changes, noise)[is_new]
        foreseen = self._hessians @ step
        # An estimate from far away can be far too large, which would pass for convergence.
        had, has = np.abs(foreseen) @ np.abs(step), _OVERESTIMATE * (bent + noise)
        if np.count_nonzero(had > has):
            self._hessians *= np.where(had > has, has / had / _OVERESTIMATE, 1.0)[:, None, None]
            foreseen = self._hessians @ step
        misses = changes - foreseen
        bends, sizes = misses @ step, np.abs(misses) @ np.abs(step)
        is_sound = np.abs(bends) > np.maximum(_LEAST_COSINE * sizes, noise)
        scaled = misses / np.where(is_sound, bends, np.inf)[:, None]
        self._hessians += scaled[:, :, None] * misses[:, None, :]

    def added_to(self, model: Program, multipliers: Array) -> Program:
        """Return a convex model with the same gradient, for the last point that was learnt."""
        scale = model.system.scale
        if self._diagonals is not None:
            return _with_diagonal(model, np.maximum(multipliers @ self._diagonals, 0.0))
        if self._last is None or not np.count_nonzero(multipliers * self._is_known):
            return model
        term = (multipliers @ self._hessians.transpose(1, 0, 2)) / scale / scale[:, None]
        hessian = model.system.hessian + term
        if (factor := safe_cholesky(hessian)) is None:
            # Curvature across the active constraints changes nothing along them.
            across = active_normals(self._last, scale)
            hessian += (1 + _PENALTY * np.abs(term).max()) * (across.T @ across)
            factor = safe_cholesky(hessian)
        if factor is not None:
            residual = blas.dtrsv(factor, model.gradient, trans=1)
        elif np.isfinite(hessian).all() and hessian.any():
            # With its sign changed, negative curvature leads away from a saddle at a good pace.
            values, vectors = np.linalg.eigh(hessian)
            roots = np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE * np.abs(values).max()))
            factor, residual = roots[:, None] * vectors.T, model.gradient @ vectors / roots
        else:
            return model
        return model._replace(system=DenseSystem(factor * scale, scale), residual=residual)


def active_normals(linear: Linearisation, scale: Array) -> Array:
    """Return a unit row, in scaled variables, for each limit that the point is on."""
    at_lower, at_upper = linear.active_sides(linear.x, linear.values)
    return np.concatenate((np.eye(len(scale)), linear.unit_rows(scale)[0]))[at_lower | at_upper]


def _isotropic(step: Array, changes: Matrix, noise: Array) -> Matrix:
    """Return each constraint's curvature along the step, on the variables whose slopes changed."""
    support, bends = changes != 0, changes @ step
    lengths = support @ (step * step)
    return support * (bends / np.where(np.abs(bends) > noise, lengths, np.inf))[:, None]


def _with_diagonal(model: Program, diagonal: Array) -> Program:
    """Add to the Hessian by further residuals, which keeps the Jacobian's storage."""
    system, curved = model.system, diagonal.nonzero()[0]
    if not len(curved):
        return model
    upper, m = system.jacobian, len(model.residual)
    lower = sp.diags_array(np.sqrt(diagonal), format="csr")[curved]
    if isinstance(upper, np.ndarray):
        stacked = np.vstack([upper, lower.toarray()])
    elif sp.issparse(upper):
        stacked = sp.vstack([upper, lower], format="csr")
    else:
        stacked = LinearOperator(
            (m + len(curved), len(diagonal)),
            lambda d: np.append(upper @ d, lower @ d),
            lambda r: upper.T @ r[:m] + lower.T @ r[m:],
            dtype=float,
        )
    residual = np.append(model.residual, np.zeros(len(curved)))
    return model._replace(system=type(system)(stacked, system.scale), residual=residual)
