"""Project on a polyhedron that has no closed form, as a quadratic program."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.polyhedral import local
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Projection, Region
from lmsolve._types import EPS, Array


class QuadraticProgram:
    """DAQP where the rows are small or dense, and the conic route elsewhere or if DAQP fails."""

    def __init__(self, p: Polyhedron, settle: Callable[[Array], Array], maxiter: int | None):
        self._p, self._settle, self._maxiter = p, settle, maxiter

    def project(self, v: Array, eps: float) -> Projection:
        p = self._p
        clipped = p.clip(v)
        if p.excess(clipped).max() <= 0:
            return Projection(self._settle(clipped))
        found = self._by_daqp(v, eps) if local.suits_daqp(p) else None
        if found is not None and found.certified:
            return found
        if found is None and local.suits_daqp(p):
            found = self._any_point(clipped)
        try:
            second = self._conic.project(v, eps)
        except (BackendError, InfeasibleError):
            # Poor units can mislead a solver, so only a test that is free of them may say "empty".
            return found or self._any_point(clipped)
        return second if found is None or second.gap < found.gap else found

    def _any_point(self, near: Array) -> Projection:
        return Projection(self._settle(near), np.inf, 0, certified=False)

    @cached_property
    def _conic(self) -> Region:
        return conic_region(self._p, self._maxiter)

    def _by_daqp(self, v: Array, eps: float) -> Projection | None:
        p, n = self._p, len(v)
        around, divisors = local.magnified(p, v, np.ones(n))
        found = local.least_norm(around)
        if found is None:
            # Sides that meet exactly can miss each other once they are measured from v.
            blur = 4 * EPS * (p.abs_rows @ np.abs(v)) / divisors
            around = replace(around, lower=around.lower - blur, upper=around.upper + blur)
            if (found := local.least_norm(around)) is None:
                return None
        x = v + found.x
        x[np.abs(x) < 1e-14 * np.abs(found.x).max() * (np.abs(x) < 1e-11 * np.abs(v))] = 0.0
        x = np.where(found.multipliers[:n] > 0, p.ub, np.where(found.multipliers[:n] < 0, p.lb, x))
        x = self._settle(x)
        gap, rounding = _gap(p, v, x, found.multipliers[n:] / divisors)
        distance = np.linalg.norm(v - x)
        accuracy = rounding + 1e-10 * distance * (distance + np.linalg.norm(x))
        return Projection(x, gap, found.nit, certified=bool(gap <= max(eps, accuracy)))

    def minimize_linear(self, c: Array) -> Array | None:
        units = self._units
        around, _ = local.magnified(self._p, self._member, units)
        costs = c * units
        vertex = local.linear_program(1e4 * costs / (np.abs(costs).max() or 1.0), around)
        return self._member + units * vertex.x if vertex.success else None

    @cached_property
    def _member(self) -> Array:
        return self._settle(np.zeros(len(self._p.lb)))

    @cached_property
    def _units(self) -> Array:
        """Units in which a typical side is at a distance of 1, as HiGHS's tolerances assume."""
        units = local.balanced_units(self._p)
        around, _ = local.magnified(self._p, np.zeros(len(units)), units)
        sides = np.abs(np.concatenate([around.lb, around.ub, around.lower, around.upper]))
        sides = sides[np.isfinite(sides) & (sides > 0)]
        return units * np.quantile(sides, 0.25, method="lower") if len(sides) else units


def conic_region(p: Polyhedron, maxiter: int | None = None) -> Region:
    from lmsolve._geometry.conic.forms import from_polyhedron
    from lmsolve._geometry.conic.region import ConicRegion

    return ConicRegion(from_polyhedron(p), p, maxiter)


def _gap(p: Polyhedron, v: Array, x: Array, multipliers: Array) -> tuple[float, float]:
    """Bound ``(v - x) @ (y - x)`` over p by weak duality, and say how much of that is rounding."""
    rest = v - x - multipliers @ p.rows
    sizes = np.abs(v) + np.abs(x) + np.abs(multipliers) @ p.abs_rows
    is_noise = np.abs(rest) <= 1e-12 * sizes + 1e-14 * sizes.max()
    reach = np.where(rest > 0, p.ub, p.lb) - x
    reach[is_noise & (np.isinf(reach) | (rest == 0))] = 0.0
    used = multipliers != 0
    slacks = np.where(multipliers > 0, p.upper, p.lower) - p.products(x)
    gap = max(float(multipliers[used] @ slacks[used] + rest @ reach), 0.0)
    return gap, float(rest[is_noise] @ reach[is_noise])
