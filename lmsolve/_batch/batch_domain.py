"""A polyhedron, as many points in it need it: membership, steps, probes and faces."""

from contextlib import suppress
from copy import copy
from typing import Any, Self

import numpy as np

from lmsolve._batch.stacked_qps import StackedQPs, solve_stacked_qps
from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.null_space import null_space_basis
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense
from lmsolve._shapes.shape import rounding_margin
from lmsolve._tolerances import CANCELLED, EQUALITY_TOLERANCE, TOUCHING
from lmsolve._types import Array

_INSET = 8.0  # Rounding margins by which a step aims inside a row.
_SURPLUS = 1.1  # On the room that a probe needs, for rounding.


class Domain:
    """The equalities are eliminated: a move gives the change in the `free` variables alone.

    ``moves @ basis.T`` is the change in all of them. Each point that a method returns keeps the
    feasibility guarantee, or is NaN.
    """

    def __init__(self, region: Region, boxes: tuple[Array, Array] | None = None) -> None:
        """`boxes` are further bounds, with a row for each point that the methods will take."""
        p = region.polyhedron
        self.region, self.lb, self.ub = region, p.lb, p.ub
        if boxes is not None:
            self.lb, self.ub = np.maximum(p.lb, boxes[0]), np.minimum(p.ub, boxes[1])
        self.is_whole_space = region.is_whole_space and boxes is None
        self._is_loose = np.asarray(np.atleast_2d(self.lb < self.ub).any(axis=0))
        has_bound: Any = np.atleast_2d(np.isfinite(self.lb) | np.isfinite(self.ub)).any(axis=0)
        rows, is_equality = as_dense(p.rows), p.is_equality
        self._rows, self._lower, self._upper = rows, p.lower, p.upper
        self._margins = np.where(is_equality, -EQUALITY_TOLERANCE, rounding_margin(len(p.lb)))
        self.free, self.basis = _moves_along(rows[is_equality], self._is_loose)
        # The walls are the bounds and then the inequalities, but only those that a move can meet.
        moves = self.basis.any(axis=1)
        self._bounded = (moves & has_bound).nonzero()[0]
        terms = np.abs(rows) @ np.abs(self.basis)
        is_met = ~is_equality & (np.abs(rows @ self.basis) > CANCELLED * terms).any(axis=1)
        self._walls = np.vstack([np.eye(len(p.lb))[self._bounded], rows[is_met]])
        self._floors = _beside(self.lb[..., self._bounded], p.lower[is_met])
        self._ceilings = _beside(self.ub[..., self._bounded], p.upper[is_met])
        self._insets = np.abs(self._walls.T) * _INSET * rounding_margin(len(p.lb))
        self._insets[:, : len(self._bounded)] = 0.0
        self._slopes = self._walls @ self.basis

    def part(self, chosen: Array) -> Self:
        """Return the domain for only these of the points."""
        if self.lb.ndim == 1:
            return self
        part = copy(self)
        part.lb, part.ub = self.lb[chosen], self.ub[chosen]
        part._floors, part._ceilings = self._floors[chosen], self._ceilings[chosen]
        return part

    def contains(self, x: Array) -> Array:
        """Return which of the points, along the last axis, keep the guarantee as they are."""
        points = x.reshape(-1, x.shape[-1])
        across = x.swapaxes(0, -2) if x.ndim > 2 else x  # So that the bounds' rows match.
        is_inside: Any = ((across >= self.lb) & (across <= self.ub)).all(axis=-1).T.ravel()
        if len(self._rows):
            values, spare = points @ self._rows.T, np.abs(points) @ np.abs(self._rows.T)
            spare *= self._margins
            is_inside &= ((values - spare >= self._lower) & (values + spare <= self._upper)).all(1)
        return is_inside.reshape(x.shape[:-1])

    def project(self, points: Array) -> Array:
        x = np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)
        for attempt in Domain._nearest, Domain._nearest, Domain._each_nearest:
            # After a long move, the second attempt mends the rounding of the first.
            if not (is_outside := ~(self.contains(x) | np.isnan(x).any(axis=1))).any():
                break
            x[is_outside] = attempt(self.part(is_outside), x[is_outside])
        return x

    def cold_starts(self, count: int) -> Array:
        """Return the state from which `minimise` starts, for so many points."""
        return np.zeros((count, len(self._walls)), np.int8)

    def minimise(
        self, x: Array, hessian: Array, gradient: Array, warm: Array
    ) -> tuple[Array, Array]:
        """Return the minimiser of a quadratic in the move from each x, and the next warm start."""
        found, faces = self._within_walls(x, hessian, gradient, warm)
        return self.project(found), faces

    def probes(self, x: Array, steps: Array) -> tuple[Array, Array]:
        """Return a base at or near each x, and around it a probe along each column of `basis`."""
        offsets = steps[:, :, None] * self.basis.T
        probes = x[:, None] + offsets
        if self.is_whole_space:
            return x, probes
        blocked = (~self.contains(probes)).nonzero()
        probes[blocked] = x[blocked[0]] - offsets[blocked]
        cornered = np.unique(blocked[0][~self.part(blocked[0]).contains(probes[blocked])])
        if not len(cornered):
            return x, probes
        base, part = x.copy(), self.part(cornered)
        base[cornered] = part._with_room(x[cornered], steps[cornered])
        probes[cornered] = base[cornered, None] + offsets[cornered]
        has_room = part.contains(base[cornered]) & part.contains(probes[cornered]).all(axis=1)
        base[cornered[~has_room]] = probes[cornered[~has_room]] = np.nan
        return base, probes

    def normals(self, x: Array, resolution: Array) -> Array:
        """Return rows that span the normals of the active constraints, with rows of zeros between.

        `resolution` is the move in each free variable alone that the data would just notice.
        """
        lower, upper = self._gaps(x)
        sizes = np.abs(self._slopes)
        noticed = np.where(sizes > 0, sizes * resolution[:, None], np.inf).min(axis=2)
        near = TOUCHING * np.minimum(noticed, self._ceilings - self._floors)
        is_active = np.minimum(-lower, upper) <= near + np.abs(x) @ self._insets
        return is_active[:, :, None] * self._slopes

    def _gaps(self, x: Array) -> tuple[Array, Array]:
        """Return the limits on each wall's change from x."""
        values, insets = x @ self._walls.T, np.abs(x) @ self._insets
        return self._floors - values + insets, self._ceilings - values - insets

    def _within_walls(
        self, x: Array, hessian: Array, gradient: Array, guess: Array | None
    ) -> tuple[Array, Array]:
        programs = StackedQPs(hessian, gradient, self._slopes, *self._gaps(x))
        moves, faces = solve_stacked_qps(programs, guess)
        found, bounded = x + moves @ self.basis.T, self._bounded
        if len(bounded):
            sides, lb, ub = faces[:, : len(bounded)], self.lb[..., bounded], self.ub[..., bounded]
            inner = found[:, bounded].clip(lb, ub)
            found[:, bounded] = np.where(sides > 0, ub, np.where(sides < 0, lb, inner))
            found[np.isnan(moves).any(axis=1)] = np.nan
        return found, faces

    def _nearest(self, x: Array) -> Array:
        if not len(self._rows):
            return x.clip(self.lb, self.ub)
        # Solve for the variables that are not free, which moves x onto the equalities.
        is_equality, is_basic = self._lower == self._upper, self._is_loose.copy()
        is_basic[self.free] = False
        on_rows, rows = np.where(self._is_loose, x, self.lb), self._rows[is_equality]
        misses = self._lower[is_equality] - on_rows @ rows.T
        on_rows[:, is_basic] += misses @ np.linalg.pinv(rows[:, is_basic]).T
        metric = self.basis.T @ self.basis
        return self._within_walls(on_rows, metric, (on_rows - x) @ self.basis, None)[0]

    def _each_nearest(self, x: Array) -> Array:
        found = np.full(x.shape, np.nan)
        for k, point in enumerate(x) if self.lb.ndim == 1 else ():  # The region lacks the boxes.
            with suppress(BackendError, InfeasibleError):  # The single solver will say why.
                found[k] = self.region.project(point).x
        return found

    def _with_room(self, x: Array, steps: Array) -> Array:
        """Return the nearest points, in units of the steps, from which every step stays inside."""
        changes = _SURPLUS * steps[:, None] * self._slopes
        lower, upper = self._gaps(x)
        lower -= changes.min(axis=2, initial=0.0)
        upper -= changes.max(axis=2, initial=0.0)
        metric = np.eye(steps.shape[1]) / steps[:, None] ** 2
        moves, _ = solve_stacked_qps(StackedQPs(metric, 0 * steps, self._slopes, lower, upper))
        return (x + moves @ self.basis.T).clip(self.lb, self.ub)


def _beside(bounds: Array, limits: Array) -> Array:
    return np.concatenate([bounds, np.broadcast_to(limits, (*bounds.shape[:-1], len(limits)))], -1)


def _moves_along(equalities: Array, is_loose: Array) -> tuple[Array, Array]:
    """Return the free variables, and for each a column that keeps the equalities as it moves."""
    moving = is_loose.nonzero()[0]
    rows = equalities[:, moving]
    rows = rows[rows.any(axis=1)]
    free, directions = null_space_basis(rows / np.abs(rows).max(axis=1, keepdims=True, initial=0.0))
    return moving[free], np.eye(len(is_loose))[:, moving] @ directions.T
