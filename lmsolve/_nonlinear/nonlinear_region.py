"""The region of a convex set cut by smooth constraints."""

from collections.abc import Callable

import numpy as np

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.region import Projection, Region, RootSearch, Stencil
from lmsolve._linalg.matrices import weighted_rows
from lmsolve._nonlinear.broyden import restore_on_face
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._nonlinear.restoration import Aim, Restored, restore, within
from lmsolve._nonlinear.smooth_constraints import Constraints, distances
from lmsolve._nonlinear.tangent_probes import tangent_offsets
from lmsolve._types import Array, Matrix

_MOST_SEARCHES = 3  # For a first point.
_HALVINGS = 8  # Of Newton steps from a point that may be far from the set.
_DIFFERENCED_NORMALS = 1e-7
_RETREATS = (0.3, 0.03, 1e-3, 1e-6)  # Shares of the way from a member to such a point.


class NonlinearRegion(Region):
    """The set need not be convex, so `project` finds a near point and not the nearest.

    The smooth constraints hold to 1e-9 of their terms, and nearly always to rounding.
    """

    is_conic = is_convex = False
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
        self.normal_error = _DIFFERENCED_NORMALS if constraints.differences else 0.0
        self._last: Restored | None = None  # The last member that was found.

    @property
    def route(self) -> str:
        is_found = any(each.sparsity for each in self.constraints.functions)
        found = " with sparsity found by probing" * is_found
        return f"Newton: smooth constraints{found}, within {self._convex.route}"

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

    def tangent(self, x: Array) -> Region:
        return self.linearised(x).tangent_region

    def movable(self, x: Array) -> Array:
        return self.tangent(x).movable(x)

    def smooth_rows(self, x: Array) -> list[tuple[Matrix, Array, Array, Array]]:
        found = [(each, each(x)) for each in self.constraints.functions]
        return [
            (each.jacobian(x, values), values, each.lower, each.upper) for each, values in found
        ]

    def first_member(self, x: Array, search: RootSearch) -> Array:
        constraints, linear = self.constraints, self.linearised(within(self._convex, x))
        member, least = self.restored(linear.x), linear
        for _ in range(1 if constraints.are_many else _MOST_SEARCHES):
            if member is not None or not linear.is_finite:
                break
            x = search(*_violations(linear), linear.x, self._convex)
            member, linear = self.restored(x), Linearisation(constraints, x, constraints.values(x))
            least = min(least, linear, key=lambda each: constraints.violation(each.values))
        if member is not None:
            return member
        worst = int(np.abs(least.values - constraints.clipped(least.values)).argmax())
        raise InfeasibleError(
            "No point was found that meets the constraints. The search was local, so the set may "
            "still hold one: try another `x0`. The least violation was "
            f"{constraints.violation(least.values):.6g}, in {constraints.owner(worst)}."
        )

    def leverage(self, x: Array) -> Array:
        """Return by what share of their terms a unit move of each variable changes the rows."""
        linear = self.linearised(x)
        return linear.slopes.T.dot(1 / (linear.terms + linear.slopes.dot(self.constraints.sizes)))

    def may_be_saddle(self, x: Array, has_descended: bool, is_held: bool) -> bool:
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

    def repair(self, x: Array) -> Array:
        return self._retreated(self._convex.repair(x))

    def _retreated(self, v: Array) -> Array:
        """Restore v, or failing that a point on the way back to a known member."""
        if (x := self.restored(v)) is not None:
            return x
        if self._last is None:
            raise BackendError("Newton's method found no point that meets the constraints.")
        member = self._last.x
        for share in _RETREATS:
            if (x := self.restored(self._convex.repair(member + share * (v - member)))) is not None:
                return x
        return member

    def contains(self, x: Array) -> bool:
        if not self._convex.contains(x):
            return False
        constraints, values = self.constraints, self._values(x)
        if not 0 < (violation := constraints.violation(values)) < np.inf:
            return violation == 0
        if self._linear.is_near(x):
            return self._linear.allows(values)
        return Linearisation(constraints, x, values, is_query=True).allows(values)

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
                probes = np.reshape([self._convex.repair(probe) for probe in probes], probes.shape)
        moved = np.array([self._kept_inside(probe) for probe in probes]).reshape(probes.shape)
        return Stencil(base, moved - base)

    def _kept_inside(self, probe: Array) -> Array:
        linear, constraints = self._linear, self.constraints
        if probe is linear.x:
            return probe
        values = self._values(probe)
        is_beyond = (values != constraints.clipped(values)) & ~constraints.is_equality
        is_inside = linear.allows(values) and not np.count_nonzero(is_beyond)
        return probe if is_inside else self.repair(probe)

    def _values(self, x: Array) -> Array:
        for known in self._last, self._linear:
            if known is not None and x is known.x:
                return known.values
        return self.constraints.values(x)


def _violations(start: Linearisation) -> tuple[Callable[[Array], Array], Callable[[Array], Matrix]]:
    """Return the violations and their Jacobian, each measured against its own terms."""
    constraints = start.constraints
    sizes = distances(start.values, constraints.lower, constraints.upper)
    sizes += start.slopes @ constraints.sizes
    weights = 1 / (sizes + (sizes == 0))

    def violations(x: Array) -> Array:
        values = constraints.values(x)
        return weights * (values - constraints.clipped(values))

    def slopes(x: Array) -> Matrix:
        values = constraints.values(x)
        is_unmet = (values != constraints.clipped(values)) | constraints.is_equality
        return weighted_rows(constraints.jacobian(x, values), weights * is_unmet)

    return violations, slopes
