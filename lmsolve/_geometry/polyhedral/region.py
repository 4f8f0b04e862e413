"""The region of a polyhedron. Everything beyond the arrays is built when first needed."""

from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from lmsolve._errors import InfeasibleError
from lmsolve._geometry.polyhedral import local, probes
from lmsolve._geometry.polyhedral.cut_box import CutBox
from lmsolve._geometry.polyhedral.feasibility import EQUALITY_PROMISE, SPARE, Feasibility
from lmsolve._geometry.polyhedral.layout import Layout
from lmsolve._geometry.polyhedral.program import QuadraticProgram, conic_region
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import ConicForm, Projection, Region, Stencil, common_weight
from lmsolve._types import Array, Matrix


class PolyhedralRegion(Region):
    """A box whose rows fall on disjoint blocks: chains, boxes cut by one row, and one program."""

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
    def _cuts(self) -> list[tuple[Array | slice, CutBox]]:
        p, cuts = self.polyhedron, []
        for index in self._layout.parts[1] if p.has_rows else []:
            variables, a = self._layout.row(index)
            cut = CutBox(a, p.lower[index], p.upper[index], p.lb[variables], p.ub[variables])
            cut.require_points()
            cuts.append((_as_slice(variables), cut))
        return cuts

    @cached_property
    def _tangle(self) -> tuple[Array, Polyhedron]:
        p, rows = self.polyhedron, self._layout.parts[2]
        row, column, _ = p.entries
        variables = np.flatnonzero(np.bincount(column[np.isin(row, rows)]))
        return variables, p.restricted(variables, rows)

    @cached_property
    def _program(self) -> QuadraticProgram:
        part = self._tangle[1]
        return QuadraticProgram(part, PolyhedralRegion(part).settle, self._maxiter)

    @cached_property
    def _conic(self) -> Region:
        return conic_region(self.polyhedron)

    @property
    def route(self) -> str:
        p = self.polyhedron
        if not p.has_rows:
            return "exact: box" if p.has_bounds else "exact: whole space"
        chains, lone, tangled = self._layout.parts
        names = dict.fromkeys([*map(self._name_of_cut, lone), *(["monotone"] if chains else [])])
        routes = ["exact: " + " x ".join(names)] if names else []
        if len(tangled):
            solver = "DAQP" if local.suits_daqp(self._tangle[1] if names else p) else "Clarabel"
            routes.append(f"QP: polyhedron by {solver}")
        return "; ".join(routes)

    def _name_of_cut(self, index: int) -> str:
        p, (variables, a) = self.polyhedron, self._layout.row(index)
        if np.count_nonzero(a != a[0]) or np.count_nonzero(p.lb[variables]):
            return "box cut by one row"
        return "simplex" if p.lower[index] == p.upper[index] else "capped simplex"

    @property
    def has_cheap_projection(self) -> bool:
        return not self.polyhedron.has_rows or len(self._layout.parts[2]) == 0

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        p = self.polyhedron
        x = p.clip(v)
        if not p.has_rows:
            return Projection(x)
        for chain in self._chains:
            x[chain] = isotonic_regression(v[chain]).x.clip(p.lb[chain[0]], p.ub[chain[-1]])
        for variables, cut in self._cuts:
            x[variables] = cut.project(v[variables])[0]
        if self.has_cheap_projection:
            return Projection(self._feasibility.settle(x))
        variables = self._tangle[0]
        found = self._program.project(v[variables], eps)
        x[variables] = found.x
        return Projection(self._feasibility.settle(x), found.gap, found.nit, found.certified)

    def rough_projection(self, v: Array) -> Array:
        p = self.polyhedron
        x = p.clip(v)
        for chain in self._chains:
            x[chain] = np.sort(v[chain]).clip(p.lb[chain[0]], p.ub[chain[-1]])
        for variables, cut in self._cuts:
            x[variables] = cut.rough_projection(v[variables])
        return self.settle(x)

    def minimize_linear(self, c: Array) -> Array | None:
        p = self.polyhedron
        x = p.clip(np.where(c > 0, -np.inf, np.where(c < 0, np.inf, 0.0)))
        for chain in self._chains:
            # A vertex steps from the lower bound to the upper one, where the tail is cheapest.
            rise = np.append(np.cumsum(c[chain][::-1])[::-1], 0.0).argmin()
            x[chain[:rise]], x[chain[rise:]] = p.lb[chain[0]], p.ub[chain[-1]]
        parts = [(variables, cut.minimize_linear) for variables, cut in self._cuts]
        if not self.has_cheap_projection:
            parts.append((self._tangle[0], self._program.minimize_linear))
        for variables, minimize in parts:
            if (vertex := minimize(c[variables])) is None:
                return None
            x[variables] = vertex
        return self.settle(x) if np.isfinite(x).all() else None

    def contains(self, x: Array) -> bool:
        p = self.polyhedron
        if np.count_nonzero((p.lb <= x) & (x <= p.ub) & np.isfinite(x)) < len(x):
            return False
        return not p.has_rows or self._feasibility.contains(x)

    def violation(self, x: Array) -> float:
        return self.polyhedron.violation(x)

    def settle(self, x: Array) -> Array:
        """Return x itself, with no copy, if it is safe as it is."""
        clipped = self.polyhedron.clip(x)
        if np.count_nonzero(clipped != x):
            x = clipped
        return self._feasibility.settle(x) if self.polyhedron.has_rows else x

    def stencil(self, x: Array, steps: Array) -> Stencil:
        p = self.polyhedron
        widths = p.ub - p.lb
        steps = np.minimum(steps, 0.5 * widths) * (widths > EQUALITY_PROMISE * np.abs(x))
        margins = SPARE * ~self._layout.is_exact if p.has_rows else np.empty(0)
        # The conic route knows an inner point, and which inequalities are equalities in disguise.
        return probes.stencil(self, margins, x, steps) or self._conic.stencil(x, steps)

    def room_for(self, x: Array, offsets: Matrix) -> tuple[Array, float] | None:
        return probes.make_room(self, x, offsets)

    def metric(self, scale: Array) -> Array:
        blocks = [*self._chains, *(variables for variables, _ in self._cuts)]
        if not self.has_cheap_projection:
            blocks.append(self._tangle[0])
        weights = scale.copy()
        for block in blocks:
            weights[block] = common_weight(scale[block])
        return weights

    def conic_form(self) -> ConicForm:
        from lmsolve._geometry.conic.forms import from_polyhedron

        return from_polyhedron(self.polyhedron)


def _as_slice(ascending: Array) -> Array | slice:
    """Return a slice for consecutive indices, which saves copying a long vector."""
    first, last = int(ascending[0]), int(ascending[-1])
    return slice(first, last + 1) if last - first == len(ascending) - 1 else ascending
