"""Steps on a large polyhedron: change many active sides at once, from a good guess.

The guess is the last step's active set, or failing that an interior-point method's. From a poor
guess the exchange of sides takes dozens of factorisations, or cycles.
"""

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.dense_qp import QPSolution
from lmsolve._linalg.saddle import SaddleSolver
from lmsolve._linalg.system import refined
from lmsolve._projection.region import Region
from lmsolve._step.interior_point import CentralPath, Interior
from lmsolve._step.model import Model, Step
from lmsolve._step.sides import Frame, Sides
from lmsolve._types import EPS, Array

_MOST_EXCHANGES = 8
_MOST_DENSE_EXCHANGES = 200  # A dense face costs far less than the whole.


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
            None
            if self._active is None
            else self._exchange(model, damping, sides, self._active, 0 * model.x)
        )
        if found is None:
            found, gap = self._from_interior(model, damping, sides)
        return self._frame.step(model, damping, sides, found.x, found.multipliers, self._nit, gap)

    def _from_interior(
        self, model: Model, damping: float, sides: Sides
    ) -> tuple[QPSolution, float]:
        wanted, guess = 1e-5, np.zeros(len(sides.lower))
        best: Interior | None = None
        for point in CentralPath(model, damping, sides, self._saddle):
            self._nit += 1
            best = point if best is None or point.gap < best.gap else best
            is_done = point.gap <= max(1e-10 * point.decrease, 0.1 * model.negligible)
            is_steady = np.count_nonzero(point.active != guess) <= 0.15 * np.count_nonzero(guess)
            guess = point.active
            is_near = is_steady and point.gap <= wanted * point.decrease
            if is_near and self._active is None and point.decrease > 1e8 * model.negligible:
                break  # The next model will differ, so settle the face there.
            if is_done or is_near:
                if (found := self._exchange(model, damping, sides, guess, point.p)) is not None:
                    return found, 0.0
                wanted = 1e-2 * point.gap / max(point.decrease, point.gap)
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
        self, model: Model, damping: float, sides: Sides, active: Array, start: Array
    ) -> QPSolution | None:
        """Hold the violated sides and release the needless ones, until there are neither."""
        is_equality = self._frame.is_equality
        active = np.where(is_equality, 1.0, active)
        rounding = EPS * np.abs(model.x * model.system.scale).max()
        inside = np.concatenate((start, sides.rows @ start)).clip(sides.lower, sides.upper)
        fewest, is_wary, is_exact = np.inf, False, False
        for _ in range(
            _MOST_DENSE_EXCHANGES if isinstance(model.system, DenseSystem) else _MOST_EXCHANGES
        ):
            if not is_exact:
                self._nit += 1
                face = _Face(model, damping, sides, active, self._saddle)
            p, multipliers = face.refined() if is_exact else face.solution
            if not np.isfinite(p).all():
                return None
            values = np.concatenate((p, sides.rows @ p))
            slack = 1e-10 * np.abs(p).max() + rounding
            beyond = (values > sides.upper + slack) * 1.0 - (values < sides.lower - slack)
            strain = np.where(is_equality, 0.0, -active * multipliers)
            needless = strain > 1e-11 * np.abs(model.gradient).max()
            changes = np.count_nonzero(beyond) + np.count_nonzero(needless)
            if changes == 0 and is_exact:
                self._active = active
                signed = active * np.maximum(active * multipliers, 1e-300)
                return QPSolution(p, np.where(is_equality, multipliers, signed), 0)
            is_exact, is_wary = changes == 0, is_wary or changes > fewest
            fewest = min(fewest, changes)
            if is_wary and beyond.any():  # Hold only the first sides on the way there.
                limits = np.where(beyond > 0, sides.upper, sides.lower)
                shares = np.where(beyond != 0, (limits - inside) / (values - inside), np.inf).clip(
                    0
                )
                inside = inside + shares.min() * (values - inside)
                beyond, needless = beyond * (shares <= 3 * shares.min()), needless & False
            elif is_wary:  # Sides that are nearly parallel, released together, overshoot together.
                inside, needless = values, needless & (strain > 0.3 * strain.max())
            active = np.where(needless, 0.0, np.where(active == 0, beyond, active))
        return None


class _Face:
    """The subproblem with the active sides held as equalities, and the others left out."""

    def __init__(
        self, model: Model, damping: float, sides: Sides, active: Array, saddle: SaddleSolver
    ) -> None:
        n = len(model.x)
        self._model, self._damping, self._rows, self._is_fixed = (
            model,
            damping,
            sides.rows,
            active[:n] != 0,
        )
        limits = np.where(active > 0, sides.upper, np.where(active < 0, sides.lower, 0.0))
        is_held, p = active[n:] != 0, limits[:n]
        self._solve = saddle.factor(damping, np.where(is_held, 0.0, np.inf), ~self._is_fixed)
        move, y = self._solve(-self._slope(p), (limits[n:] - sides.rows @ p) * is_held)
        self.solution = self._with_multipliers(p + move, y)

    def refined(self) -> tuple[Array, Array]:
        p, y = self.solution[0], self.solution[1][len(self._is_fixed) :]
        # With the rows' force taken out, what is left to refine is small and does not cancel.
        rest, zeros = self._model.gradient + y @ self._rows, np.zeros(len(y))
        p = refined(
            self._model.system, self._damping, rest, p, lambda top: self._solve(top, zeros)[0]
        )
        return self._with_multipliers(p, y)

    def _slope(self, p: Array) -> Array:
        return self._model.gradient + self._model.system.rough_curve(p) + self._damping * p

    def _with_multipliers(self, p: Array, y: Array) -> tuple[Array, Array]:
        return p, np.concatenate((-(self._slope(p) + y @ self._rows) * self._is_fixed, y))


def _has_inequalities(sides: Sides) -> bool:
    is_finite = (sides.lower > -np.inf) | (sides.upper < np.inf)
    return bool((is_finite & (sides.lower != sides.upper)).any())
