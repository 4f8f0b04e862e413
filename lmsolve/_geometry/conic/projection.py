"""Inexact projections on a conic set, with a bound on the gap by weak duality.

If z is in the dual cones and ``A.T @ z == [v - x, 0]``, then ``(v - x) @ (y - x) <= z @ slack(x)``
for every y in the set. Clarabel's early iterates miss that equation, so its own gap proves nothing:
a Newton step first removes the residuals.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.conic.body import Body
from lmsolve._geometry.conic.forms import without_rows
from lmsolve._geometry.conic.newton import Newton
from lmsolve._geometry.conic.program import Iterate, Run, diagonal_matrix
from lmsolve._geometry.conic.scaling import Frame, System
from lmsolve._geometry.region import Projection
from lmsolve._types import TINY, Array

_ROUNDING = 1e-11  # A residual this small, relative to its terms, counts as zero.
_FULL_ACCURACY = 1e-9
_MOST_ITERATIONS = 500
_LOOSEST = 1e3
_MANY_BOUNDS = 50
_POLISHED_FROM = 1e-7  # From this gap, Newton's method is quicker than more of Clarabel.


class _View(NamedTuple):
    """A frame whose objective is half the squared distance, divided by `weight`."""

    system: System
    frame: Frame
    newton: Newton
    weight: float


class _Candidate(NamedTuple):
    gap: float
    distance: float
    x: Array
    size: float  # Of x, and of the part of the set that matters.

    def is_within(self, accuracy: float) -> bool:
        return self.gap <= (accuracy * self.distance + 1e-22 * self.size) * self.size


class Projecting:
    def __init__(self, body: Body, maxiter: int | None) -> None:
        self._body, self._maxiter, self._n = body, maxiter, body.n
        self._standing: dict[System, tuple[float, _View]] = {}
        self._relaxed = _without_bounds(body)

    def project(self, v: Array, eps: float) -> Projection:
        best, nit = None, 0
        for candidate, spent in self._attempts(v, eps):
            nit += spent
            if candidate is not None and (best is None or candidate[:2] < best[:2]):
                best = candidate
            if best is not None and (best.gap <= eps or best.is_within(_ROUNDING / 10)):
                break
        if best is None:
            raise BackendError("Clarabel failed to project on the set; rescale the constraints.")
        certified = best.gap <= eps or best.is_within(_FULL_ACCURACY)
        return Projection(best.x, best.gap, nit, certified)

    def _attempts(self, v: Array, eps: float) -> Iterator[tuple[_Candidate | None, int]]:
        """Yield ever more careful answers, each with the iterations that it took."""
        body, left = self._body, self._maxiter or _MOST_ITERATIONS
        if self._relaxed is not None and eps > 0:
            # Bounds that never bind only slow Clarabel, and a gap over a larger set is a true one.
            view = self._standing_view(self._relaxed, v)
            if (loose := min(eps / view.weight, _LOOSEST)) > _POLISHED_FROM:
                run = self._run(view, v, left // 2, loose)
                left -= run.nit
                found = view.newton.restore(run.iterate) if run.has_point else None
                inside = None if found is None else body.kept(view.frame.point(found.p))
                if found is None or inside is None:
                    self._relaxed = None
                    yield None, run.nit
                else:
                    yield self._bounded(view, v, found, inside), run.nit
        standing = view = self._standing_view(body.system, v)
        centre, loose = body.anchor, min(max(eps / view.weight, _POLISHED_FROM), _LOOSEST)
        targets = [loose, loose / 30] if loose > _POLISHED_FROM else [loose]
        for attempt, target in enumerate([*targets, *[0.0] * 6], start=-len(targets)):
            if attempt >= 0:
                view = standing if attempt == 0 else self._next_view(v, centre, attempt)
            run = self._run(view, v, left, target)
            left -= run.nit
            yield None, run.nit
            if run.has_point:
                centre = view.frame.point(run.iterate.p)
                for found in self._finished(view, run.iterate, target):
                    candidate = found and self._judged(view, v, found)
                    if candidate and not (run.failed and candidate.gap == np.inf):
                        yield candidate, 0
                if not run.failed and (run.solved or left <= 0):
                    yield self._judged(view, v, run.iterate), 0
            if left <= 0:
                return

    def _finished(self, view: _View, rough: Iterate, target: float) -> Iterator[Iterate | None]:
        """Yield the iterate without residuals, and polished; the one that suits comes first."""
        is_loose = target > _POLISHED_FROM
        if is_loose:
            yield view.newton.restore(rough)
        inset = self._body.inset(view.frame.point(rough.p)) / view.frame.divisors
        yield view.newton.polish(rough, inset, 3 if is_loose else 10)
        if not target:
            yield view.newton.restore(rough)

    def _standing_view(self, system: System, v: Array) -> _View:
        """Return a view from the anchor, which is kept for as long as its scale suits."""
        centre = self._body.anchor
        length, size = float(np.abs(v - centre[: self._n]).max()) or 1.0, float(np.abs(v).max())
        if 0 < size < 0.1 * length and self._body.is_safe(0 * centre, 0.0):
            return _view(system, 0 * centre, np.full(self._n, size), size)  # As at a cone's apex.
        if system not in self._standing or not 0.25 < length / self._standing[system][0] < 4:
            self._standing[system] = length, _view(system, centre, np.full(self._n, length), length)
        return self._standing[system][1]

    def _next_view(self, v: Array, centre: Array, attempt: int) -> _View:
        """Return a view from the last answer: at the scale of the set, or of the distance."""
        body, away = self._body, float(np.abs(v - centre[: self._n]).max()) + TINY
        if attempt == 1:
            centre, units = body.anchor, body.own_units()
        elif attempt == 4:
            units = body.own_units(centre[: self._n])
        else:
            units = np.full(self._n, max(away, 1e-9 * np.abs(v).max()))
        return _view(body.system, centre, units, away)

    def _run(self, view: _View, v: Array, maxiter: int, target: float) -> Run:
        frame, n = view.frame, self._n
        frame.program.q[:n] = (frame.centre[:n] - v) * frame.units[:n] / view.weight
        if not target:
            return frame.program.run(maxiter=maxiter)

        def enough(info: Any) -> bool:
            return info.gap_abs < 0.4 * target and max(info.res_primal, info.res_dual) < 1e-2

        return frame.program.run(enough, maxiter)

    def _judged(self, view: _View, v: Array, found: Iterate) -> _Candidate:
        return self._bounded(view, v, found, self._body.settled(view.frame.point(found.p)))

    def _bounded(self, view: _View, v: Array, found: Iterate, w: Array) -> _Candidate:
        """Bound the gap of the safe point w by the multipliers of an iterate near it."""
        frame, body, n = view.frame, self._body, self._n
        x, to_scaled = w[:n], frame.units[:n] / view.weight
        pull = (v - x) * to_scaled
        residual = -(frame.program.At @ found.z)
        residual[:n] += pull
        noise = np.full(len(w), _ROUNDING * (np.abs(pull).max() + np.abs(found.z).max(initial=0.0)))
        noise[:n] += 0.1 * _ROUNDING * to_scaled * max(np.abs(x).max(), np.abs(v).max())
        gap = found.z @ (view.system.slack(w) / frame.divisors)
        if len(loose := (np.abs(residual) > noise).nonzero()[0]):
            # Only bounds can say how far y goes along what is left of the residual.
            reach = body.clip(np.copysign(np.inf, residual))[loose] - w[loose]
            gap += residual[loose] @ (reach / frame.units[loose])
            residual[loose] = 0.0
        gap = max(gap, 0.0) + np.abs(residual) @ (1 + np.abs(found.p))
        distance, length, depth = (math.sqrt(d @ d) for d in (v - x, x, x - body.anchor[:n]))
        size = length + min(max(depth, 1e-5 * distance), distance)
        return _Candidate(float(gap * view.weight), distance, x.copy(), size)


def _view(system: System, centre: Array, x_units: Array, away: float) -> _View:
    # Clarabel takes fewest iterations with a light objective on cones, a heavy one on rows.
    weight = 3.0 if system.cones.groups else 0.2
    weight *= float(x_units.max() * max(x_units.max(), away))
    curvature = np.zeros(system.width)
    curvature[: system.n] = x_units**2 / weight
    frame = system.frame(
        centre, system.units_with(x_units), diagonal_matrix(curvature), np.zeros(system.width)
    )
    return _View(system, frame, Newton(frame.program), weight)


def _without_bounds(body: Body) -> System | None:
    """Return the system less its bounds on x, if they make up much of it."""
    system = body.system
    dropped = body.is_bound & (np.diff(system.A[:, : body.n].indptr) > 0)
    dropped[: system.cones.equalities] = False
    if dropped.all() or dropped.sum() < max(_MANY_BOUNDS, len(dropped) / 5):
        return None
    return System(without_rows(system.form, dropped), body.n)
