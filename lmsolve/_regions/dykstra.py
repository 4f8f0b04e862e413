"""The intersection of two sets that are known by their projections, by Dykstra's method."""

import numpy as np
from scipy.linalg.blas import dnrm2

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.region import Projection, Region, Stencil
from lmsolve._regions.oracle_region import stencil_by_projection
from lmsolve._types import EPS, Array

_ROUNDS = 5000
_RESTARTS = 4  # Each begins nearer to both sets, and so with less rounding.
_STALLED = 64  # Times the rounding: a miss within this that no longer falls is the limit.
_APART = 1e-9  # Two points are apart if their distance is this share of their size, or more.


class DykstraRegion(Region):
    """Points come from `second`, so its bounds hold exactly, and `first` must accept them."""

    is_conic = False

    def __init__(self, first: Region, second: Region, maxiter: int | None) -> None:
        self._first, self._second, self.polyhedron = first, second, second.polyhedron
        self._maxiter = _ROUNDS if maxiter is None else maxiter

    @property
    def route(self) -> str:
        names = (part.route.replace("exact: ", "") for part in (self._first, self._second))
        return "Dykstra: " + " with ".join(names).replace("; ", ", ")

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        """Run to full accuracy whatever `eps` is, for only the limit is in both sets."""
        x, gap, nit = self._iterate(v, self._maxiter)
        return Projection(self.repair(x), gap, nit, certified=gap < np.inf)

    def _iterate(self, v: Array, rounds: int) -> tuple[Array, float, int]:
        """Return a point of `second`, its gap (inf unless the sets agree on it), and the rounds.

        Dykstra's method is a proximal gradient method on the normal of `first`, so it takes
        Nesterov's momentum, with a restart whenever that points the wrong way.
        """
        normal = ahead = np.zeros(len(v))
        x, streak, last = self._second.project(v).x, 0, np.inf
        for nit in range(1, rounds + 1):
            miss = x - self._first.project(x + ahead).x
            previous, normal = normal, ahead + miss
            size, rounding = dnrm2(miss), EPS * (dnrm2(v) + dnrm2(normal))
            if size <= 2 * rounding or last <= size <= _STALLED * rounding:
                return x, abs(float(normal @ miss)), nit
            last = size
            streak = streak + 1 if miss @ (normal - previous) > 0 else 0
            ahead = normal + streak / (streak + 3) * (normal - previous)
            x = self._second.project(v - ahead).x
        return x, np.inf, rounds

    def repair(self, x: Array) -> Array:
        for _ in range(_RESTARTS):
            x = self._iterate(x, _ROUNDS)[0]
            if self._first.contains(x):
                return x
            nearest = self._first.project(x).x
            if self._second.contains(nearest):
                return nearest
            # Points that are each other's projection are the nearest pair of the two sets.
            back = self._second.project(nearest).x
            distance = dnrm2(nearest - x)
            if dnrm2(back - x) < _APART * distance and distance > _APART * dnrm2(x):
                raise InfeasibleError(
                    f"The set is empty: the Oracle is {distance:.3g} away from the other "
                    "constraints."
                )
            x = back
        raise BackendError(
            "No point was found in both the Oracle and the other constraints; they may not meet, "
            "or only touch. Give one Oracle that projects on the whole intersection."
        )

    def contains(self, x: Array) -> bool:
        return self._second.contains(x) and self._first.contains(x)

    def violation(self, x: Array) -> float:
        return max(self._first.violation(x), self._second.violation(x))

    def stencil(self, x: Array, steps: Array) -> Stencil:
        return stencil_by_projection(self, x, steps)
