"""The region of any set that has a conic form."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lmsolve._conic import conic_probes
from lmsolve._conic.conic_program import diagonal_matrix
from lmsolve._conic.curved_cones import TriangleCone
from lmsolve._conic.facial_reduction import with_interior
from lmsolve._conic.lifted_set import LiftedSet
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Projection, Region, Stencil
from lmsolve._regions.nearest_point import NearestPoint
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._subproblems.clarabel_solver import ClarabelSolver
from lmsolve._types import Array

_NAMES = {
    "soc": "second-order",
    "psd": "semidefinite",
    "exp": "exponential",
    "pow": "power",
    "genpow": "power",
}


class ConicRegion(Region):
    """`form` builds the whole set when it is needed, and `polyhedron` is a part of it."""

    def __init__(
        self, form: Callable[[], ConicForm], polyhedron: Polyhedron, maxiter: int | None = None
    ) -> None:
        self._build_form, self.polyhedron, self._maxiter = form, polyhedron, maxiter
        self._interior: Array | None = None  # A subclass may find an interior x by its own means.

    @cached_property
    def _form(self) -> ConicForm:
        return self._build_form()

    @cached_property
    def lifted_set(self) -> LiftedSet:
        return with_interior(self._form, self.polyhedron, self._interior)

    def lifted(self, member: Array | None = None) -> LiftedSet:
        return self.lifted_set

    @cached_property
    def _by_clarabel(self) -> NearestPoint:
        return NearestPoint(self, self._maxiter, (ClarabelSolver,))

    @property
    def route(self) -> str:
        names = dict.fromkeys(_NAMES[cone.kind] for cone in self._form.cones if cone.kind in _NAMES)
        cones = f"{', '.join(names)} cones" if names else "linear rows"
        return f"conic: cvxpy form with {cones}, by Clarabel"

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        # Membership is a formula for some sets, and for others as costly as a projection.
        found = None
        if not self.lifted_set.auxiliaries.are_determined:
            found = self._by_clarabel.project(v, eps)
            if np.sum((v - found.x) ** 2) > 2 * found.gap:  # So v is not in the set.
                return found
        # The nearest point of a larger set is the answer if it lies in this one.
        w = self.lifted_set.lifted(self.polyhedron.clip(v))
        if self.lifted_set.is_safe(w):
            return Projection(self.lifted_set.repair(w)[: len(v)].copy())
        return found or self._by_clarabel.project(v, eps)

    def contains(self, x: Array) -> bool:
        return (
            bool(np.isfinite(x).all())
            and self.lifted_set.linear.contains(x)
            and self.lifted_set.holds(x)
        )

    def violation(self, x: Array) -> float:
        worst = self.polyhedron.violation(x)
        lifted_set = self.lifted_set
        if lifted_set.holds(x):
            return worst
        s = lifted_set.system.slack(lifted_set.lifted(x))
        # A semidefinite margin has no units, so use the distance to each cone.
        if any(isinstance(shape, TriangleCone) for shape, _, _ in lifted_set.cones.groups):
            return max(worst, float(np.abs(lifted_set.cones.split(s)[1]).max()))
        outside = -lifted_set.cones.margins(s, np.zeros(len(s))).min(initial=0.0)
        return float(max(worst, outside, np.abs(s[: lifted_set.cones.equalities]).max(initial=0.0)))

    def repair(self, x: Array) -> Array:
        lifted_set = self.lifted_set
        return lifted_set.repair(lifted_set.lifted(self.polyhedron.clip(x)))[: len(x)].copy()

    def interior_point(self, near: Array) -> Array:
        return self.lifted_set.interior_point[: len(near)]

    def stencil(self, x: Array, steps: Array) -> Stencil:
        return conic_probes.stencil(self.lifted_set, x, steps)

    def minimize_linear(self, c: Array) -> Array | None:
        lifted_set, system = self.lifted_set, self.lifted_set.system
        units, costs = system.natural_units, np.zeros(system.width)
        costs[: len(c)] = c * units[: len(c)]
        costs /= np.abs(costs).max() or 1.0
        scaled_program = system.scaled_program(
            lifted_set.interior_point, units, diagonal_matrix(np.zeros(len(units))), costs
        )
        run = scaled_program.program.run()
        return (
            lifted_set.repair(scaled_program.point(run.iterate.p))[: len(c)].copy()
            if run.solved
            else None
        )

    def conic_form(self) -> ConicForm:
        return self._form
