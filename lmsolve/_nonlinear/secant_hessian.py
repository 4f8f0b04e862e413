"""The constraints' part of the Hessian of the Lagrangian, learnt from their Jacobians.

Without it, convergence is slow wherever a curved constraint bears a large force. Each constraint
has its own estimate, so that none is lost when the multipliers change: a multiple of the identity
on its variables at first, and symmetric rank-one updates from then on where they fit in memory.
"""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.matrices import as_dense
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.smooth_constraints import Constraints
from lmsolve._types import Array, Matrix

_MOST_ENTRIES = 5_000_000
_EXACT_NOISE, _DIFFERENCED_NOISE = 1e-11, 1e-6  # Relative changes in a gradient that mean nothing.
_LEAST_COSINE = 1e-3  # A rank-one update is skipped if its denominator cancels further than this.
_OVERESTIMATE = 10.0  # An estimate that is too large by this factor is scaled down as a whole.


class SecantHessian:
    def __init__(self, constraints: Constraints, is_dense: bool) -> None:
        m, n = len(constraints.lower), len(constraints.convex.polyhedron.lb)
        self._constraints = constraints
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
        noise = self._noise * (new.slopes.dot(np.abs(step)))
        if self._is_full:
            self._update(step, as_dense(changes), noise)
        elif (abs(changes) @ np.abs(step) > noise).any():
            self._diagonals = _isotropic(step, sp.csr_array(changes), noise)

    def forget(self) -> bool:
        """Return whether there was anything to forget."""
        was_known = self._diagonals is not None or bool(self._is_known.any())
        self._hessians[...], self._is_known[:], self._diagonals = 0.0, False, None
        return was_known

    def _update(self, step: Array, changes: Array, noise: Array) -> None:
        lengths = np.abs(step)
        bent = np.abs(changes).dot(lengths)
        is_new = ~self._is_known & (bent > noise)
        if np.count_nonzero(is_new):
            self._is_known |= is_new
            np.einsum("ijj->ij", self._hessians)[is_new] = _isotropic(step, changes, noise)[is_new]
        foreseen = self._hessians.dot(step)
        # An estimate from far away can be far too large, which would pass for convergence.
        had, has = np.abs(foreseen).dot(lengths), _OVERESTIMATE * (bent + noise)
        if np.count_nonzero(had > has):
            self._hessians *= np.where(had > has, has / had / _OVERESTIMATE, 1.0)[:, None, None]
            foreseen = self._hessians.dot(step)
        misses = changes - foreseen
        bends, sizes = misses.dot(step), np.abs(misses).dot(lengths)
        is_sound = np.abs(bends) > np.maximum(_LEAST_COSINE * sizes, noise)
        if not np.count_nonzero(is_sound):
            return
        scaled = misses / np.where(is_sound, bends, np.inf)[:, None]
        self._hessians += scaled[:, :, None] * misses[:, None, :]

    def weighted(self, multipliers: Array, scale: Array) -> Array | None:
        """Return the Hessian in scaled variables, or only its diagonal, or None if it is zero."""
        if self._diagonals is not None and np.count_nonzero(multipliers):
            return multipliers @ self._diagonals / scale**2
        given = None
        if self._is_full and self._last and np.count_nonzero(multipliers):
            given, multipliers = self._constraints.given_hessian(self._last.x, multipliers)
        if given is None and not np.count_nonzero(multipliers * self._is_known):
            return None
        learnt = multipliers @ self._hessians.transpose(1, 0, 2)
        return (learnt if given is None else learnt + as_dense(given)) / scale / scale[:, None]


def _isotropic(step: Array, changes: Matrix, noise: Array) -> Matrix:
    """Return each constraint's curvature along the step, on the variables whose slopes changed."""
    support, bends = changes != 0, changes @ step
    lengths = support @ (step * step)
    return support * (bends / np.where(np.abs(bends) > noise, lengths, np.inf))[:, None]
