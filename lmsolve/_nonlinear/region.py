"""The region of a convex set cut by smooth constraints."""

from typing import Any

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Projection, Region, Stencil
from lmsolve._nonlinear.broyden import restore_on_face
from lmsolve._nonlinear.constraints import Constraints
from lmsolve._nonlinear.function import ConstraintFunction
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.restoration import Aim, Restored, restore, within
from lmsolve._nonlinear.stencil import tangent_offsets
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
        x = within(convex, x)
        return NonlinearRegion(Constraints(functions, convex, intersect, x), x)


def tangent_region(region: Region, x: Array) -> Region:
    """Return the convex set that agrees with `region` to first order at its point x."""
    return region.linearised(x).tangent_region if isinstance(region, NonlinearRegion) else region


class NonlinearRegion(Region):
    """The set need not be convex, so `project` finds a near point and not the nearest.

    The smooth constraints hold to 1e-9 of their terms, and nearly always to rounding.
    """

    is_conic = False
    least_curvature = 1e-3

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

    @property
    def route(self) -> str:
        return f"Newton: smooth constraints, within {self._convex.route}"

    @property
    def has_cheap_projection(self) -> bool:
        return False

    def linearised(self, x: Array) -> Linearisation:
        """Return the linearisation at x, which is kept until another is asked for."""
        if x is self._linear.x or x.tobytes() == self._linear.x.tobytes():
            return self._linear
        if self._last is not None and x is self._last.linear.x:
            linear = self._last.linear
        else:
            linear = Linearisation(self.constraints, x, self._values(x))
        if not linear.is_finite:
            raise BackendError("A constraint's Jacobian has NaN or infinite entries.")
        linear.inherit(self._linear)
        self._linear = linear
        return linear

    def leverage(self, x: Array) -> Array:
        """Return by what share of their terms a unit move of each variable changes the rows."""
        linear = self.linearised(x)
        return linear.slopes.T.dot(1 / (linear.terms + linear.slopes.dot(self.constraints.sizes)))

    def may_be_saddle(self, x: Array, has_descended: bool) -> bool:
        """Whether a stationary x is a start on a face, or an active gradient has vanished there."""
        linear = self.linearised(x)
        is_flat = self.constraints.is_flat(linear.slopes)
        if has_descended and not np.count_nonzero(is_flat):
            return False
        is_active = linear.sides[0] | linear.sides[1]
        is_vertex = np.count_nonzero(is_active) - np.count_nonzero(linear.is_redundant) >= len(x)
        return not (has_descended or is_vertex) or bool((is_flat & is_active[linear.smooth]).any())

    def restored(self, x: Array) -> Array | None:
        """Return a member near x, which is in the convex set, or None if none is found."""
        return self._noted(restore(self._linear, x, np.ones(len(x)), Aim(), _HALVINGS))

    def restored_step(self, x: Array, scale: Array) -> Array | None:
        """Do the same after a step along the linearisation, and stay on the limits it reached."""
        linear, aim = self._linear, Aim(self._linear.sides_at(x))
        method = restore_on_face if linear.suits_dense_qp else restore
        return self._noted(method(linear, x, scale, aim))

    def _noted(self, found: Restored | None) -> Array | None:
        self._last = found or self._last
        return None if found is None else found.x

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        return Projection(self._retreated(within(self._convex, v)), np.inf, 0, False)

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
        if not 0 < (violation := constraints.violation(values)) < np.inf:
            return violation == 0
        linear = self._linear if self._linear.is_near(x) else Linearisation(constraints, x, values)
        return linear.allows(values)

    def violation(self, x: Array) -> float:
        return max(self._convex.violation(x), self.constraints.violation(self._values(x)))

    def stencil(self, x: Array, steps: Array) -> Stencil:
        """Probe along the tangents. Such short probes seldom stray enough to need restoring."""
        linear = self.linearised(x)
        offsets = tangent_offsets(linear, steps) if linear.suits_dense_qp else None
        if offsets is None:
            base, offsets = linear.tangent_region.stencil(x, steps)
            base, probes = self._kept_inside(base), base + offsets
        else:
            base, probes = x, self.polyhedron.clip(x + offsets)
            if self.polyhedron.has_rows:
                probes = np.reshape([self._convex.settle(probe) for probe in probes], probes.shape)
        moved = np.array([self._kept_inside(probe) for probe in probes]).reshape(probes.shape)
        return Stencil(base, moved - base)

    def _kept_inside(self, probe: Array) -> Array:
        linear, constraints = self._linear, self.constraints
        if probe is linear.x:
            return probe
        values = self._values(probe)
        is_beyond = (values != constraints.clipped(values)) & ~constraints.is_equality
        is_inside = linear.allows(values) and not np.count_nonzero(is_beyond)
        return probe if is_inside else self.settle(probe)

    def metric(self, scale: Array) -> Array:
        return np.full(len(scale), scale.max())

    def conic_form(self) -> None:
        return None

    def _values(self, x: Array) -> Array:
        for known in self._last, self._linear:
            if known is not None and x is known.x:
                return known.values
        return self.constraints.values(x)
