"""The primal-dual active-set method: hold the violated sides, release the needless, and repeat."""

from typing import NamedTuple

import numpy as np

from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.saddle import SaddleSolve, SaddleSolver
from lmsolve._linalg.system import refined
from lmsolve._programs.program import Program
from lmsolve._programs.sides import Sides
from lmsolve._types import EPS, Array

EFFORT = 10.0  # Factorisations of the whole, which an interior-point solve would also take.


class Settled(NamedTuple):
    p: Array
    multipliers: Array
    active: Array  # For each of [p, rows @ p]: 1 on its upper side, -1 on its lower, or 0.
    solve: SaddleSolve | None = None  # For its face, until the next factorisation.


class Exchange:
    def __init__(
        self, program: Program, damping: float, sides: Sides, saddle: SaddleSolver
    ) -> None:
        self._program, self._sides = program, sides
        self._subproblem = program, damping, sides, saddle
        self._is_equality = sides.lower == sides.upper
        self._rounding = EPS * np.abs(program.x * program.system.scale).max()
        self.nit = 0

    def settle(
        self, active: Array, start: Array, stale: SaddleSolve | None = None, most: float = EFFORT
    ) -> Settled | None:
        """Return the solution, unless it is too far from this guess; `start` is a feasible step.

        `stale` solves a nearly equal system on the guessed face, and refinement makes up the rest.
        """
        active = np.where(self._is_equality, 1.0, active)
        inside = self._values(start).clip(self._sides.lower, self._sides.upper)
        fewest, is_wary, effort = np.inf, False, 0.0
        while effort < most:
            self.nit, effort = self.nit + 1, effort + self._effort(active)
            face, stale = _EqualityProgram(*self._subproblem, active, stale), None
            values, beyond, strain = self._faults(*face.solution, active)
            if not (beyond.any() or strain.any()):
                p, multipliers = face.refined()
                values, beyond, strain = self._faults(p, multipliers, active)
            if not np.isfinite(values).all():
                return None
            changes = int(np.count_nonzero(beyond) + np.count_nonzero(strain))
            if changes == 0:
                return Settled(p, self._sides.signed(multipliers, active), active, face.solve)
            is_wary, fewest = is_wary or changes > fewest, min(fewest, changes)
            if is_wary and beyond.any():
                inside, beyond = self._first_on_the_way(inside, values, beyond)
                strain[:] = 0.0
            elif is_wary:  # Sides that are nearly parallel, released together, overshoot together.
                inside, strain = values, strain * (strain > 0.3 * strain.max())
            active = np.where(strain > 0, 0.0, np.where(active == 0, beyond, active))
        return None

    def _values(self, p: Array) -> Array:
        return np.concatenate((p, self._sides.rows @ p))

    def _faults(self, p: Array, multipliers: Array, active: Array) -> tuple[Array, Array, Array]:
        """Return the values, which of them are beyond a side, and how hard held sides pull."""
        sides, values = self._sides, self._values(p)
        slack = 1e-10 * np.abs(p).max() + self._rounding
        beyond = 1.0 * (values > sides.upper + slack) - (values < sides.lower - slack)
        strain = np.where(self._is_equality, 0.0, -active * multipliers)
        return values, beyond, strain * (strain > 1e-11 * np.abs(self._program.gradient).max())

    def _first_on_the_way(self, inside: Array, values: Array, beyond: Array) -> tuple[Array, Array]:
        """Move toward `values` as far as the set allows; keep only the sides met about there."""
        limits = np.where(beyond > 0, self._sides.upper, self._sides.lower)
        shares = np.where(beyond != 0, np.maximum((limits - inside) / (values - inside), 0), np.inf)
        return inside + shares.min() * (values - inside), beyond * (shares <= 3 * shares.min())

    def _effort(self, active: Array) -> float:
        if not isinstance(self._program.system, DenseSystem):
            return 1.0
        n = len(self._program.x)
        unknowns = np.count_nonzero(active[:n] == 0) + np.count_nonzero(active[n:])
        return 0.03 + min(float(unknowns) / n, 1.0) ** 3


class _EqualityProgram:
    """The subproblem with the active sides held as equalities, and the others left out."""

    def __init__(
        self,
        program: Program,
        damping: float,
        sides: Sides,
        saddle: SaddleSolver,
        active: Array,
        stale: SaddleSolve | None,
    ) -> None:
        n = len(program.x)
        self._program, self._damping, self._rows, self._is_fixed = (
            program,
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
        rest, zeros = self._program.gradient + y @ self._rows, np.zeros(len(y))
        p = refined(
            self._program.system, self._damping, rest, p, lambda top: self.solve(top, zeros)[0]
        )
        return self._with_multipliers(p, y)

    def _slope(self, p: Array) -> Array:
        return self._program.gradient + self._program.system.rough_curve(p) + self._damping * p

    def _with_multipliers(self, p: Array, y: Array) -> tuple[Array, Array]:
        return p, np.concatenate((-(self._slope(p) + y @ self._rows) * self._is_fixed, y))
