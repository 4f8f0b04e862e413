"""The region of a polyhedron. Everything beyond the arrays is built when first needed."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from lmsolve._conic.conic_forms import from_polyhedron
from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.block import Block, blocks_of
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Projection, Region, RootSearch, Stencil, common_weight
from lmsolve._polyhedra import local_programs, polyhedral_probes
from lmsolve._polyhedra.cut_box import CutBoxes
from lmsolve._polyhedra.knapsack import Knapsack
from lmsolve._polyhedra.polyhedral_repair import Feasibility, held_and_corrected
from lmsolve._polyhedra.row_layout import Layout
from lmsolve._polyhedra.row_margins import SPARE
from lmsolve._regions.conic_region import ConicRegion
from lmsolve._regions.nearest_point import NearestPoint
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._tolerances import EQUALITY_GUARANTEE, FEW_VARIABLES
from lmsolve._types import Array

_ROUGH = 0.1  # Of a start's squared distance.


class PolyhedralRegion(Region):
    """A box whose rows are chains and lone cuts, which have formulas, or else one program."""

    is_polyhedral = True

    def __init__(self, polyhedron: Polyhedron, maxiter: int | None = None) -> None:
        self.polyhedron, self._maxiter = polyhedron, maxiter
        self._feasibility = Feasibility(polyhedron)

    @property
    def _layout(self) -> Layout:
        return self._feasibility.layout

    @cached_property
    def _chains(self) -> list[Array]:
        p = self.polyhedron
        chains = self._layout.parts[0] if p.has_rows else []
        for chain in chains:
            if p.lb[chain[0]] > p.ub[chain[-1]]:
                raise InfeasibleError(
                    f"The set is empty: x[{chain[0]}] <= x[{chain[-1]}] contradicts their bounds."
                )
        return chains

    @cached_property
    def _cuts(self) -> CutBoxes | None:
        p = self.polyhedron
        if not (p.has_rows and (lone := self._layout.parts[1])):
            return None
        row, column, a = p.entries
        if len(lone) < len(p.lower):
            kept = np.isin(row, lone)
            row, column, a = np.searchsorted(lone, row[kept]), column[kept], a[kept]
        cuts = CutBoxes(row, column, a, p.lower[lone], p.upper[lone], p.lb, p.ub)
        if cuts.is_empty():
            raise InfeasibleError(
                "The set is empty: a sum or linear row cannot reach its limit within the bounds."
            )
        return cuts

    @cached_property
    def _knapsacks(self) -> list[tuple[Array, Knapsack]]:
        p, found = self.polyhedron, []
        for index in self._layout.parts[1] if self._cuts else []:
            on, a = self._layout.row(index)
            found.append((on, Knapsack(a, p.lower[index], p.upper[index], p.lb[on], p.ub[on])))
        return found

    @cached_property
    def _nearest_point(self) -> NearestPoint:
        return NearestPoint(self, self._maxiter)

    @cached_property
    def _conic(self) -> Region:
        return ConicRegion(self.conic_form, self.polyhedron)

    @cached_property
    def route(self) -> str:
        p = self.polyhedron
        if not p.has_rows:
            return "exact: box" if p.has_bounds else "exact: whole space"
        chains, lone, tangled = self._layout.parts
        if len(tangled):
            return "QP: polyhedron"
        names = dict.fromkeys([*map(self._name_of_cut, lone), *(["monotone"] if chains else [])])
        return "exact: " + " x ".join(names)

    def _name_of_cut(self, index: int) -> str:
        p, (variables, a) = self.polyhedron, self._layout.row(index)
        if np.count_nonzero(a != a[0]) or np.count_nonzero(p.lb[variables]):
            return "box cut by one row"
        return "simplex" if p.lower[index] == p.upper[index] else "capped simplex"

    @property
    def has_cheap_projection(self) -> bool:
        return not self.polyhedron.has_rows or len(self._layout.parts[2]) == 0

    @cached_property
    def blocks(self) -> list[Block] | None:
        return None if self.has_cheap_projection else blocks_of(self.polyhedron)

    def nearest(self, v: Array) -> Array:
        p = self.polyhedron
        if not p.has_rows:
            return p.clip(v)
        if not self.has_cheap_projection:
            return self.project(v, math.inf).x
        x = self._cuts.project(v)[0] if self._cuts else p.clip(v)
        for chain in self._chains:
            x[chain] = isotonic_regression(v[chain]).x.clip(p.lb[chain[0]], p.ub[chain[-1]])
        return x

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        p = self.polyhedron
        if not p.has_rows:
            return Projection(p.clip(v))
        if self.has_cheap_projection:
            return Projection(self.repair(self.nearest(v)))
        if p.excess(clipped := p.clip(v)).max() <= 0:
            return Projection(self.repair(clipped))
        try:
            return self._nearest_point.project(v, eps)
        except (BackendError, InfeasibleError):
            # Poor units can mislead a solver, so only a test that is free of them may say "empty".
            return Projection(self.repair(clipped), math.inf, 0, certified=False)

    def first_member(self, x: Array, search: RootSearch) -> Array:
        """A large set's nearest point is as dear as the solve, and a start need only be near."""
        p = self.polyhedron
        if self.has_cheap_projection or len(x) <= FEW_VARIABLES:
            return self.projected(x)
        with suppress(BackendError, InfeasibleError):
            if (guess := held_and_corrected(p, x)) is not None:
                return self.repair(guess)
            return self._nearest_point.project(x, math.inf, _ROUGH).x
        return self.repair(p.clip(x))

    def rough_projection(self, v: Array) -> Array:
        p = self.polyhedron
        if not self.has_cheap_projection:
            return self.nearest(v)
        x = p.clip(v)
        for chain in self._chains:
            x[chain] = np.sort(v[chain]).clip(p.lb[chain[0]], p.ub[chain[-1]])
        for variables, knapsack in self._knapsacks:
            if (rough := knapsack.rough_projection(v[variables])) is None:
                return self.project(v).x
            x[variables] = rough
        return self.repair(x)

    def minimize_linear(self, c: Array) -> Array | None:
        p = self.polyhedron
        if not self.has_cheap_projection:
            vertex = local_programs.vertex(c, p, self._member)
            return None if vertex is None else self.repair(vertex)
        x = p.clip(np.where(c > 0, -np.inf, np.where(c < 0, np.inf, 0.0)))
        for chain in self._chains:
            # A vertex steps from the lower bound to the upper one, where the tail is cheapest.
            rise = np.append(np.cumsum(c[chain][::-1])[::-1], 0.0).argmin()
            x[chain[:rise]], x[chain[rise:]] = p.lb[chain[0]], p.ub[chain[-1]]
        for variables, knapsack in self._knapsacks:
            if (vertex := knapsack.minimize_linear(c[variables])) is None:
                return None
            x[variables] = vertex
        return self.repair(x) if np.isfinite(x).all() else None

    @cached_property
    def _member(self) -> Array:
        return self.repair(np.zeros(len(self.polyhedron.lb)))

    def contains(self, x: Array) -> bool:
        return self._feasibility.contains(x)

    def violation(self, x: Array) -> float:
        return self.polyhedron.violation(x)

    def repair(self, x: Array) -> Array:
        return self._feasibility.repair(x)

    def twinned(self, x: Array) -> Array:
        """Return x with the entries that must be equal exactly so."""
        return self._feasibility.twinned(x)

    def stencil(self, x: Array, steps: Array) -> Stencil:
        p = self.polyhedron
        widths = p.ub - p.lb
        steps = np.minimum(steps, 0.5 * widths) * (widths > EQUALITY_GUARANTEE * np.abs(x))
        margins = SPARE * ~self._layout.is_exact if p.has_rows else np.empty(0)
        # The conic route knows an inner point, and which inequalities are equalities in disguise.
        return polyhedral_probes.stencil(self, margins, x, steps) or self._conic.stencil(x, steps)

    def room_for(self, x: Array, steps: Array) -> tuple[Array, float] | None:
        return polyhedral_probes.room_for_subsets(self, x, steps)

    def metric(self, scale: Array) -> Array:
        p = self.polyhedron
        if not p.has_rows:
            return scale.copy()
        if not self.has_cheap_projection:
            return np.full(len(scale), common_weight(scale))
        (row, column, _), weights = p.entries, scale.copy()
        greatest = np.maximum.reduceat(scale[column], row.searchsorted(np.arange(len(p.lower))))
        weights[column] = greatest[row]
        for chain in self._chains:
            weights[chain] = common_weight(scale[chain])
        return weights

    def conic_form(self) -> ConicForm:
        return from_polyhedron(self.polyhedron)
