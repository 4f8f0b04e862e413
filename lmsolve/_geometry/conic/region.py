"""The region of any set that has a conic form."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lmsolve._geometry.conic import probes
from lmsolve._geometry.conic.anchoring import find_body
from lmsolve._geometry.conic.body import Body
from lmsolve._geometry.conic.curved import Semidefinite
from lmsolve._geometry.conic.program import diagonal_matrix
from lmsolve._geometry.conic.projection import Projecting
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import ConicForm, Projection, Region, Stencil, common_weight
from lmsolve._types import Array

_NAMES = {
    "soc": "second-order",
    "psd": "semidefinite",
    "exp": "exponential",
    "pow": "power",
    "genpow": "power",
}


class ConicRegion(Region):
    """`form` is the whole set; `polyhedron` and the exact `members` are parts of it on x."""

    def __init__(
        self,
        form: ConicForm,
        polyhedron: Polyhedron,
        maxiter: int | None = None,
        members: Sequence[tuple[Region, Array]] = (),
    ) -> None:
        self._form, self.polyhedron = form, polyhedron
        self._maxiter, self._members = maxiter, members

    @cached_property
    def body(self) -> Body:
        return find_body(self._form, self.polyhedron)

    @cached_property
    def _projecting(self) -> Projecting:
        return Projecting(self.body, self._maxiter)

    @property
    def route(self) -> str:
        names = dict.fromkeys(_NAMES[cone.kind] for cone in self._form.cones if cone.kind in _NAMES)
        cones = f"{', '.join(names)} cones" if names else "linear rows"
        return f"conic: cvxpy form with {cones}, by Clarabel"

    @property
    def has_cheap_projection(self) -> bool:
        return False

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        # Membership is a formula for some sets, and for others as costly as a projection.
        found = None
        if not self.body.auxiliaries.are_determined:
            found = self._projecting.project(v, eps)
            if np.sum((v - found.x) ** 2) > 2 * found.gap:  # So v is not in the set.
                return found
        # The nearest point of a larger set is the answer if it lies in this one.
        w = self.body.lifted(self.polyhedron.clip(v))
        if self.body.is_safe(w):
            return Projection(self.body.settled(w)[: len(v)].copy())
        return found or self._projecting.project(v, eps)

    def contains(self, x: Array) -> bool:
        return bool(np.isfinite(x).all()) and self.body.linear.contains(x) and self.body.holds(x)

    def violation(self, x: Array) -> float:
        known = [member.violation(x[indices]) for member, indices in self._members]
        worst = max([self.polyhedron.violation(x), *known])
        body = self.body
        if body.holds(x):
            return worst
        s = body.system.slack(body.lifted(x))
        # A semidefinite margin has no units, so use the distance to each cone.
        if any(isinstance(shape, Semidefinite) for shape, _, _ in body.cones.groups):
            return max(worst, float(np.abs(body.cones.split(s)[1]).max()))
        outside = -body.cones.margins(s, np.zeros(len(s))).min(initial=0.0)
        return float(max(worst, outside, np.abs(s[: body.cones.equalities]).max(initial=0.0)))

    def settle(self, x: Array) -> Array:
        body = self.body
        return body.settled(body.lifted(self.polyhedron.clip(x)))[: len(x)].copy()

    def stencil(self, x: Array, steps: Array) -> Stencil:
        return probes.stencil(self.body, x, steps)

    def minimize_linear(self, c: Array) -> Array | None:
        body, system = self.body, self.body.system
        units, costs = system.natural_units, np.zeros(system.width)
        costs[: len(c)] = c * units[: len(c)]
        costs /= np.abs(costs).max() or 1.0
        frame = system.frame(body.anchor, units, diagonal_matrix(np.zeros(len(units))), costs)
        run = frame.program.run()
        return body.settled(frame.point(run.iterate.p))[: len(c)].copy() if run.solved else None

    def metric(self, scale: Array) -> Array:
        return np.full(len(scale), common_weight(scale))

    def conic_form(self) -> ConicForm:
        return self._form
