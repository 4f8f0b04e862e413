"""Minimise a convex quadratic over any set that has a conic form."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.conic.facial_reduction import with_interior
from lmsolve._geometry.conic.newton import NewtonPolish
from lmsolve._geometry.conic.program import PrimalDual
from lmsolve._geometry.conic.region import ConicRegion
from lmsolve._geometry.conic.scaling import ScaledProgram
from lmsolve._geometry.region import Region
from lmsolve._types import EPS, Array, Matrix


class QuadraticSolution(NamedTuple):
    x: Array
    normal: Array  # hessian @ p + gradient + normal is about 0.
    nit: int
    gap: float  # How much lower the objective could be, but for rounding.
    converged: bool
    doubt: float = 0.0  # What `gap` could grow by, if the auxiliaries moved by their own size.


class _Model(NamedTuple):
    start: Array
    scale: Array
    hessian: Matrix
    gradient: Array
    accuracy: float
    border: Matrix | None
    resolution: Callable[[float], float] | None


class QuadraticMinimiser:
    """Steps within one region. It remembers the last multipliers, which name the likely face."""

    def __init__(self, region: Region) -> None:
        form = region.conic_form()
        if form is None:
            raise TypeError(f"The set ({region.route}) has no conic form.")
        self._region = region
        if isinstance(region, ConicRegion):
            self.lifted_set = region.lifted_set
        else:
            self.lifted_set = with_interior(form, region.polyhedron)
        self._multipliers: Array | None = None

    def minimise(
        self,
        x: Array,
        scale: Array,
        hessian: Matrix,
        gradient: Array,
        size: float,
        accuracy: float,
        attempts: int = 5,
        border: Matrix | None = None,
        resolution: Callable[[float], float] | None = None,
    ) -> QuadraticSolution:
        """Minimise ``p @ hessian @ p / 2 + gradient @ p`` for ``x + p / scale`` in the set.

        x is in the set, `size` is a guess at the norm of p, and `accuracy` is the relative error
        allowed in the decrease. The answer is never worse than x. `border` adds its squares to
        the Hessian. `resolution` gives, for a decrease, a gap that needs no polishing.
        """
        if not gradient.any():
            return QuadraticSolution(x, np.zeros(len(x)), 0, 0.0, True)
        model = _Model(
            self.lifted_set.lifted(x), scale, hessian, gradient, accuracy, border, resolution
        )
        best, nit = None, 0
        for found, spent in self._attempts(model, size, attempts):
            nit += spent
            if found is not None and (best is None or found.converged or found.gap < best.gap):
                best = found
                if best.converged:
                    break
        if best is None:
            raise BackendError("Clarabel failed to find a step within the set.")
        return best._replace(nit=nit)

    def member(self, x: Array) -> Array:
        """Return a point of the lifted set as the region wants it, whose margins may differ."""
        return x if isinstance(self._region, ConicRegion) else self._region.settle(x)

    def _attempts(
        self, model: _Model, size: float, attempts: int
    ) -> Iterator[tuple[QuadraticSolution | None, int]]:
        """Yield ever more careful answers, each with the iterations that it took."""
        lifted_set, n = self.lifted_set, len(model.scale)
        upper = _upper_triangle(model.hessian, lifted_set.system.width)
        force = float(np.abs(model.gradient).max())
        extent = float(np.abs(model.scale * model.start[:n]).max())
        # A curved boundary cannot be magnified without limit.
        least = (1e-3 if lifted_set.cones.groups else 1e-7) * extent
        length = max(size / np.sqrt(n), least) or force
        rough = max(model.accuracy, 1e-5)  # From here, polishing is quicker than Clarabel.

        def enough(info: Any) -> bool:
            decrease, residual = abs(info.cost_primal), max(info.res_primal, info.res_dual)
            if model.resolution:
                wanted = max(
                    model.accuracy * decrease, model.resolution(weight * decrease) / weight
                )
                return bool(info.gap_abs < 0.1 * wanted and residual * decrease < 0.01 * wanted)
            return bool(info.gap_abs < 0.3 * rough * decrease + 1e-9 and residual < 1e-2 * rough)

        for attempt in range(attempts):
            # Where the set is far narrower in some variables than the step, its own units serve.
            lengths = np.full(n, length)
            if attempt in (2, 4):
                lengths = model.scale * lifted_set.own_units(
                    model.start[:n] if attempt == 2 else None
                )
            frame, weight = self._frame(model, upper, lengths)
            program, newton = frame.program, NewtonPolish(frame.program)
            if attempt == 0 and self._multipliers is not None:
                guess = PrimalDual(
                    0 * program.q, program.b, self._multipliers * frame.divisors / weight
                )
                exact = newton.polish(
                    guess, lifted_set.inset(model.start) / frame.divisors, steps=5
                )
                yield exact and self._judged(model, frame, weight, exact), 1
            run = program.run(None if attempt else enough)
            yield None, run.nit
            if not run.has_point:
                length = max(1e3 * length, extent)
                continue
            inset = lifted_set.inset(frame.point(run.iterate.p)) / frame.divisors
            if model.resolution:
                yield self._judged(model, frame, weight, run.iterate), 0
            if model.accuracy < 1e-3 or attempt:
                exact = newton.polish(run.iterate, inset)
                yield exact and self._judged(model, frame, weight, exact), 0
            found = self._judged(model, frame, weight, run.iterate)
            if found.converged or not run.failed:
                yield found, 0
            moved = np.abs(lengths * run.iterate.p[:n]).max()
            length = max(moved, extent if attempt else max(least, 1e-4 * length)) or force

    def _frame(
        self, model: _Model, upper: sp.csc_array, lengths: Array
    ) -> tuple[ScaledProgram, float]:
        """Return the program in steps of `lengths`, and the number that divides its objective."""
        system, n = self.lifted_set.system, len(lengths)
        diagonal = upper.diagonal()[:n]
        if model.border is not None:
            diagonal = diagonal + (model.border * model.border).sum(axis=0)
        weight = float((lengths * np.maximum(diagonal * lengths, np.abs(model.gradient))).max())
        q = np.zeros(system.width)
        q[:n] = model.gradient * lengths / weight
        P = upper.copy()
        P.data *= lengths[P.indices] * np.repeat(lengths / weight, np.diff(P.indptr[: n + 1]))
        frame = system.frame(model.start, system.units_with(lengths / model.scale), P, q)
        if model.border is not None:
            to_step = sp.diags_array(lengths / np.sqrt(weight), shape=(n, system.width))
            frame.program.border = sp.csr_array(model.border) @ to_step
        return frame, weight

    def _judged(
        self, model: _Model, frame: ScaledProgram, weight: float, found: PrimalDual
    ) -> QuadraticSolution:
        """Settle an iterate, and compare it with the Lagrangian's lower bound."""
        lifted_set, program, n = self.lifted_set, frame.program, len(model.scale)
        start, w = model.start[:n], lifted_set.settled(frame.point(found.p))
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
        doubt = float(
            errors[n:] @ ((np.abs(w) + np.abs(lifted_set.interior_point)) / frame.units)[n:]
        )
        self._multipliers = multipliers = found.z * weight / frame.divisors
        normal = (program.At @ found.z)[:n] * weight / (frame.units[:n] * model.scale)
        # The room that is kept for rounding has a price that no solver can avoid.
        terms = EPS * float(np.abs(multipliers) @ lifted_set.system.sizes(w))
        gap = max(gap - 4 * abs(float(multipliers @ lifted_set.inset(w))) - 16 * terms, 0.0)
        wanted = max(-model.accuracy * value, model.resolution(-value) if model.resolution else 0.0)
        converged = bool(gap <= 100 * terms + 1.3 * EPS * weight + wanted)
        return QuadraticSolution(x, normal, 0, gap, converged, doubt)


def _upper_triangle(hessian: Matrix, width: int) -> sp.csc_array:
    """Return the upper triangle, less entries below rounding, padded for the auxiliaries."""
    if sp.issparse(hessian):
        upper = sp.csc_array(sp.triu(hessian, format="csc"), dtype=float)
        upper.sum_duplicates()
        upper.resize((width, width))
        return upper
    roots = np.sqrt(EPS * np.abs(hessian.diagonal()))
    column, row = np.tril(np.abs(hessian) > np.outer(roots, roots)).nonzero()
    indptr = np.searchsorted(column, np.arange(width + 1))
    return sp.csc_array((hessian[column, row], row, indptr), shape=(width, width))
