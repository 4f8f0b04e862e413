"""Newton steps on a program's optimality conditions, which finish what Clarabel began.

Near a pair (s, z), each cone acts as a spring: ``ds = -compliance * dz`` in suitable coordinates.
An active row has compliance 0, and an inactive one is free.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._conic.cones import Cones
from lmsolve._conic.conic_program import ConicProgram, PrimalDual
from lmsolve._conic.curved_cones import FREE, Smooth, TriangleCone, norms, ratio
from lmsolve._errors import BackendError
from lmsolve._linalg.factorisers import ldl, unshifted_solve
from lmsolve._types import EPS, TINY, Array

_REGULARISATION = 1e-8


class _Springs(NamedTuple):
    compliance: Array
    coordinates: sp.csr_array | None = None  # None stands for the identity.
    rays: sp.csc_array | None = None  # A slack slides along its own ray at no cost.


class NewtonPolish:
    def __init__(self, program: ConicProgram) -> None:
        self._program, self._cones = program, program.cones
        self._factors: Any = None

    def restore(self, start: PrimalDual) -> PrimalDual | None:
        """Remove an early iterate's residuals; return None if z then leaves the dual cone."""
        rows = slice(self._cones.equalities, self._cones.linear)
        for remaining in (2, 1, 0):
            if (found := self._step(start)) is None:
                return None
            s, z = found.s[rows], found.z[rows]
            if not remaining or min(s.min(initial=0.0), z.min(initial=0.0)) >= 0:
                break
            # An entry that went too far is put back just inside, where the next step spares it.
            s[:] = np.maximum(s, 0.01 * start.s[rows])
            z[:] = np.maximum(z, 0.01 * start.z[rows])
            start = found
        return found if found is not None and self._cones.dual_holds(found.z) else None

    def polish(
        self, start: PrimalDual, inset: Array | float = 0.0, steps: int = 10
    ) -> PrimalDual | None:
        """Return the solution to within rounding, with slacks of `inset` to spare, or None."""
        program, (p, s, z) = self._program, start
        if program.border is not None:
            return None
        best, least, last = None, 1e-11, np.inf
        for count in range(steps + 1):
            s, z = self._cones.split(s - z)
            slack = program.b - program.A @ p - inset
            size = 1 + np.abs(p).max()
            error = max(
                (np.abs(slack - s) / (size + np.abs(program.b))).max(initial=0.0),
                np.abs(program.dual_residual(p, z)).max() / (size + np.abs(z).max(initial=0.0)),
            )
            if error < least and count:
                best, least = PrimalDual(p, s, z), error
            if count == steps or least < 8 * EPS or (best is not None and error > 0.7 * last):
                break
            last = error if count else np.inf
            if (found := self._step(PrimalDual(p, s + inset, z), s)) is None:
                break
            p, s, z = found.p, found.s - inset, found.z
        return best

    def _step(self, at: PrimalDual, springs_at: Array | None = None) -> PrimalDual | None:
        program, (p, s, z) = self._program, at
        springs = _springs(self._cones, s if springs_at is None else springs_at, z)
        turn = springs.coordinates
        shortfall = program.b - program.A @ p - s
        if not self._factorise(springs):
            return None
        right = np.zeros(len(self._shift))
        right[: len(p)] = -program.dual_residual(p, z)
        duals = slice(len(right) - len(springs.compliance), None)
        right[duals] = shortfall if turn is None else turn @ shortfall
        step = unshifted_solve(self._factors, self._upper, self._lower, self._surplus, right)
        if not np.abs(step).max() < FREE:
            return None
        p = p + step[: len(p)]
        z = z + (step[duals] if turn is None else turn.T @ step[duals])
        return PrimalDual(p, program.b - program.A @ p, z)

    def _factorise(self, springs: _Springs) -> bool:
        if springs.coordinates is not None or self._factors is None:
            self._assemble(springs)
        diagonal = self._diagonal.copy()
        diagonal[len(diagonal) - len(springs.compliance) :] = -springs.compliance
        self._upper.data[self._upper.indptr[1:] - 1] = diagonal + self._shift
        self._surplus = diagonal + 2 * self._shift
        try:
            self._factors = ldl(self._upper, self._factors)
        except BackendError:  # A pivot cancelled.
            self._factors = None
        return self._factors is not None

    def _assemble(self, springs: _Springs) -> None:
        """Lay out the upper triangle by columns, each of which ends in its diagonal entry."""
        P, rows = self._program.P, self._program.A
        if springs.coordinates is not None:
            rows = sp.hstack([springs.coordinates @ rows, springs.rays])
        rows = rows.tocsr()
        rows.sort_indices()
        count, width = rows.shape
        total = count + width
        indptr = np.concatenate(
            [P.indptr, np.full(width - P.shape[0], P.nnz), P.nnz + rows.indptr[1:]]
        )
        entries = np.concatenate([P.data, rows.data]), np.concatenate([P.indices, rows.indices])
        upper = sp.csc_matrix((*entries, indptr), shape=(total, total))
        self._diagonal = upper.diagonal()
        self._upper = upper + sp.identity(total, format="csc")
        self._lower = self._upper.T  # It shares the entries.
        self._shift = np.repeat([_REGULARISATION, -_REGULARISATION], [width, count])
        self._factors = None


def _springs(cones: Cones, s: Array, z: Array) -> _Springs:
    linear = ratio(s[: cones.linear], z[: cones.linear])
    linear[: cones.equalities] = 0.0
    if not cones.groups:
        return _Springs(linear)
    parts = [_Springs(linear, sp.eye_array(cones.linear), sp.coo_array((cones.linear, 0)))]
    for shape, rows, size in cones.groups:
        slacks, multipliers = s[rows].reshape(-1, size), z[rows].reshape(-1, size)
        if isinstance(shape, Smooth):
            parts.append(_smooth_springs(shape, slacks, multipliers))
        elif isinstance(shape, TriangleCone):
            for slack, multiplier in zip(slacks, multipliers, strict=True):
                turn = shape.rotation(slack - multiplier)
                compliance = shape.compliance(turn @ slack, turn @ multiplier)
                parts.append(_Springs(compliance, sp.coo_array(turn), sp.coo_array((size, 0))))
    compliances, coordinates, rays = zip(*parts, strict=True)
    return _Springs(
        np.concatenate(compliances),
        sp.block_diag(coordinates, format="csr"),
        sp.block_diag(rays, format="csc"),
    )


def _smooth_springs(shape: Smooth, s: Array, z: Array) -> _Springs:
    """Return a spring for each entry, then one for each cone across its boundary."""
    count, total = len(s), s.size
    length, force, work = norms(s), norms(z), np.maximum((s * z).sum(axis=1), 0.0)
    entries = shape.compliance(s, z)
    entries = np.where(np.isnan(entries), ratio(length**2, work)[:, None], entries)
    entries[(length == 0) & (force > 0)] = 0.0
    each, cone = np.arange(total), np.repeat(np.arange(count), s.shape[1])
    normals, rays = z / (force + TINY)[:, None], s / (length + TINY)[:, None]
    coordinates = sp.coo_array(
        (np.append(np.ones(total), normals), (np.append(each, total + cone), np.tile(each, 2)))
    )
    return _Springs(
        np.append(entries, ratio(work, force**2)),
        coordinates,
        sp.coo_array((rays.ravel(), (each, cone)), shape=(total + count, count)),
    )
