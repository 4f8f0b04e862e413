"""Inexact projections on a conic set, with a bound on the gap by weak duality.

If z is in the dual cones and ``A.T @ z == [v - x, 0]``, then ``(v - x) @ (y - x) <= z @ slack(x)``
for every y in the set. Clarabel's early iterates miss that equation, so its own gap proves nothing:
a Newton step first removes the residuals.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmsolve._conic.conic_forms import without_rows
from lmsolve._conic.conic_program import ClarabelRun, PrimalDual, diagonal_matrix
from lmsolve._conic.conic_system import ConicSystem, ScaledProgram
from lmsolve._conic.lifted_set import LiftedSet
from lmsolve._conic.newton_polish import NewtonPolish
from lmsolve._errors import BackendError
from lmsolve._geometry.region import Projection
from lmsolve._tolerances import CANCELLED
from lmsolve._types import TINY, Array

_LEAST_PROVABLE_GAP = 1e-9
_MOST_ITERATIONS = 500
_LOOSEST = 1e3
_MANY_BOUNDS = 50
_POLISHED_FROM = 1e-7  # From this gap, Newton's method is quicker than more of Clarabel.


class _View(NamedTuple):
    """A frame whose objective is half the squared distance, divided by `weight`."""

    system: ConicSystem
    scaled_program: ScaledProgram
    newton: NewtonPolish
    weight: float


class _Candidate(NamedTuple):
    gap: float
    distance: float
    x: Array
    size: float  # Of x, and of the part of the set that matters.

    def is_within(self, accuracy: float) -> bool:
        return self.gap <= (accuracy * self.distance + 1e-22 * self.size) * self.size


class ConicProjector:
    def __init__(self, lifted_set: LiftedSet, maxiter: int | None) -> None:
        self._lifted_set, self._maxiter, self._n = lifted_set, maxiter, lifted_set.n
        self._standing: dict[ConicSystem, tuple[float, _View]] = {}
        self._relaxed = _without_bounds(lifted_set)

    def project(self, v: Array, eps: float) -> Projection:
        best, nit = None, 0
        for candidate, spent in self._attempts(v, eps):
            nit += spent
            if candidate is not None and (best is None or candidate[:2] < best[:2]):
                best = candidate
            if best is not None and (best.gap <= eps or best.is_within(CANCELLED / 10)):
                break
        if best is None:
            raise BackendError("Clarabel failed to project on the set; rescale the constraints.")
        certified = best.gap <= eps or best.is_within(_LEAST_PROVABLE_GAP)
        return Projection(best.x, best.gap, nit, certified)

    def _attempts(self, v: Array, eps: float) -> Iterator[tuple[_Candidate | None, int]]:
        """Yield ever more careful answers, each with the iterations that it took."""
        lifted_set, left = self._lifted_set, self._maxiter or _MOST_ITERATIONS
        if self._relaxed is not None and eps > 0:
            # Bounds that never bind only slow Clarabel, and a gap over a larger set is a true one.
            view = self._standing_view(self._relaxed, v)
            if (loose := min(eps / view.weight, _LOOSEST)) > _POLISHED_FROM:
                run = self._run(view, v, left // 2, loose)
                left -= run.nit
                found = view.newton.restore(run.iterate) if run.has_point else None
                inside = (
                    None if found is None else lifted_set.kept(view.scaled_program.point(found.p))
                )
                if found is None or inside is None:
                    self._relaxed = None
                    yield None, run.nit
                else:
                    yield self._bounded(view, v, found, inside), run.nit
        standing = view = self._standing_view(lifted_set.system, v)
        centre, loose = (
            lifted_set.interior_point,
            min(max(eps / view.weight, _POLISHED_FROM), _LOOSEST),
        )
        targets = [loose, loose / 30] if loose > _POLISHED_FROM else [loose]
        for attempt, target in enumerate([*targets, *[0.0] * 6], start=-len(targets)):
            if attempt >= 0:
                view = standing if attempt == 0 else self._next_view(v, centre, attempt)
            run = self._run(view, v, left, target)
            left -= run.nit
            yield None, run.nit
            if run.has_point:
                centre = view.scaled_program.point(run.iterate.p)
                for found in self._finished(view, run.iterate, target):
                    candidate = found and self._judged(view, v, found)
                    if candidate and not (run.failed and candidate.gap == np.inf):
                        yield candidate, 0
                if not run.failed and (run.solved or left <= 0):
                    yield self._judged(view, v, run.iterate), 0
            if left <= 0:
                return

    def _finished(
        self, view: _View, rough: PrimalDual, target: float
    ) -> Iterator[PrimalDual | None]:
        """Yield the iterate without residuals, and polished; the one that suits comes first."""
        is_loose = target > _POLISHED_FROM
        if is_loose:
            yield view.newton.restore(rough)
        inset = (
            self._lifted_set.inset(view.scaled_program.point(rough.p))
            / view.scaled_program.divisors
        )
        yield view.newton.polish(rough, inset, 3 if is_loose else 10)
        if not target:
            yield view.newton.restore(rough)

    def _standing_view(self, system: ConicSystem, v: Array) -> _View:
        """Return a view from the interior point, which is kept for as long as its scale suits."""
        centre = self._lifted_set.interior_point
        length, size = float(np.abs(v - centre[: self._n]).max()) or 1.0, float(np.abs(v).max())
        if 0 < size < 0.1 * length and self._lifted_set.is_safe(0 * centre, 0.0):
            return _view(system, 0 * centre, np.full(self._n, size), size)  # As at a cone's apex.
        if system not in self._standing or not 0.25 < length / self._standing[system][0] < 4:
            self._standing[system] = length, _view(system, centre, np.full(self._n, length), length)
        return self._standing[system][1]

    def _next_view(self, v: Array, centre: Array, attempt: int) -> _View:
        """Return a view from the last answer: at the scale of the set, or of the distance."""
        lifted_set, away = self._lifted_set, float(np.abs(v - centre[: self._n]).max()) + TINY
        if attempt == 1:
            centre, units = lifted_set.interior_point, lifted_set.own_units()
        elif attempt == 4:
            units = lifted_set.own_units(centre[: self._n])
        else:
            units = np.full(self._n, max(away, 1e-9 * np.abs(v).max()))
        return _view(lifted_set.system, centre, units, away)

    def _run(self, view: _View, v: Array, maxiter: int, target: float) -> ClarabelRun:
        scaled_program, n = view.scaled_program, self._n
        scaled_program.program.q[:n] = (
            (scaled_program.centre[:n] - v) * scaled_program.units[:n] / view.weight
        )
        if not target:
            return scaled_program.program.run(maxiter=maxiter)

        def enough(info: Any) -> bool:
            return info.gap_abs < 0.4 * target and max(info.res_primal, info.res_dual) < 1e-2

        return scaled_program.program.run(enough, maxiter)

    def _judged(self, view: _View, v: Array, found: PrimalDual) -> _Candidate:
        return self._bounded(
            view, v, found, self._lifted_set.repair(view.scaled_program.point(found.p))
        )

    def _bounded(self, view: _View, v: Array, found: PrimalDual, w: Array) -> _Candidate:
        """Bound the gap of the safe point w by the multipliers of an iterate near it."""
        scaled_program, lifted_set, n = view.scaled_program, self._lifted_set, self._n
        x, to_scaled = w[:n], scaled_program.units[:n] / view.weight
        away = (v - x) * to_scaled
        residual = -(scaled_program.program.At @ found.z)
        residual[:n] += away
        noise = np.full(len(w), CANCELLED * (np.abs(away).max() + np.abs(found.z).max(initial=0.0)))
        noise[:n] += 0.1 * CANCELLED * to_scaled * max(np.abs(x).max(), np.abs(v).max())
        gap = found.z @ (view.system.slack(w) / scaled_program.divisors)
        if len(loose := (np.abs(residual) > noise).nonzero()[0]):
            # Only bounds can say how far y goes along what is left of the residual.
            room = lifted_set.clip(np.copysign(np.inf, residual))[loose] - w[loose]
            gap += residual[loose] @ (room / scaled_program.units[loose])
            residual[loose] = 0.0
        gap = max(gap, 0.0) + np.abs(residual) @ (1 + np.abs(found.p))
        distance, length, depth = (
            math.sqrt(d @ d) for d in (v - x, x, x - lifted_set.interior_point[:n])
        )
        size = length + min(max(depth, 1e-5 * distance), distance)
        return _Candidate(float(gap * view.weight), distance, x.copy(), size)


def _view(system: ConicSystem, centre: Array, x_units: Array, away: float) -> _View:
    # Clarabel takes fewest iterations with a light objective on cones, a heavy one on rows.
    weight = 3.0 if system.cones.groups else 0.2
    weight *= float(x_units.max() * max(x_units.max(), away))
    curvature = np.zeros(system.width)
    curvature[: system.n] = x_units**2 / weight
    scaled_program = system.scaled_program(
        centre, system.units_with(x_units), diagonal_matrix(curvature), np.zeros(system.width)
    )
    return _View(system, scaled_program, NewtonPolish(scaled_program.program), weight)


def _without_bounds(lifted_set: LiftedSet) -> ConicSystem | None:
    """Return the system less its bounds on x, if they make up much of it."""
    system = lifted_set.system
    dropped = lifted_set.is_bound & (np.diff(system.A[:, : lifted_set.n].indptr) > 0)
    dropped[: system.cones.equalities] = False
    if dropped.all() or dropped.sum() < max(_MANY_BOUNDS, len(dropped) / 5):
        return None
    return ConicSystem(without_rows(system.form, dropped), lifted_set.n)
