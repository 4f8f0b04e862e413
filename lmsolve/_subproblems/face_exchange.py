"""The primal-dual active-set method: hold the violated sides, release the needless, and repeat."""

from typing import NamedTuple

import numpy as np

from lmsolve._linalg.damped_system import refined
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.saddle_point import SaddleSolve, SaddleSolver
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import EPS, Array

EFFORT = 10.0  # Factorisations of the whole, which an interior-point solve would also take.


class FaceSolution(NamedTuple):
    p: Array
    multipliers: Array
    active: Array  # For each of [p, rows @ p]: 1 on its upper side, -1 on its lower, or 0.
    solve: SaddleSolve | None = None  # For its face, until the next factorisation.


class Exchange:
    def __init__(
        self, subproblem: Subproblem, damping: float, sides: ScaledLimits, saddle: SaddleSolver
    ) -> None:
        self._subproblem, self._sides = subproblem, sides
        self._parts = subproblem, damping, sides, saddle
        self._is_equality = sides.lower == sides.upper
        self._rounding = EPS * np.abs(subproblem.x * subproblem.system.scale).max()
        self.nit = 0

    def find_face(
        self, active: Array, start: Array, stale: SaddleSolve | None = None, most: float = EFFORT
    ) -> FaceSolution | None:
        """Return the solution, unless it is too far from this guess; `start` is a feasible step.

        `stale` solves a nearly equal system on the guessed face, and refinement makes up the rest.
        """
        active = np.where(self._is_equality, 1.0, active)
        inside = self._values(start).clip(self._sides.lower, self._sides.upper)
        fewest, is_wary, effort = np.inf, False, 0.0
        while effort < most:
            self.nit, effort = self.nit + 1, effort + self._effort(active)
            face, stale = _EqualityProgram(*self._parts, active, stale), None
            values, beyond, dual_error = self._faults(*face.solution, active)
            if not (beyond.any() or dual_error.any()):
                p, multipliers = face.refined()
                values, beyond, dual_error = self._faults(p, multipliers, active)
            if not np.isfinite(values).all():
                return None
            changes = int(np.count_nonzero(beyond) + np.count_nonzero(dual_error))
            if changes == 0:
                return FaceSolution(p, self._sides.signed(multipliers, active), active, face.solve)
            is_wary, fewest = is_wary or changes > fewest, min(fewest, changes)
            if is_wary and beyond.any():
                inside, beyond = self._first_on_the_way(inside, values, beyond)
                dual_error[:] = 0.0
            elif is_wary:  # Sides that are nearly parallel, released together, overshoot together.
                inside, dual_error = values, dual_error * (dual_error > 0.3 * dual_error.max())
            active = np.where(dual_error > 0, 0.0, np.where(active == 0, beyond, active))
        return None

    def _values(self, p: Array) -> Array:
        return np.concatenate((p, self._sides.rows @ p))

    def _faults(self, p: Array, multipliers: Array, active: Array) -> tuple[Array, Array, Array]:
        """Return the values, which of them are beyond a side, and how hard held sides pull."""
        sides, values = self._sides, self._values(p)
        slack = 1e-10 * np.abs(p).max() + self._rounding
        beyond = 1.0 * (values > sides.upper + slack) - (values < sides.lower - slack)
        dual_error = np.where(self._is_equality, 0.0, -active * multipliers)
        return (
            values,
            beyond,
            dual_error * (dual_error > 1e-11 * np.abs(self._subproblem.gradient).max()),
        )

    def _first_on_the_way(self, inside: Array, values: Array, beyond: Array) -> tuple[Array, Array]:
        """Move toward `values` as far as the set allows; keep only the sides met about there."""
        limits = np.where(beyond > 0, self._sides.upper, self._sides.lower)
        shares = np.where(beyond != 0, np.maximum((limits - inside) / (values - inside), 0), np.inf)
        return inside + shares.min() * (values - inside), beyond * (shares <= 3 * shares.min())

    def _effort(self, active: Array) -> float:
        if not isinstance(self._subproblem.system, DenseSystem):
            return 1.0
        n = len(self._subproblem.x)
        unknowns = np.count_nonzero(active[:n] == 0) + np.count_nonzero(active[n:])
        return 0.03 + min(float(unknowns) / n, 1.0) ** 3


class _EqualityProgram:
    """The subproblem with the active sides held as equalities, and the others left out."""

    def __init__(
        self,
        subproblem: Subproblem,
        damping: float,
        sides: ScaledLimits,
        saddle: SaddleSolver,
        active: Array,
        stale: SaddleSolve | None,
    ) -> None:
        n = len(subproblem.x)
        self._subproblem, self._damping, self._rows, self._is_fixed = (
            subproblem,
            damping,
            sides.rows,
            active[:n] != 0,
        )
        limits = np.where(active > 0, sides.upper, np.where(active < 0, sides.lower, 0.0))
        is_held, p = active[n:] != 0, limits[:n]
        self.solve = stale or saddle.factor(
            damping, np.where(is_held, 0.0, np.inf), ~self._is_fixed
        )
        move, y = self.solve(-self._slope(p), (limits[n:] - sides.rows @ p) * is_held)
        self.solution = self._with_multipliers(p + move, y)

    def refined(self) -> tuple[Array, Array]:
        p, y = self.solution[0], self.solution[1][len(self._is_fixed) :]
        # With the rows' force taken out, what is left to refine is small and does not cancel.
        rest, zeros = self._subproblem.gradient + y @ self._rows, np.zeros(len(y))
        p = refined(
            self._subproblem.system, self._damping, rest, p, lambda top: self.solve(top, zeros)[0]
        )
        return self._with_multipliers(p, y)

    def _slope(self, p: Array) -> Array:
        return (
            self._subproblem.gradient + self._subproblem.system.rough_hessp(p) + self._damping * p
        )

    def _with_multipliers(self, p: Array, y: Array) -> tuple[Array, Array]:
        return p, np.concatenate((-(self._slope(p) + y @ self._rows) * self._is_fixed, y))
