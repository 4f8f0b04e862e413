"""The region of a convex set cut by smooth constraints."""

from typing import Any

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Projection, Region, Stencil
from lmsolve._nonlinear.constraints import Constraints
from lmsolve._nonlinear.function import ConstraintFunction
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.restoration import PROMISE, Restored, restore
from lmsolve._regions.compile import compile_region
from lmsolve._sets.normalise import split_sets
from lmsolve._types import Array

_HALVINGS = 8  # Of Newton steps from a point that may be far from the set.
_RETREATS = (0.3, 0.03, 1e-3, 1e-6)  # Shares of the way from a member to such a point.


def compile_constraints(constraints: Any, x: Array, bounds: tuple[Array, Array] | None) -> Region:
    """Return the region of `constraints`, of which the smooth ones are first called near x."""
    others, smooth = split_sets(constraints)
    convex = compile_region(others or None, len(x), bounds)
    if not smooth:
        return convex
    functions = [ConstraintFunction(each, convex.polyhedron) for each in smooth]

    def intersect(more: list[Any]) -> Region:
        return compile_region([*others, *more], len(x), bounds)

    with np.errstate(all="ignore"):
        x = x if convex.contains(x) else convex.project(x).x
        return NonlinearRegion(Constraints(functions, convex, intersect, x), x)


class NonlinearRegion(Region):
    """The set need not be convex, so `project` finds a near point and not the nearest.

    The smooth constraints hold to `PROMISE` of their terms, and nearly always to rounding.
    """

    def __init__(self, constraints: Constraints, x: Array) -> None:
        self.constraints, self._convex = constraints, constraints.convex
        self.polyhedron = self._convex.polyhedron
        self._linear = Linearisation(constraints, x, constraints.first_values)
        if not self._linear.is_finite:
            culprit = constraints.owner(int(np.isfinite(self._linear.terms).argmin()))
            raise ValueError(
                f"In {culprit}, the Jacobian has NaN or infinite entries at the start. Check "
                "`jac`, or choose an `x0` at which `fun` has a slope."
            )
        self._last: Restored | None = None  # The last member that was found.
        self._ones = np.ones(len(x))

    @property
    def route(self) -> str:
        return f"Newton: smooth constraints, within {self._convex.route}"

    @property
    def has_cheap_projection(self) -> bool:
        return False

    def linearised(self, x: Array) -> Linearisation:
        """Return the linearisation at x, which is kept until another is asked for."""
        if x is not self._linear.x and x.tobytes() != self._linear.x.tobytes():
            self._linear = Linearisation(self.constraints, x, self._values(x))
        if not self._linear.is_finite:
            raise BackendError("A constraint's Jacobian has NaN or infinite entries.")
        return self._linear

    def restored(
        self, x: Array, scale: Array | None = None, held: tuple[Array, Array] | None = None
    ) -> Array | None:
        """Return a member near x, which is in the convex set, or None. See `restore`."""
        halvings, scale = (_HALVINGS, self._ones) if scale is None else (0, scale)
        linear = self._linear
        if not linear.is_finite:
            linear = Linearisation(self.constraints, x, self._values(x))
        found = restore(linear, x, scale, held, halvings) if linear.is_finite else None
        self._last = found or self._last
        return None if found is None else found.x

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        return Projection(self._retreated(self.within_convex(v)), np.inf, 0, False)

    def within_convex(self, v: Array) -> Array:
        return v if self._convex.contains(v) else self._convex.project(v).x

    def settle(self, x: Array) -> Array:
        return self._retreated(self._convex.settle(x))

    def _retreated(self, v: Array) -> Array:
        """Restore v, or failing that a point on the way back to a known member."""
        if (x := self.restored(v)) is not None:
            return x
        if self._last is None:
            raise BackendError("Newton's method found no point that meets the constraints.")
        member = self._last.x
        for share in _RETREATS:
            if (x := self.restored(self._convex.settle(member + share * (v - member)))) is not None:
                return x
        return member

    def contains(self, x: Array) -> bool:
        if not self._convex.contains(x):
            return False
        constraints, values = self.constraints, self._values(x)
        excess = np.abs(values - constraints.clipped(values))
        if not np.count_nonzero(excess):
            return True
        linear = self._linear
        if not linear.is_near(x) and np.isfinite(excess).all():
            linear = Linearisation(constraints, x, values)
        return bool((excess <= PROMISE * linear.terms).all())

    def violation(self, x: Array) -> float:
        return max(self._convex.violation(x), self.constraints.violation(self._values(x)))

    def stencil(self, x: Array, steps: Array) -> Stencil:
        """Probe along the tangents. Such short probes seldom stray enough to need restoring."""
        base, offsets = self.linearised(x).tangent_region.stencil(x, steps)
        base, probes = self._kept_inside(base), base + offsets
        moved = np.array([self._kept_inside(probe) for probe in probes]).reshape(probes.shape)
        return Stencil(base, moved - base)

    def _kept_inside(self, probe: Array) -> Array:
        linear, constraints = self._linear, self.constraints
        if probe is linear.x:
            return probe
        values = self._values(probe)
        allowed = np.where(constraints.is_equality, PROMISE * linear.terms, 0.0)
        if (np.abs(values - constraints.clipped(values)) <= allowed).all():
            return probe
        return self.settle(probe)

    def metric(self, scale: Array) -> Array:
        return np.full(len(scale), scale.max())

    def conic_form(self) -> None:
        return None

    def _values(self, x: Array) -> Array:
        for known in self._last, self._linear:
            if known is not None and x is known.x:
                return known.values
        return self.constraints.values(x)
