"""Steps on a large polyhedron: change many active sides at once, from a good guess.

The guess is the last step's active set, or failing that an interior-point method's. From a poor
guess the exchange of sides takes dozens of factorisations, or cycles.
"""

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._linalg.dense_qp import QPSolution
from lmsolve._linalg.saddle import SaddleSolver
from lmsolve._linalg.system import refined
from lmsolve._projection.region import Region
from lmsolve._step.interior_point import Interior, central_path
from lmsolve._step.model import Model, Step
from lmsolve._step.sides import Frame, Sides
from lmsolve._types import EPS, Array

_MOST_EXCHANGES = 12


class BlockActiveSet:
    route = "interior point, then active set"

    def __init__(self, region: Region) -> None:
        self._frame = Frame(region, dense=False)
        self._saddle = SaddleSolver()
        self._active: Array | None = None
        self._nit = 0

    def solve(self, model: Model, damping: float) -> Step:
        sides = self._frame.sides(model, 1e-3 * np.abs(model.gradient).max())
        self._saddle.load(model.system.hessian, model.system.border, sides.rows)
        self._nit, gap = 0, 0.0
        if self._active is None and not _has_inequalities(sides):
            self._active = np.zeros(len(sides.lower))
        found = (
            None if self._active is None else self._exchange(model, damping, sides, self._active)
        )
        if found is None:
            found, gap = self._from_interior(model, damping, sides)
        return self._frame.step(model, damping, sides, found.x, found.multipliers, self._nit, gap)

    def _from_interior(
        self, model: Model, damping: float, sides: Sides
    ) -> tuple[QPSolution, float]:
        wanted = 1e-4
        best: Interior | None = None
        for point in central_path(model, damping, sides, self._saddle):
            self._nit += 1
            best = point if best is None or point.gap < best.gap else best
            is_done = point.gap <= max(1e-10 * point.decrease, 0.1 * model.negligible)
            if is_done or point.gap <= wanted * point.decrease:
                if (found := self._exchange(model, damping, sides, point.active)) is not None:
                    return found, 0.0
                wanted = 1e-3 * point.gap / max(point.decrease, point.gap)
            if is_done:
                break
        if best is None or best.gap > max(0.1 * best.decrease, 1e3 * model.negligible):
            self._frame.give_up_margins()
            raise BackendError("The interior-point method could not solve the subproblem.")
        self._active = best.active
        # Only sides that the point has all but reached are put exactly on their bounds.
        room = np.where(best.active > 0, sides.upper, sides.lower)[: len(best.p)] - best.p
        multipliers = best.multipliers.copy()
        multipliers[: len(room)] *= (best.active[: len(room)] != 0) & (
            np.abs(room) <= 1e-6 * np.abs(best.p).max()
        )
        return QPSolution(best.p, multipliers, 0), best.gap

    def _exchange(
        self, model: Model, damping: float, sides: Sides, active: Array
    ) -> QPSolution | None:
        """Hold the violated sides and release the needless ones, until there are neither."""
        is_equality = self._frame.is_equality
        active = np.where(is_equality, 1.0, active)
        rounding = EPS * np.abs(model.x * model.system.scale).max()
        fewest, strikes = np.inf, 0
        for _ in range(_MOST_EXCHANGES):
            self._nit += 1
            p, multipliers = self._on_face(model, damping, sides, active)
            values = np.append(p, sides.rows @ p)
            slack = 1e-10 * np.abs(p).max() + rounding
            beyond = (values > sides.upper + slack) * 1.0 - (values < sides.lower - slack)
            needless = (active * multipliers < -1e-11 * np.abs(model.gradient).max()) & ~is_equality
            changes = np.count_nonzero(beyond) + np.count_nonzero(needless)
            if not np.isfinite(p).all():
                return None
            if changes == 0:
                self._active = active
                signed = active * np.maximum(active * multipliers, 1e-300)
                return QPSolution(p, np.where(is_equality, multipliers, signed), 0)
            strikes += changes >= fewest
            if strikes > 2:
                return None
            fewest = min(fewest, changes)
            active = np.where(needless, 0.0, np.where(active == 0, beyond, active))
        return None

    def _on_face(
        self, model: Model, damping: float, sides: Sides, active: Array
    ) -> tuple[Array, Array]:
        n, system, rows = len(model.x), model.system, sides.rows
        limits = np.where(active > 0, sides.upper, np.where(active < 0, sides.lower, 0.0))
        is_held = active[n:] != 0
        solve = self._saddle.factor(damping, np.where(is_held, 0.0, np.inf), active[:n] == 0)

        def slope(p: Array) -> Array:
            return model.gradient + system.curve(p) + damping * p

        p = limits[:n]
        move, y = solve(-slope(p), (limits[n:] - rows @ p) * is_held)
        # With the rows' force taken out, what is left to refine is small and does not cancel.
        rest, zeros = model.gradient + y @ rows, np.zeros(len(y))
        p = refined(system, damping, rest, p + move, lambda top: solve(top, zeros)[0])
        return p, np.append(-(slope(p) + y @ rows) * (active[:n] != 0), y)


def _has_inequalities(sides: Sides) -> bool:
    is_finite = (sides.lower > -np.inf) | (sides.upper < np.inf)
    return bool((is_finite & (sides.lower != sides.upper)).any())
