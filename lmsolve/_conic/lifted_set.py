"""Points of a conic set that are checked by arithmetic, not by a solver's word.

A point w holds x and its auxiliaries. It is safe if it keeps every cone whatever the rounding.
"""

from collections import deque
from functools import cached_property
from typing import Any

import numpy as np

from lmsolve._conic.auxiliaries import Auxiliaries
from lmsolve._conic.conic_system import ConicSystem
from lmsolve._conic.deepest_point import deepest
from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import NOT_FINITE
from lmsolve._polyhedra.equality_projection import Equalities
from lmsolve._polyhedra.polyhedral_repair import Feasibility
from lmsolve._polyhedra.row_margins import AIM, sum_margin
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.inward import first_accepted
from lmsolve._tolerances import EQUALITY_TOLERANCE
from lmsolve._types import EPS, Array


class LiftedSet:
    """A system with a relative interior, a safe `interior_point` there, and repairs toward it."""

    def __init__(self, system: ConicSystem, polyhedron: Polyhedron) -> None:
        self.system, self.n, self.cones = system, system.n, system.cones
        self.linear, self._has_rows = Feasibility(polyhedron), polyhedron.has_rows
        self._lb, self._ub = system.bounds.lb.copy(), system.bounds.ub.copy()
        self._lb[: self.n] = np.maximum(self._lb[: self.n], polyhedron.lb)
        self._ub[: self.n] = np.minimum(self._ub[: self.n], polyhedron.ub)
        self.auxiliaries = Auxiliaries(system)
        counts = np.diff(system.A.indptr)
        # Clipping keeps a bound exactly. A long sum rounds more than a short one.
        self.is_bound = counts == 1
        self.is_bound[self.cones.linear :] = False
        self._spare = np.where(self.is_bound, -AIM, sum_margin(counts))
        self.interior_point = np.zeros(system.width)
        self.depth = 1.0  # The room around the interior point, in the system's natural units.
        self.is_near_interior = False  # Whether it is known to be of the answers' own size.
        self._nearby: list[Array] = []
        self._recent: deque[Array] = deque(maxlen=32)

    def clip(self, w: Array) -> Array:
        return np.minimum(np.maximum(w, self._lb), self._ub)

    def own_units(self, x: Array | None = None) -> Array:
        """Return units that suit the set near x, or else near its interior point."""
        natural = self.system.natural_units[: self.n]
        return natural * min(1.0, 100 * self.depth) if x is None else np.maximum(natural, np.abs(x))

    def inset(self, w: Array) -> Array:
        """Return slacks to aim for near w, so that a point on that face is safe."""
        return 4 * self.cones.cover(np.maximum(self._spare, 0.0) * self.system.sizes(w))

    def is_safe(self, w: Array, caution: float = 1.0) -> Any:
        """Whether w, or each row of it, is in the set with `caution` times the usual room."""
        s, sizes = self.system.slack(w), self.system.sizes(w)
        noise = np.where(self.is_bound, -AIM, caution * self._spare) * sizes
        safe = (self.cones.margins(s, noise) >= 0).all(axis=-1)
        safe &= ((self._lb <= w) & (w <= self._ub)).all(axis=-1)
        if count := self.cones.equalities:
            # Where all of a row's terms vanish, the rounding of the other variables remains.
            largest = (np.abs(w) / self.system.natural_units).max(axis=-1, keepdims=True)
            limits = (
                EQUALITY_TOLERANCE * sizes[..., :count] + EPS * largest * self._equalities.sizes
            )
            safe &= (np.abs(s[..., :count]) <= (1 if caution >= 1 else 5) * limits).all(axis=-1)
        return safe

    @cached_property
    def _equalities(self) -> Equalities:
        system, count = self.system, self.cones.equalities
        return Equalities(system.A[:count], system.b[:count], system.natural_units)

    def on_equalities(self, w: Array) -> Array:
        """Return the nearest point that keeps the equalities."""
        return self._equalities.nearest(w) if self.cones.equalities else w

    def accepted(self, w: Array) -> Array | None:
        """Return w within its bounds and with the best auxiliaries, if it is then safe."""
        w = self.clip(w)
        if not self.is_safe(w):
            w = self.auxiliaries.tightened(w, 2 * AIM)
            if not self.is_safe(w):
                return None
        if self._has_rows:
            w[: self.n] = self.linear.repair(w[: self.n])
            if not self.is_safe(w, 0.5):
                return None
        return w

    def repair(self, w: Array) -> Array:
        """Return a safe point near w."""
        if not np.isfinite(w).all():
            raise BackendError(NOT_FINITE)
        found = self.kept(w)
        if found is None:
            self._recent.appendleft(found := self._repaired(self.on_equalities(self.clip(w))))
        return found

    def kept(self, w: Array) -> Array | None:
        """Return what `accepted` does, and remember its auxiliaries."""
        if (found := self.accepted(w)) is not None:
            self._recent.appendleft(found)
        return found

    def _repaired(self, w: Array) -> Array:
        def distance(other: Array) -> float:
            return float(np.abs(other - w)[: self.n].max())

        moves = [self._toward(w, interior) for interior in (self.interior_point, *self._nearby)]
        if min(map(distance, moves)) > 1e-11 * np.abs(w[: self.n]).max():
            moves += [self._toward(w, interior) for interior in self.interior_points_near(w)]
        return min(moves, key=distance)

    def interior_points_near(self, w: Array) -> list[Array]:
        """Return inner points of w's own size, if `interior_point` is too small to steer w."""
        units = self.system.natural_units
        size = np.abs(w / units).max()
        if self.is_near_interior or size < 100 * max(
            np.abs(self.interior_point / units).max(), 1.0
        ):
            return []
        if self._nearby and 0.1 < np.abs(self._nearby[0] / units).max() / size < 10:
            return self._nearby
        try:
            found = self.on_equalities(deepest(self.system, w, size * units).w)
        except (BackendError, InfeasibleError):
            return []
        self._nearby = [found] if self.is_safe(found) else []
        return self._nearby

    def _toward(self, w: Array, interior: Array) -> Array:
        found = first_accepted(lambda share: self.accepted(w + share * (interior - w)))
        return interior if found is None else found

    def lifted(self, x: Array) -> Array:
        """Return x with the best auxiliaries that can be found."""
        w = np.append(x, self.interior_point[self.n :])
        if not self.auxiliaries.are_determined:
            # Those of a point on the boundary are hard to find again.
            known = next((old for old in self._recent if np.array_equal(old[: self.n], x)), None)
            w = np.append(x, self._solve_for_auxiliaries(x)) if known is None else known
            if self.is_safe(w, 0.5):
                self._recent.appendleft(w)
                return w
        return self.auxiliaries.tightened(w, 2 * AIM)

    def _solve_for_auxiliaries(self, x: Array) -> Array:
        system, rest = self.system, self.interior_point[self.n :]
        free = system.form.A[:, self.n :]
        b = system.b - system.A[:, : self.n] @ x
        # Rows without auxiliaries would only hide the others' margins.
        idle = self.cones.largest(np.bincount(free.indices, minlength=len(b))) == 0
        fixed = ConicSystem(
            ConicForm(free, np.where(idle, self.cones.axis, b), system.form.cones), 0
        )
        units = system.natural_units
        size = max(1.0, np.abs(x / units[: self.n]).max())
        try:
            return deepest(fixed, rest, size * units[self.n :]).w
        except (BackendError, InfeasibleError):
            return rest

    def holds(self, x: Array) -> bool:
        """Whether x is in the set, be it on the boundary."""
        w = self.lifted(x)
        return bool(self.is_safe(w, 0.0) or self.is_safe(self.auxiliaries.tightened(w, 0.0), 0.0))
