"""Inexact projections on a conic set, with a bound on the gap by weak duality.

If z is in the dual cones and ``A.T @ z == [v - x, 0]``, then ``(v - x) @ (y - x) <= z @ slack(x)``
for every y in the set. Clarabel's early iterates miss that equation, so its own gap proves nothing:
a Newton step first removes the residuals.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._projection.conic.body import Body
from lmsolve._projection.conic.newton import Newton
from lmsolve._projection.conic.program import Iterate, Run, diagonal_matrix
from lmsolve._projection.conic.scaling import Frame
from lmsolve._projection.region import Projection
from lmsolve._types import TINY, Array

_ROUNDING = 1e-11  # A residual this small, relative to its terms, counts as zero.
_FULL_ACCURACY = 1e-9
_MOST_ITERATIONS = 500
_LIGHTNESS = 0.1  # An objective that outweighs Clarabel's first barrier saves iterations.


class _View(NamedTuple):
    """A frame whose objective is half the squared distance, divided by `weight`."""

    frame: Frame
    newton: Newton
    weight: float


class _Candidate(NamedTuple):
    gap: float
    distance: float
    x: Array

    def is_within(self, accuracy: float) -> bool:
        size = self.distance + float(np.linalg.norm(self.x))
        return self.gap <= (accuracy * self.distance + 1e-22 * size) * size


class Projecting:
    def __init__(self, body: Body, maxiter: int | None) -> None:
        self._body, self._maxiter, self._n = body, maxiter, body.n
        self._standing: tuple[float, _View] | None = None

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
        view = self._standing_view(v)
        target = min(eps / view.weight, 1e3)
        left = self._maxiter or _MOST_ITERATIONS
        for _ in range(2 if target > 1e-8 else 0):
            run = self._run(view, v, left, target)
            left -= run.nit
            early = view.newton.restore(run.iterate) if run.has_point else None
            yield early and self._judged(view, v, early), run.nit
            yield from ((self._judged(view, v, found), 0) for found in self._polished(view, run, 2))
            if left <= 0:
                yield self._judged(view, v, run.iterate) if run.has_point else None, 0
                return
            target /= 30
        centre = self._body.anchor
        for attempt in range(4):
            if attempt:
                view = self._next_view(v, centre, attempt)
            run = self._run(view, v, left)
            left -= run.nit
            yield None, run.nit
            yield from ((self._judged(view, v, found), 0) for found in self._polished(view, run))
            if run.has_point:
                centre = view.frame.point(run.iterate.p)
                restored = view.newton.restore(run.iterate)
                yield restored and self._judged(view, v, restored), 0
                if run.solved or left <= 0:
                    yield self._judged(view, v, run.iterate), 0
            if left <= 0:
                return

    def _polished(self, view: _View, run: Run, steps: int = 10) -> list[Iterate]:
        if not run.has_point:
            return []
        inset = self._body.inset(view.frame.point(run.iterate.p)) / view.frame.divisors
        exact = view.newton.polish(run.iterate, inset, steps)
        return [exact] if exact else []

    def _standing_view(self, v: Array) -> _View:
        """Return a view from the anchor, which is kept for as long as its scale suits."""
        anchor = self._body.anchor
        length = float(np.abs(v - anchor[: self._n]).max()) or 1.0
        if self._standing is None or not 0.25 < length / self._standing[0] < 4:
            self._standing = length, self._view(anchor, np.full(self._n, length), length)
        return self._standing[1]

    def _next_view(self, v: Array, centre: Array, attempt: int) -> _View:
        """Return a view from the last answer: at the scale of the set, or of the distance."""
        away = float(np.abs(v - centre[: self._n]).max()) + TINY
        if attempt == 2:
            return self._view(centre, np.full(self._n, max(away, 1e-9 * np.abs(v).max())), away)
        centre = centre if attempt == 3 else self._body.anchor
        return self._view(centre, self._body.system.own_units(centre[: self._n]), away)

    def _view(self, centre: Array, x_units: Array, away: float) -> _View:
        system = self._body.system
        weight = _LIGHTNESS * float(x_units.max() * max(x_units.max(), away))
        curvature = np.zeros(system.width)
        curvature[: self._n] = x_units**2 / weight
        frame = system.frame(
            centre, system.units_with(x_units), diagonal_matrix(curvature), np.zeros(system.width)
        )
        return _View(frame, Newton(frame.program), weight)

    def _run(self, view: _View, v: Array, maxiter: int, target: float | None = None) -> Run:
        frame, n = view.frame, self._n
        frame.program.q[:n] = (frame.centre[:n] - v) * frame.units[:n] / view.weight
        if target is None:
            return frame.program.run(maxiter=maxiter)

        def enough(info: Any) -> bool:
            return info.gap_abs < 0.8 * target and max(info.res_primal, info.res_dual) < 1e-2

        return frame.program.run(enough, maxiter)

    def _judged(self, view: _View, v: Array, found: Iterate) -> _Candidate:
        """Settle an iterate, and bound the gap of the very point that results."""
        frame, body, n = view.frame, self._body, self._n
        w = body.settled(frame.point(found.p))
        x, to_scaled = w[:n], frame.units[:n] / view.weight
        pull = (v - x) * to_scaled
        residual = -(frame.program.At @ found.z)
        residual[:n] += pull
        noise = np.full(len(w), _ROUNDING * (np.abs(pull).max() + np.abs(found.z).max(initial=0.0)))
        noise[:n] += 0.1 * _ROUNDING * to_scaled * max(np.abs(x).max(), np.abs(v).max())
        gap = found.z @ (body.system.slack(w) / frame.divisors)
        if len(loose := (np.abs(residual) > noise).nonzero()[0]):
            # Only bounds can say how far y goes along what is left of the residual.
            reach = body.clip(np.copysign(np.inf, residual))[loose] - w[loose]
            gap += residual[loose] @ (reach / frame.units[loose])
            residual[loose] = 0.0
        gap = max(gap, 0.0) + np.abs(residual) @ (1 + np.abs(found.p))
        return _Candidate(float(gap * view.weight), float(np.linalg.norm(v - x)), x.copy())
