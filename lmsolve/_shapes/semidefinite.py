"""Positive semidefinite matrices, flattened by rows. The levels are zero."""

from dataclasses import dataclass
from math import isqrt

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from lmsolve._linalg.timings import eigen_seconds
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.shape import Shape
from lmsolve._shapes.simplex import onto_simplex
from lmsolve._tolerances import EQUALITY_GUARANTEE
from lmsolve._types import EPS, TINY, Array

_LARGEST_INFLATION = 1e-6  # Of the diagonal, to mend a matrix without projecting it.
_COUPLING = 0.9  # The greatest correlation within a probe, which keeps it definite.


@dataclass(frozen=True)
class Semidefinite(Shape):
    """Definiteness is judged against the diagonal, so each row may have its own units."""

    name = "semidefinite cone"
    trace: float | None = None
    is_symmetric: bool = True  # If not, only the symmetric part is constrained, as in cvxpy.

    @property
    def order(self) -> int:
        return isqrt(self.size)

    @property
    def seconds(self) -> float:
        return eigen_seconds(self.order, self.count)

    @property
    def cone_sizes(self) -> tuple[int, list[int]]:
        return self.count * self.size, [self.size // 2] * self.count

    @property
    def _diagonal(self) -> slice:
        return slice(None, None, self.order + 1)

    @property
    def _margin(self) -> float:
        return (4 + self.order) * EPS

    def value(self, z: Array) -> Array:
        return -np.linalg.eigvalsh(self._symmetric(z))[:, 0]

    def nearest(self, z: Array) -> Array:
        symmetric = self._symmetric(z)
        values, vectors = np.linalg.eigh(symmetric)
        if self.trace is not None:
            values = onto_simplex(values, np.full(len(z), self.trace))
        first = (values <= 0).sum(axis=1).min()
        roots = vectors[..., first:] * np.sqrt(np.maximum(values[:, None, first:], 0.0))
        return self._with_skew_of(z, self._symmetric(roots @ roots.mT))

    def centre(self, z: Array) -> Array:
        sizes = np.abs(z[:, self._diagonal]).mean(axis=1, keepdims=True)
        sizes = sizes + (sizes == 0) if self.trace is None else 0 * sizes + self.trace / self.order
        return self._with_skew_of(z, sizes * np.eye(self.order).ravel())

    def bounds(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        lb, ub = lb.copy(), ub.copy()
        lb[:, self._diagonal] = np.maximum(lb[:, self._diagonal], 0.0)
        if not self.is_symmetric:
            return lb, ub
        largest = ub[:, self._diagonal].max(axis=1, keepdims=True)
        largest = largest if self.trace is None else np.minimum(largest, self.trace)
        return np.maximum(lb, -largest), np.minimum(ub, largest)

    def equalities(self) -> tuple[sp.csr_array, Array] | None:
        if not self.is_symmetric:
            return None
        k, entries = self.order, sp.eye_array(self.size, format="csr")
        i, j = np.triu_indices(k, 1)
        rows, sides = entries[i * k + j] - entries[j * k + i], np.zeros(len(i))
        if self.trace is None:
            return rows, sides
        diagonal = sp.csr_array(np.eye(k).reshape(1, -1))
        return sp.vstack([rows, diagonal], format="csr"), np.append(sides, self.trace)

    def epigraph(self) -> ConicForm:
        A = -triangle_of(self.order)
        if not self.is_symmetric:
            A = 0.5 * (A + A[:, np.arange(self.size).reshape(self.order, -1).T.ravel()])
        A.resize((A.shape[0], self.size + 1))
        return ConicForm(sp.csc_array(A), np.zeros(A.shape[0]), (Cone("psd", A.shape[0]),))

    def vertex(self, c: Array) -> Array | None:
        if not self.is_symmetric:
            return None
        values, vectors = np.linalg.eigh(self._symmetric(c))
        if self.trace is None:
            return np.zeros_like(c) if values.min() >= 0 else None
        return self.trace * (vectors[..., :1] @ vectors[..., :1].mT).reshape(c.shape)

    def probes(self, z: Array, steps: Array) -> Array | None:
        """Add a small semidefinite matrix for each entry, and shrink z to keep the trace."""
        if not self.is_symmetric:
            return None
        k = self.order
        limits = np.minimum(steps, np.inf if self.trace is None else 0.25 * self.trace)
        limits = np.minimum(limits.reshape(k, k), limits.reshape(k, k).T)
        i, j = np.triu_indices(k)
        roots = np.sqrt(limits.diagonal())
        couplings = np.minimum(limits[i, j], _COUPLING * roots[i] * roots[j])
        shares = couplings / (_COUPLING * roots[i] * roots[j] + TINY)
        probe, matrix = np.arange(len(i)), z.reshape(k, k)
        added = np.zeros((len(i), k, k))
        # With these signs z is no combination of the probes that are kept under a trace.
        added[probe, i, j] = added[probe, j, i] = np.where(matrix[i, j] > 0, -couplings, couplings)
        added[probe, i, i], added[probe, j, j] = shares * limits[i, i], shares * limits[j, j]
        offsets, kept = added.reshape(len(i), -1), couplings > 0
        if self.trace is not None:
            offsets -= np.outer(offsets[:, self._diagonal].sum(axis=1) / self.trace, z)
            kept &= (i != j) | (i != matrix.diagonal().argmax())
        return offsets[kept]

    def holds(self, z: Array) -> Array:
        symmetric = self._symmetric(z)
        holds = self._has_trace(z, EQUALITY_GUARANTEE)
        if self.is_symmetric:
            matrices = z.reshape(symmetric.shape)
            holds &= (matrices == matrices.mT).all(axis=(1, 2))
        is_empty = z[:, self._diagonal] == 0
        holds &= ~(symmetric.any(axis=2) & is_empty).any(axis=1)
        return holds & self._is_definite(symmetric, 2 * self._margin, TINY * is_empty)

    def rounding(self, z: Array) -> Array:
        return self._margin * np.abs(z).max(axis=1)

    def violation(self, z: Array) -> float:
        worst = super().violation(z)
        if (equalities := self.equalities()) is None:
            return worst
        return max(worst, float(np.abs(z @ equalities[0].T - equalities[1]).max(initial=0.0)))

    def project(self, z: Array) -> Array:
        symmetric = self._symmetric(z)
        z = self._with_skew_of(z, symmetric)
        is_inside = self._has_trace(z) & self._is_definite(symmetric, -self._margin)
        if is_inside.all():
            return z
        nearest = self.nearest(z)
        largest = np.abs(nearest).reshape(symmetric.shape).sum(axis=2).max(axis=1, keepdims=True)
        nearest[:, self._diagonal] += 2 * self._margin * largest
        return np.where(is_inside[:, None], z, self._normalised(nearest))

    def repair(self, z: Array) -> Array:
        """A larger diagonal mends each row in its own units, which a projection does not."""
        symmetric, inflation = self._symmetric(z), np.zeros((len(z), 1))
        is_near = self._has_trace(z, _LARGEST_INFLATION).all()
        while is_near and inflation.max() <= _LARGEST_INFLATION:
            is_definite = self._is_definite(symmetric, inflation - self._margin)
            if is_definite.all():
                z = self._with_skew_of(z, symmetric)
                z[:, self._diagonal] *= 1 + inflation
                return np.where(self._has_trace(z)[:, None], z, self._normalised(z))
            inflation[~is_definite] = np.maximum(8 * inflation[~is_definite], 4 * self._margin)
        return self.project(z)

    def _symmetric(self, z: Array) -> Array:
        half = 0.5 * z.reshape(len(z), self.order, self.order)
        return half + half.mT

    def _with_skew_of(self, z: Array, symmetric: Array) -> Array:
        if self.is_symmetric:
            return symmetric.reshape(z.shape)
        half = 0.5 * z.reshape(len(z), self.order, self.order)
        return symmetric.reshape(z.shape) + (half - half.mT).reshape(z.shape)

    def _is_definite(
        self, symmetric: Array, inflation: Array | float, floor: Array | float = 0.0
    ) -> Array:
        """Which matrices have a Cholesky factor once their diagonal is larger by that fraction."""
        trials = symmetric.reshape(len(symmetric), -1).copy()
        trials[:, self._diagonal] += inflation * trials[:, self._diagonal] + floor
        factors = (
            lapack.dpotrf(trial.T, overwrite_a=True) for trial in trials.reshape(symmetric.shape)
        )
        return np.array([not failed and factor[-1, -1] < np.inf for factor, failed in factors])

    def _has_trace(self, z: Array, tolerance: float = 16 * EPS) -> Array:
        if self.trace is None:
            return np.ones(len(z), dtype=bool)
        return np.abs(z[:, self._diagonal].sum(axis=1) - self.trace) <= tolerance * self.trace

    def _normalised(self, z: Array) -> Array:
        if self.trace is None:
            return z
        return z * (self.trace / z[:, self._diagonal].sum(axis=1, keepdims=True))


def triangle_of(order: int) -> sp.csr_array:
    """Return the map from a flat matrix to the weighted upper triangle that Clarabel takes."""
    j, i = np.tril_indices(order)
    weights = np.where(i == j, 1.0, np.sqrt(2.0))
    return sp.csr_array((weights, (np.arange(len(i)), i * order + j)), shape=(len(i), order**2))
