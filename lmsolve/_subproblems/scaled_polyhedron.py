"""A polyhedron as limits on ``[p, rows @ p]``, around a point and in scaled variables."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense, scaled
from lmsolve._subproblems.gap_estimates import projection_gap
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem, step_to
from lmsolve._types import EPS, TINY, Array, Matrix


class ScaledLimits(NamedTuple):
    rows: Matrix  # Each has length 1.
    lower: Array
    upper: Array
    weights: Array | float = 1.0  # What each row was multiplied by.

    @property
    def distance(self) -> float:
        """How far the program's own point is beyond the worst side."""
        return max(float(self.lower.max()), -float(self.upper.min()), 0.0)

    def dual(self, p: Array, multipliers: Array) -> Dual:
        """Return the half-space that these multipliers make of the rows."""
        limits = np.where(multipliers > 0, self.upper[len(p) :], self.lower[len(p) :])
        is_used = np.isfinite(limits)
        multipliers = multipliers * is_used
        offset = float(multipliers[is_used].dot(limits[is_used]))
        return Dual(p, self.rows.T.dot(multipliers), offset)

    def signed(self, multipliers: Array, active: Array) -> Array:
        """Return multipliers whose signs name the held sides, even those that bear no force."""
        forces = active * np.maximum(active * multipliers, TINY)
        return np.where(self.lower == self.upper, multipliers, forces)


class ScaledPolyhedron:
    """Maps a polyhedral region to a subproblem's `ScaledLimits`, and a solution to a step."""

    def __init__(self, region: Region, dense: bool) -> None:
        self._region, p = region, region.polyhedron
        self._rows = as_dense(p.rows) if dense else p.rows
        self._squares = self._rows * self._rows
        self._lower, self._upper = np.concatenate((p.lb, p.lower)), np.concatenate((p.ub, p.upper))
        self._aims_inside = False
        self._has_room = True

    def sides(self, subproblem: Subproblem, size: float) -> ScaledLimits:
        """Return the sides around the model's point, for a step of about this size."""
        x, scale = subproblem.x, subproblem.system.scale
        if not self._region.polyhedron.has_rows:
            return ScaledLimits(self._rows, (self._lower - x) * scale, (self._upper - x) * scale)
        weights = self._squares.dot(scale**-2.0) ** -0.5
        rows = scaled(self._rows, weights, 1 / scale)
        values = np.concatenate((x, self._region.polyhedron.products(x)))
        units = np.concatenate((scale, weights))
        lower, upper = (self._lower - values) * units, (self._upper - values) * units
        if self._aims_inside and not subproblem.is_projection:
            rounding = 6 * EPS * (self._region.polyhedron.abs_rows @ np.abs(x)) * weights
            inset = self._needs_margin * (rounding + 1e-11 * size)
            inset = np.minimum(inset, 0.25 * (upper - lower)[len(x) :])
            lower[len(x) :] += inset
            upper[len(x) :] -= inset
        return ScaledLimits(rows, lower, upper, weights)

    def give_up_margins(self) -> None:
        """Stop aiming inside the rows, which may have no room."""
        self._aims_inside = self._has_room = False

    @cached_property
    def _needs_margin(self) -> Array:
        p = self._region.polyhedron
        # Rows like x[i] <= x[j] are free of rounding, and their ties should be exact.
        is_order = (np.bincount(p.entries[0]) == 2) & ((p.lower == 0) | (p.upper == 0))
        return ~p.is_equality & ~(is_order & (p.products(np.ones(len(p.lb))) == 0))

    def step(
        self,
        subproblem: Subproblem,
        damping: float,
        sides: ScaledLimits,
        p: Array,
        multipliers: Array,
        nit: int,
        gap: float = 0.0,
        near: float = np.inf,
    ) -> Step:
        """Return the step to p, exactly on those bounds that have a multiplier and are near."""
        n, box = len(p), self._region.polyhedron
        x, normal = subproblem.x + p / subproblem.system.scale, multipliers[:n]
        if np.count_nonzero(normal):
            np.copyto(x, box.ub, where=(normal > 0) & (sides.upper[:n] - p < near))
            np.copyto(x, box.lb, where=(normal < 0) & (p - sides.lower[:n] < near))
        if subproblem.is_projection:
            return self._projection(subproblem, x, multipliers[n:] * sides.weights, nit)
        repaired = self._region.repair(x)
        dual = Dual(p, np.zeros(n), 0.0)
        if box.has_rows:
            dual = sides.dual(p, multipliers[n:])
            normal = normal + sides.rows.T.dot(multipliers[n:])
            # A repair is slow, so after the first one aim just inside the rows.
            if self._has_room and not self._aims_inside and repaired.tobytes() != x.tobytes():
                self._aims_inside = True
        is_active = np.count_nonzero(normal)
        step = step_to(repaired, subproblem, damping, normal if is_active else None, nit, gap)
        return step._replace(dual=dual)

    def _projection(self, subproblem: Subproblem, x: Array, multipliers: Array, nit: int) -> Step:
        p, v = self._region.polyhedron, subproblem.x
        # What is left of an entry that cancels is rounding, and only an exact 0 meets an apex.
        x[np.abs(x) < np.minimum(1e-14 * np.abs(x - v).max(), 1e-11 * np.abs(v))] = 0.0
        x = self._region.repair(x)
        limits = np.where(multipliers > 0, p.upper, p.lower)
        used = (multipliers != 0) & np.isfinite(limits)
        slack = float(multipliers[used] @ (limits - p.products(x))[used])
        proof = projection_gap(subproblem, x, p.rows.T @ (multipliers * used), slack, p)
        return step_to(x, subproblem, 0.0, None, nit, proof.gap)._replace(
            resolution=proof.resolution
        )
