"""Steps on a set with an exact projector: ADMM on one factorisation, accelerated."""

from collections.abc import Callable

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.saddle import SaddleSolver
from lmsolve._linalg.system import System
from lmsolve._programs.anderson import Anderson
from lmsolve._programs.certificate import Certifier, is_enough
from lmsolve._programs.program import Program, Step, first_order_gap, step_to
from lmsolve._types import EPS, Array

_CHECK_EVERY = 4
_BALANCE_EVERY = 24


class Splitting:
    """The iterate v is the step p, which is its projection, plus the scaled multiplier."""

    route = "ADMM"

    def __init__(self, region: Region, is_last_resort: bool) -> None:
        self._region, self._is_last_resort = region, is_last_resort
        self._saddle, self._certifier = SaddleSolver(), Certifier()
        self._penalty = 0.5
        self._normal: Array | float = 0.0
        self._factored: tuple[System | None, float, float] = (None, 0.0, 0.0)
        self._inverse: Callable[[Array], Array]

    def solve(self, model: Program, damping: float) -> Step:
        system, gradient = model.system, model.gradient
        # The projection is the nearest point in a metric that can differ from the scale's.
        weights = self._region.metric(system.scale) / system.scale
        metric = weights * weights
        rounding = 20 * EPS * (np.linalg.norm(model.x * system.scale) + np.linalg.norm(gradient))
        v = self._normal / system.scale / (self._penalty * metric)
        anderson = Anderson(weights)
        mark_p, mark_v = np.zeros_like(v), v
        last = 5000 if self._is_last_resort else 400
        for nit in range(1, last + 1):
            x = self._region.project(point := model.x + v / system.scale).x
            p = (x - model.x) * system.scale
            stiffness = self._penalty * metric
            normal, factor = stiffness * system.scale * (point - x), 1.0
            if nit % _CHECK_EVERY == 0:
                curved = system.rough_curve(p) + damping * p
                error = curved + gradient + normal
                is_exact = np.linalg.norm(error) <= rounding
                gap = 0.0 if is_exact else first_order_gap(error, p, curved)
                wanted = max(-model.accuracy * p @ (gradient + 0.5 * curved), model.negligible)
                if gap <= wanted or nit == last:
                    # A stiff penalty magnifies the rounding of the projection into a false normal.
                    blur = 2 * EPS * stiffness * system.scale * np.abs(x) * (point != x).any()
                    step = step_to(x, model, damping, normal, nit, gap)
                    step = self._certifier.checked(step, model, weights, blur)
                    if is_enough(step, model):
                        break
                    if np.linalg.norm(blur) > np.linalg.norm(error):
                        factor = 0.01
            if nit % _BALANCE_EVERY == 0 and factor == 1:
                factor = _imbalance(p - mark_p, v - mark_v, weights)
            if factor != 1:
                self._penalty = float(np.clip(self._penalty * factor, 1e-30, 1e12))
                stiffness, anderson = self._penalty * metric, Anderson(weights)
                v = p + normal / stiffness
            if nit % (_BALANCE_EVERY // 2) == 0:
                mark_p, mark_v = p, v
            target = self._solver(system, damping, metric)(stiffness * p - normal - gradient)
            v = anderson.advance(v, 1.6 * (target - p))
        else:
            if not self._is_last_resort:
                raise BackendError("ADMM did not converge.")
        self._normal = normal * system.scale
        return step

    def _solver(self, system: System, damping: float, metric: Array) -> Callable[[Array], Array]:
        if self._factored != (system, damping, self._penalty):
            self._saddle.load(system.hessian, system.border)
            self._inverse = self._saddle.inverse(damping + self._penalty * metric)
            self._factored = system, damping, self._penalty
        return self._inverse


def _imbalance(moved_p: Array, moved_v: Array, weights: Array) -> float:
    """Return the penalty's factor: up if the multiplier is the slow part, down if the point is."""
    point, multiplier = (np.linalg.norm(weights * u) for u in (moved_p, moved_v - moved_p))
    if point < 5 * multiplier and multiplier < 5 * point:
        return 1.0
    return float(np.clip(multiplier / point if point else np.inf, 0.03, 30.0) ** 0.7)
