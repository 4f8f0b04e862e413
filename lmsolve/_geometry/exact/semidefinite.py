"""Symmetric positive semidefinite matrices, flattened by rows, with or without a fixed trace."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from lmsolve._errors import BackendError
from lmsolve._geometry.exact.base import ExactRegion, finite
from lmsolve._geometry.polyhedral.cut_box import onto_simplex
from lmsolve._geometry.polyhedral.feasibility import EQUALITY_PROMISE
from lmsolve._geometry.polyhedron import Polyhedron, compact
from lmsolve._geometry.region import Cone, ConicForm, Projection, Stencil
from lmsolve._types import EPS, TINY, Array

_LARGEST_INFLATION = 1e-6


class SemidefiniteRegion(ExactRegion):
    """Definiteness is judged against the diagonal, so each row may have its own units."""

    def __init__(self, order: int, trace: float | None) -> None:
        self._order, self._trace = order, trace
        self._diagonal = slice(None, None, order + 1)
        self._margin = (4 + order) * EPS

    @property
    def route(self) -> str:
        return "exact: semidefinite" + (" cone" if self._trace is None else " with fixed trace")

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        x = self._symmetric(v)
        if self._has_trace(x) and self._is_definite(x, -self._margin):
            return Projection(x)
        values, vectors = self._eigen(x)
        if self._trace is not None:
            values = onto_simplex(values, self._trace)
        first = values.searchsorted(0.0, side="right")
        kept = vectors[:, first:]
        x = self._symmetric((kept * values[first:]) @ kept.T)
        x[self._diagonal] += 2 * self._margin * max(values[-1], 0.0)
        return Projection(self._normalised(x))

    def settle(self, x: Array) -> Array:
        x = self._symmetric(x)
        total = finite(np.abs(x[self._diagonal]).sum())
        if self._trace is None or abs(total - self._trace) <= _LARGEST_INFLATION * self._trace:
            # A larger diagonal mends each row in its own units, which a projection does not.
            inflation = 0.0
            while inflation <= _LARGEST_INFLATION:
                if self._is_definite(x, inflation - self._margin):
                    x[self._diagonal] *= 1 + inflation
                    return x if self._has_trace(x) else self._normalised(x)
                inflation = max(8 * inflation, 4 * self._margin)
        return self.project(x).x

    def contains(self, x: Array) -> bool:
        matrix = x.reshape(self._order, -1)
        if not (np.array_equal(matrix, matrix.T) and self._has_trace(x, EQUALITY_PROMISE)):
            return False
        empty = matrix.diagonal() == 0
        return not matrix[empty].any() and self._is_definite(x, 2 * self._margin, TINY * empty)

    def violation(self, x: Array) -> float:
        matrix = x.reshape(self._order, -1)
        off_trace = 0.0 if self._trace is None else abs(matrix.trace() - self._trace)
        least = self._eigen(self._symmetric(x))[0][0]
        return float(max(np.abs(matrix - matrix.T).max(), off_trace, -least))

    def stencil(self, x: Array, steps: Array) -> Stencil:
        """Add a small semidefinite matrix for each entry, and shrink x to keep the trace."""
        k = self._order
        limits = np.minimum(steps, np.inf if self._trace is None else 0.25 * self._trace)
        limits = np.minimum(limits.reshape(k, k), limits.reshape(k, k).T)
        i, j = np.triu_indices(k)
        roots = np.sqrt(limits.diagonal())
        couplings = np.minimum(limits[i, j], 0.9 * roots[i] * roots[j])
        shares = couplings / (0.9 * roots[i] * roots[j] + TINY)
        probe, matrix = np.arange(len(i)), x.reshape(k, k)
        added = np.zeros((len(i), k, k))
        # With these signs x is no combination of the probes that are kept under a trace.
        added[probe, i, j] = added[probe, j, i] = np.where(matrix[i, j] > 0, -couplings, couplings)
        added[probe, i, i], added[probe, j, j] = shares * limits[i, i], shares * limits[j, j]
        offsets, kept = added.reshape(len(i), -1), couplings > 0
        if self._trace is not None:
            offsets -= np.outer(offsets[:, self._diagonal].sum(axis=1) / self._trace, x)
            kept &= (i != j) | (i != matrix.diagonal().argmax())
        return Stencil(x, offsets[kept])

    def minimize_linear(self, c: Array) -> Array | None:
        values, vectors = self._eigen(self._symmetric(c))
        if self._trace is None:
            return np.zeros(len(c)) if values[0] >= 0 else None
        return self.settle(self._trace * np.outer(vectors[:, 0], vectors[:, 0]))

    @cached_property
    def polyhedron(self) -> Polyhedron:  # type: ignore[override]
        rows, sides = self._equalities()
        ub = np.full(self._order**2, np.inf if self._trace is None else self._trace)
        lb = -ub
        lb[self._diagonal] = 0.0
        return Polyhedron(lb, ub, compact(rows), sides, sides)

    def conic_form(self) -> ConicForm:
        k = self._order
        rows, sides = self._equalities()
        j, i = np.tril_indices(k)
        weights = np.where(i == j, 1.0, np.sqrt(2.0))
        triangle = sp.csr_array((weights, (np.arange(len(i)), i * k + j)), shape=(len(i), k * k))
        return ConicForm(
            sp.vstack([rows, -triangle], format="csc"),
            np.append(sides, np.zeros(len(i))),
            (Cone("zero", len(sides)), Cone("psd", len(i))),
        )

    def _equalities(self) -> tuple[sp.csr_array, Array]:
        k = self._order
        i, j = np.triu_indices(k, 1)
        entries = sp.eye_array(k * k, format="csr")
        rows, sides = entries[i * k + j] - entries[j * k + i], np.zeros(len(i))
        if self._trace is None:
            return rows, sides
        diagonal = sp.csr_array(np.eye(k).reshape(1, -1))
        return sp.vstack([rows, diagonal], format="csr"), np.append(sides, self._trace)

    def _symmetric(self, x: Array) -> Array:
        half = 0.5 * x.reshape(self._order, -1)
        return (half + half.T).ravel()

    def _eigen(self, x: Array) -> tuple[Array, Array]:
        values, vectors, info = lapack.dsyevd(x.reshape(self._order, -1).T)
        finite(abs(values[0]) + abs(values[-1]))
        if info:
            raise BackendError("The eigenvalues of a matrix could not be computed.")
        return values, vectors

    def _is_definite(self, x: Array, inflation: float, floor: Array | float = 0.0) -> bool:
        """Whether x has a Cholesky factor once its diagonal is larger by that fraction."""
        trial = x.copy()
        trial[self._diagonal] += inflation * x[self._diagonal] + floor
        factor, info = lapack.dpotrf(trial.reshape(self._order, -1).T, overwrite_a=True)
        return bool(info == 0 and factor.trace() < np.inf)

    def _has_trace(self, x: Array, tolerance: float = 16 * EPS) -> bool:
        trace = self._trace
        return trace is None or bool(abs(x[self._diagonal].sum() - trace) <= tolerance * trace)

    def _normalised(self, x: Array) -> Array:
        return x if self._trace is None else x * (self._trace / x[self._diagonal].sum())
