"""Prove how much a step has left to gain, by weak duality.

Let q be the damped model and p the step. Take any point v, and any half-space
``normal @ y <= offset`` that holds the set. If e is the normal plus the gradient of q at v, then

    q(p) - q(y)  <=  curvature(p - v) / 2  +  (offset - normal @ p)  +  e @ (p - y)

for each y in the set. The last term is bounded over a box around p that is as wide as x is large.
All of it takes only products with the Jacobian, so a poor v or normal weakens the bound, and cannot
falsify it. In particular no direction is too flat to count.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.damped_system import System, refined
from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem
from lmsolve._tolerances import MOST_EFFECT
from lmsolve._types import EPS, TINY, Array, inner, norm

# Points of the set are kept inside it by margins, and hold its equalities only so closely.
_MARGIN = 3e-12  # Of x.
_EXACT_FIT = 1e-10  # Of x: residuals that such a change could account for are as good as 0.
_LEAST_SHARE = 1e-3  # Of x, which counts whatever `MOST_EFFECT` says.
_RESIDUAL_WIDTHS = 5.0  # Where x is small, the box spans moves of so many times the residuals.
_PROJECTED_WIDTHS = 1.0, 1e3  # From farther out, a projection shows more of the set's curvature.
_ROUNDINGS = 30.0  # In a normal, which may come from an eigendecomposition.
_SHIFT = 0.1  # Of the curvature below which a correction costs more than it saves.


def tolerance(subproblem: Subproblem, step: Step) -> float:
    """Return the gap that shows a minimum: a share of the cost that is left, and its rounding."""
    left = max(subproblem.cost - step.decrease, 0.0)
    return subproblem.tolerance * left + rounding_floor(subproblem, step.x, left)


def rounding_floor(subproblem: Subproblem, x: Array, cost: float) -> float:
    """Return the change in this cost that the margins of a point of the set can amount to."""
    terms = _terms(subproblem, x)
    return _MARGIN * terms * math.sqrt(2 * cost) + 0.5 * (_EXACT_FIT * terms) ** 2


def finest_proof(subproblem: Subproblem, x: Array) -> float:
    """Return the gap that the rounding of a normal leaves, where J is flat across the whole box."""
    return _ROUNDINGS * EPS * _terms(subproblem, x) ** 2


def _terms(subproblem: Subproblem, x: Array) -> float:
    terms = norm(subproblem.system.scale * x)
    return min(terms, max(MOST_EFFECT * subproblem.first_misfit, _LEAST_SHARE * terms))


class Certifier:
    """It keeps a factor of the last Hessian that it needed."""

    def __init__(self, region: Region) -> None:
        self._region, self._saddle = region, SaddleSolver()
        self._factored: tuple[System, float, Callable[[Array], Array]] | None = None

    def proved(
        self, subproblem: Subproblem, step: Step, enough: float, seconds: float = math.inf
    ) -> tuple[float, Dual]:
        """Return a bound on the step's gap, and the dual that gives it.

        Ever dearer ones are tried until the bound is `enough`. A factorisation may take `seconds`.
        """
        best = max(subproblem.cost - step.decrease, 0.0), Dual(step.p, 0 * step.p, 0.0)
        if best[0] <= enough:  # No cost is negative.
            return best
        box = _Neighbourhood(self._region, subproblem, step)
        for dual in self._duals(subproblem, step, box):
            gap, error = box.gap(dual)
            if gap > enough > dual.slack(step.p) and subproblem.system.factoring.total < seconds:
                shift = _SHIFT * enough / inner(box.widths, box.widths)
                move = self._newton_move(subproblem.system, step.damping + shift, error)
                corrected = dual._replace(p=dual.p + move)
                if (lower := box.gap(corrected)[0]) < gap:
                    gap, dual = lower, corrected
            if gap < best[0]:
                best = gap, dual
            if gap <= enough:
                break
        return best

    def _duals(self, subproblem: Subproblem, step: Step, box: "_Neighbourhood") -> Iterator[Dual]:
        """Yield the step's own dual, and then those that the set's projection gives."""
        region, own = self._region, step.dual
        v = step.p if own is None else own.p
        if region.is_box:  # Bounds need no normal.
            yield Dual(v, np.zeros(len(v)), 0.0)
            return
        if has_normal := own is not None and own.offset < math.inf:
            yield own
        if region.has_cheap_projection or not has_normal:
            for widths in _PROJECTED_WIDTHS:
                try:
                    yield box.projected_dual(v, widths)
                except BackendError:
                    return

    def _newton_move(self, system: System, damping: float, error: Array) -> Array:
        """Return the change of v that takes the error out wherever the model has curvature."""
        try:
            known = self._factored
            if known is None or known[0] is not system or not 0.1 < known[1] / damping < 10:
                self._saddle.load(*system.direct.parts)
                known = self._factored = system, damping, self._saddle.inverse(damping)
        except BackendError:
            return np.zeros(len(error))
        return refined(system, damping, error, known[2](-error), known[2])


class _Neighbourhood:
    """The box around a step's end over which the bound holds, in scaled variables."""

    def __init__(self, region: Region, subproblem: Subproblem, step: Step) -> None:
        self._region, self._subproblem, self._step = region, subproblem, step
        x, scale = step.x, subproblem.system.scale
        sizes, left = np.abs(x), max(subproblem.cost - step.decrease, 0.0)
        spread = (norm(scale * x) + _RESIDUAL_WIDTHS * math.sqrt(2 * left)) / math.sqrt(len(x))
        self._tied, self.widths = scale, np.maximum(scale * sizes, spread)
        if not region.is_box:
            # A weak variable that the set ties to strong ones can go no farther than they do.
            self._tied = region.metric(scale)
            farthest = scale * (sizes.max() + spread / self._tied)
            self.widths = np.minimum(self.widths, farthest)
        bounds = region.bounding_box
        self._below = np.minimum(np.maximum(x - bounds.lb, 0.0) * scale, self.widths)
        self._above = np.minimum(np.maximum(bounds.ub - x, 0.0) * scale, self.widths)

    def gap(self, dual: Dual) -> tuple[float, Array]:
        """Return the bound, and the part of the error that no bound on a variable takes up."""
        step, system = self._step, self._subproblem.system
        jvp, away = system.jvp(dual.p), step.p - dual.p
        error = self._slope(dual.p, jvp) + dual.normal
        room = np.where(error > 0, self._below, self._above)
        gains = np.abs(error) * room
        is_free = gains > 0.5 * error * error
        if step.damping:
            gains = np.minimum(gains, error * (away + 0.5 / step.damping * error))
        if least_curvature := self._region.least_curvature:
            gains = np.minimum(gains, 0.5 / least_curvature * error * error)
        jvp -= step.jvp
        curvature = inner(jvp, jvp) + step.damping * inner(away, away)
        gap = 0.5 * curvature + dual.slack(step.p) + float(gains.sum())
        return max(gap, 0.0) if gap == gap else math.inf, error * is_free

    def projected_dual(self, v: Array, widths: float) -> Dual:
        """Go downhill from the step's end, and take the normal that the projection shows."""
        subproblem, x, scale = self._subproblem, self._step.x, self._subproblem.system.scale
        metric = (self._tied / scale) ** 2
        slope = self._slope(v, subproblem.system.jvp(v))
        length = widths * norm(self.widths) / (norm(slope / np.sqrt(metric)) + TINY)
        if not length < 1 / TINY:
            return Dual(v, np.zeros(len(v)), 0.0)
        found = self._region.project(target := x - length * slope / metric / scale)
        normal = metric * scale * (target - found.x) / length
        offset = inner(normal, (found.x - subproblem.x) * scale)
        return Dual(v, normal, offset + found.gap * float(self._tied.max()) ** 2 / length)

    def _slope(self, v: Array, jvp: Array) -> Array:
        subproblem = self._subproblem
        return subproblem.gradient + subproblem.system.gradient(jvp) + self._step.damping * v
