"""Projected conjugate gradients, for boxes and simplices: no factor, and linear memory.

As in Moré and Toraldo's method, conjugate gradients run on one face until they gain little, and a
projected search then changes many bounds at once.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from lmsolve._geometry.polyhedral.cut_box import CutBoxes
from lmsolve._geometry.region import Region
from lmsolve._linalg.cost import pass_seconds
from lmsolve._programs.budget import Budget
from lmsolve._programs.certificate import with_gap
from lmsolve._programs.method import INEXACT_HANDICAP, Method, Survey
from lmsolve._programs.program import Program, Step, step_to
from lmsolve._types import EPS, TINY, Array, inner

_HOPED_ITERATIONS = 20  # Enough for a well-conditioned problem; `Budget` sees to the others.
_MOST_ITERATIONS = 10_000
_PASSES = 14  # Over x in an iteration, its share of the searches included.
_SMALL_GAIN = 0.1  # Beside the best gain on a face, one that calls for a search.
_LONGEST_RUN = 50  # Iterations between two searches.
_SUFFICIENT = 0.1  # Armijo's share of the slope.
_BACKTRACKS = 6
_WINDOW = 0.15  # What is left to gain is about what this last share of the iterations gained.


class ProjectedConjugateGradient(Method):
    route = "projected conjugate gradients"
    needs_factors = False

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._iterations = 0  # In all solves, which shows how slowly this problem converges.

    @staticmethod
    def estimate(survey: Survey) -> float:
        p = survey.region.polyhedron
        if survey.program.is_projection or not (
            survey.region.is_polyhedral and p.has_disjoint_rows
        ):
            return math.inf
        return INEXACT_HANDICAP + _HOPED_ITERATIONS * _iteration_seconds(survey.program)

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        search, seconds = _Search(self._region, program, damping), _iteration_seconds(program)
        counts, decreases, gap = [0], [0.0], math.inf
        for _ in search:
            nit, decrease = search.nit, search.decrease
            window = max(_WINDOW * (self._iterations + nit), 1.0)
            recent = (decrease - np.interp(nit - window, counts, decreases)) * max(
                window / nit, 1.0
            )
            gap = max(float(recent), search.least_gap)
            if gap <= budget.wanted(decrease) or nit >= _MOST_ITERATIONS:
                break
            budget.spend((nit - counts[-1]) * seconds, gap, decrease)
            counts.append(nit)
            decreases.append(decrease)
        else:
            gap = 0.0
        self._iterations += search.nit
        step = step_to(
            self._region.settle(search.point()), program, damping, search.normal(), search.nit
        )
        return with_gap(step, program, gap)._replace(resolution=budget.resolution(search.decrease))


def _iteration_seconds(program: Program) -> float:
    return program.system.product_seconds + _PASSES * pass_seconds(len(program.x))


class _Search:
    """Iterating over it improves the step p, until nothing but rounding is left."""

    def __init__(self, region: Region, program: Program, damping: float) -> None:
        self._program, self._damping, self._box = program, damping, region.polyhedron
        x, scale, box = program.x, program.system.scale, region.polyhedron
        self._lower, self._upper = (box.lb - x) * scale, (box.ub - x) * scale
        self._cuts = None
        if box.has_rows:
            row, column, value = box.entries
            # An equality that holds to rounding is left as it is, so that no step is a true zero.
            products = box.products(x)
            below, above = np.minimum(box.lower - products, 0), np.maximum(box.upper - products, 0)
            sides = below * ~box.is_equality, above * ~box.is_equality
            self._cuts = CutBoxes(
                row, column, value / scale[column], *sides, self._lower, self._upper
            )
        self._p, self._slope = np.zeros(len(x)), program.gradient.copy()
        self._curvature = 1.0  # The least that has been met; the columns have length 1 or less.
        self._rounding = 4 * EPS * math.sqrt(inner(program.gradient, program.gradient))
        self._reduced = self._slope
        self.nit, self.decrease, self.least_gap = 0, 0.0, 0.0

    def __iter__(self) -> Iterator[None]:
        run: Iterator[tuple[Array, Array]] = iter(())
        face = None
        while True:
            target, is_free, is_held = self._face()
            within = self._along(is_free, is_held)
            self._reduced = within(self._slope)
            error = inner(self._reduced, self._reduced)
            if not error > self._rounding**2:
                return
            self.least_gap = 0.5 * error / self._curvature
            if self.nit:
                yield
            key = is_free.tobytes(), is_held.tobytes()
            if face != key:  # Otherwise the last run goes on, and keeps its conjugate directions.
                run = self._conjugate_gradients(within)
            found, face = next(run, None), None
            if found and self._took_whole(*found):
                face = key
            elif not ((found and self._searched(found[0])) or self._took_part(target - self._p)):
                return

    def point(self) -> Array:
        x = self._program.x + self._p / self._program.system.scale
        x = np.where(self._p == self._lower, self._box.lb, x)
        return np.where(self._p == self._upper, self._box.ub, x)

    def normal(self) -> Array | None:
        normal = self._reduced - self._slope
        return normal if normal.any() else None

    def _project(self, p: Array) -> Array:
        if self._cuts is None:
            return np.minimum(np.maximum(p, self._lower), self._upper)
        return self._cuts.project(p)[0]

    def _face(self) -> tuple[Array, Array, Array]:
        """Return the projected gradient point, the variables to move, and the rows to hold."""
        p, is_inside = self._p, (self._lower < self._p) & (self._p < self._upper)
        if self._cuts is None:
            target = self._project(p - self._slope)
            return target, is_inside | (target != p), np.empty(0, dtype=bool)
        target, multipliers = self._cuts.project(p - self._slope)
        return target, is_inside | (target != p), self._cuts.is_held(p, multipliers)

    def _along(self, is_free: Array, is_held: Array) -> Callable[[Array], Array]:
        """Return the orthogonal projection on the face."""
        mask = is_free.astype(float)
        if self._cuts is None or not is_held.any():
            return lambda v: v * mask
        return self._cuts.tangent(mask, is_held)

    def _conjugate_gradients(
        self, within: Callable[[Array], Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield moves, each from the end of the last, and their products with the Hessian."""
        residual = -self._reduced
        direction, size, system = residual, inner(residual, residual), self._program.system
        while True:
            move, curved_move, best = np.zeros(len(residual)), np.zeros(len(residual)), 0.0
            for _ in range(_LONGEST_RUN):
                curved = system.curve(direction)
                if self._damping:
                    curved += self._damping * direction
                curvature, self.nit = inner(direction, curved), self.nit + 1
                if not (curvature > TINY and size > self._rounding**2):
                    if best:
                        yield move, curved_move
                    return
                length = size / curvature
                move += length * direction
                curved_move += length * curved
                residual = within(residual - length * curved)
                gain, best = length * size, max(best, length * size)
                size, previous = inner(residual, residual), size
                direction = residual + size / previous * direction
                if gain < _SMALL_GAIN * best:
                    break
            yield move, curved_move

    def _took_whole(self, move: Array, curved: Array) -> bool:
        p = self._p + move
        if ((p < self._lower) | (p > self._upper)).any() or (self._cuts and self._cuts.is_cut(p)):
            return False
        self._take(p, move, curved)
        return True

    def _searched(self, direction: Array) -> bool:
        """Backtrack along the projection of this direction; return whether that gained enough."""
        system, length = self._program.system, 1.0
        for _ in range(_BACKTRACKS):
            p = self._project(self._p + length * direction)
            move = p - self._p
            image, fall, self.nit = system.image(move), -inner(self._slope, move), self.nit + 1
            curvature = inner(image, image) + self._damping * inner(move, move)
            if 0.5 * curvature < (1 - _SUFFICIENT) * fall:
                self._take(p, move, system.gradient(image) + self._damping * move)
                return True
            length *= min(max(fall / (curvature + TINY), 0.1), 0.5)
        return False

    def _took_part(self, move: Array) -> bool:
        """Go to the least point on this feasible move; return whether that gained anything."""
        curved = self._program.system.curve(move) + self._damping * move
        fall, curvature, self.nit = -inner(self._slope, move), inner(move, curved), self.nit + 1
        if not fall > self._rounding * math.sqrt(inner(move, move)):
            return False
        share = min(fall / (curvature + TINY), 1.0)
        self._take(self._project(self._p + share * move), share * move, share * curved)
        return True

    def _take(self, p: Array, move: Array, curved: Array) -> None:
        curvature = inner(move, curved)
        self.decrease += -inner(self._slope, move) - 0.5 * curvature
        self._curvature = min(self._curvature, max(curvature / (inner(move, move) + TINY), EPS))
        self._p, self._slope = p, self._slope + curved
