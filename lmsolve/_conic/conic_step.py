"""Minimise a convex quadratic over any set that has a conic form."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._conic.conic_program import PrimalDual
from lmsolve._conic.conic_system import ScaledProgram
from lmsolve._conic.facial_reduction import with_interior
from lmsolve._conic.newton_polish import NewtonPolish
from lmsolve._geometry.region import Region
from lmsolve._types import EPS, Array, Matrix

# The longest unit of a step, in residuals, and the objective's unit, in costs. With the cost as the
# unit, Clarabel's tolerances and regularisation stay below the flattest direction that matters.
_SCALINGS = (1e3, 1.0), (1e6, 1e3), (1.0, 1.0)
_POLISHED_FROM = 1e-5  # Of the decrease. From here, Newton's method is quicker than Clarabel.
_CLEAR_RESIDUAL = 1e-3  # Of x. With less, Clarabel needs iterative refinement from the start.


class QuadraticSolution(NamedTuple):
    x: Array
    normal: Array  # hessian @ p + gradient + normal is about 0.
    nit: int
    gap: float  # How much lower the objective could be, but for rounding.
    p: Array  # The iterate before its repair.
    # ``normal @ p`` is no more on the set, while the auxiliaries move by at most their own size.
    offset: float
    is_final: bool = False  # Whether this scaling has no more to give.


class Quadratic(NamedTuple):
    """``p @ (hessian + border.T @ border) @ p / 2 + gradient @ p``, at ``x + p / scale``."""

    x: Array  # It is in the set.
    scale: Array
    hessian: Matrix
    border: Matrix | None
    gradient: Array
    cost: float  # The most that it can fall.


class QuadraticMinimiser:
    """Steps within one region. It remembers the last multipliers, which name the likely face."""

    def __init__(self, region: Region, member: Array | None = None) -> None:
        self._region, own = region, region.lifted(member)
        if own is None and (form := region.conic_form()) is not None:
            self.lifted_set = with_interior(form, region.polyhedron)
        elif own is None:
            raise TypeError(f"The set ({region.route}) has no conic form.")
        else:
            self.lifted_set = own
        self._is_own = own is not None
        self._multipliers: Array | None = None
        system = self.lifted_set.system
        # Bounds alone give a variable no unit, and tie it to no other.
        self._is_free = abs(system.A[~self.lifted_set.is_bound]).sum(axis=0)[: system.n] == 0

    def member(self, x: Array) -> Array:
        """Return a point of the lifted set as the region wants it, whose margins may differ."""
        return x if self._is_own else self._region.repair(x)

    def solutions(
        self, model: Quadratic, wanted: Callable[[float], float], may_polish: bool
    ) -> Iterator[QuadraticSolution]:
        """Yield ever more careful answers, none worse than x; `wanted` maps a decrease to a gap."""
        lifted_set, nit = self.lifted_set, 0
        start, upper = lifted_set.lifted(model.x), _upper_triangle(model, lifted_set.system.width)
        extent, misfit = float(np.abs(model.scale * model.x).max()), math.sqrt(2 * model.cost)
        # No variable goes much farther than the largest is from 0, in the set's own units.
        units = lifted_set.own_units()
        widths = model.scale * units * max(np.abs(model.x / units).max(), 1.0)
        widths[self._is_free] = math.inf

        def is_enough(info: Any) -> bool:
            decrease, residual = abs(info.cost_primal), max(info.res_primal, info.res_dual)
            gap = max(wanted(weight * decrease) / weight, _POLISHED_FROM * decrease * may_polish)
            return bool(info.gap_abs < 0.1 * gap and residual * decrease < 0.01 * gap)

        for attempt, (longest, costs) in enumerate(_SCALINGS):
            length = min(max(extent, misfit / math.sqrt(len(units))), longest * misfit)
            weight = costs * model.cost
            scaled_program = self._scaled_program(
                model, start, upper, np.minimum(length, widths), weight
            )
            program, newton = scaled_program.program, NewtonPolish(scaled_program.program)
            judged = partial(self._judged, model, scaled_program, weight)
            if may_polish and attempt == 0 and self._multipliers is not None:
                z = self._multipliers * scaled_program.divisors / weight
                guess = PrimalDual(0 * program.q, program.b, z)
                if exact := newton.polish(
                    guess, lifted_set.inset(start) / scaled_program.divisors, 5
                ):
                    yield judged(exact, 1)
            may_stop = attempt == 0 and misfit > _CLEAR_RESIDUAL * extent
            for enough in (is_enough, None) if may_stop else (None,):
                run = program.run(enough)
                nit += run.nit
                if not run.has_point:
                    continue
                inset = (
                    lifted_set.inset(scaled_program.point(run.iterate.p)) / scaled_program.divisors
                )
                if may_polish and (exact := newton.polish(run.iterate, inset)):
                    yield judged(exact, nit)
                yield judged(run.iterate, nit)._replace(is_final=enough is None)

    def _scaled_program(
        self, model: Quadratic, start: Array, upper: sp.csc_array, lengths: Array, weight: float
    ) -> ScaledProgram:
        """Return the program in steps of `lengths`, with its objective divided by `weight`."""
        system, n = self.lifted_set.system, len(lengths)
        q = np.zeros(system.width)
        q[:n] = model.gradient * lengths / weight
        P = upper.copy()
        P.data *= lengths[P.indices] * np.repeat(lengths / weight, np.diff(P.indptr[: n + 1]))
        scaled_program = system.scaled_program(
            start, system.units_with(lengths / model.scale), P, q
        )
        if model.border is not None:
            to_step = sp.diags_array(lengths / np.sqrt(weight), shape=(n, system.width))
            scaled_program.program.border = sp.csr_array(model.border) @ to_step
        return scaled_program

    def _judged(
        self,
        model: Quadratic,
        scaled_program: ScaledProgram,
        weight: float,
        found: PrimalDual,
        nit: int,
    ) -> QuadraticSolution:
        """Settle an iterate, and compare it with the Lagrangian's lower bound."""
        lifted_set, program, n = self.lifted_set, scaled_program.program, len(model.scale)
        start, w = model.x, lifted_set.repair(scaled_program.point(found.p))
        x = self.member(w[:n].copy())
        p = model.scale * (x - start)
        value = float(p @ (0.5 * (model.hessian @ p) + model.gradient))
        if model.border is not None:
            value += 0.5 * float(np.sum((model.border @ p) ** 2))
        if value > 0:
            x, value = start.copy(), 0.0
        lagrangian = found.p @ (0.5 * program.curvature(found.p) + program.q)
        lagrangian -= found.z @ (program.b - program.A @ found.p)
        errors = weight * np.abs(program.dual_residual(found.p, found.z))
        gap = max(float(value - weight * lagrangian + errors @ (np.abs(found.p) + 1e-3)), 0.0)
        auxiliary_error = float(
            errors[n:]
            @ ((np.abs(w) + np.abs(lifted_set.interior_point)) / scaled_program.units)[n:]
        )
        self._multipliers = multipliers = found.z * weight / scaled_program.divisors
        normal = (program.At @ found.z)[:n] * weight / (scaled_program.units[:n] * model.scale)
        # The room that is kept for rounding has a price that no solver can avoid.
        terms = EPS * float(np.abs(multipliers) @ lifted_set.system.sizes(w))
        gap = max(gap - 4 * abs(float(multipliers @ lifted_set.inset(w))) - 16 * terms, 0.0)
        offset = weight * float(found.z @ program.b - (program.At @ found.z)[n:] @ found.p[n:])
        p = model.scale * (scaled_program.units * found.p)[:n]
        return QuadraticSolution(x, normal, nit, gap, p, offset + auxiliary_error)


def _upper_triangle(model: Quadratic, width: int) -> sp.csc_array:
    """Return the upper triangle, less entries below rounding, padded for the auxiliaries."""
    if sp.issparse(hessian := model.hessian):
        upper = sp.csc_array(sp.triu(hessian, format="csc"), dtype=float)
        upper.sum_duplicates()
        upper.resize((width, width))
        return upper
    roots = np.sqrt(EPS * np.abs(hessian.diagonal()))
    column, row = np.tril(np.abs(hessian) > np.outer(roots, roots)).nonzero()
    indptr = np.searchsorted(column, np.arange(width + 1))
    return sp.csc_array((hessian[column, row], row, indptr), shape=(width, width))
