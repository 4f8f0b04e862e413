"""A quadratic under the constraints themselves, as an interior-point method sees it.

The unknowns v are the free variables, each over its unit, and then a slack for each inequality.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.kkt import KKTSolver
from lmsolve._linalg.matrices import scaled
from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._nonlinear.smooth_constraints import Constraints, distances
from lmsolve._nonlinear.sparse_hessian import SparseDerivatives
from lmsolve._types import Array, inner, irregular

GUARANTEED = 1e-10  # Of a row's terms: the error that will do if the steps stall.
_SWEEPS, _MANY_ROWS = 8, 30
_MOST_RISE = 1e-3  # The reciprocal of a unit's rise in a sweep. A slope may just be near zero.
_LEAST_EFFECT = 0.1  # Of a row's largest term, for a move of a variable by its unit.
_STANDS_FOR_ZERO = 1e-3  # A start, beside the move that the rows ask for.
_ROUNDING = 1e-12  # An entry, beside the largest.


class QuadraticCost(NamedTuple):
    """``gradient @ d + d @ (core + border.T @ border) @ d / 2``, where d is x less `origin`."""

    origin: Array
    gradient: Array
    core: sp.csr_array
    border: sp.csr_array
    cost: float = 0.0  # The most by which it can fall, if that is known.

    def slope(self, x: Array) -> Array:
        d = x - self.origin
        curved = self.core @ d
        return self.gradient + (
            curved + (self.border @ d) @ self.border if self.border.nnz else curved
        )

    def times(self, weight: float) -> "QuadraticCost":
        parts = weight * self.gradient, weight * self.core, weight**0.5 * self.border
        return QuadraticCost(self.origin, *parts)

    def value(self, x: Array) -> float:
        return 0.5 * float((x - self.origin) @ (self.gradient + self.slope(x)))


class BarrierPoint(NamedTuple):
    v: Array
    x: Array
    values: Array  # Of the smooth constraints.
    errors: Array  # Of the scaled rows, linear and smooth, from their limits or slacks.


class BarrierProblem:
    """It lasts for a whole solve, and keeps the analysis of its matrix."""

    def __init__(self, constraints: Constraints, x: Array, values: Array) -> None:
        self.constraints, p = constraints, constraints.convex.polyhedron
        self._box, self._linear = p, sp.csr_array(p.rows)
        self._derivatives = SparseDerivatives(constraints, x, values)
        self.free, self.units = np.flatnonzero(p.lb < p.ub), np.zeros(len(x))
        self._place = np.cumsum(p.lb < p.ub) - 1
        self._limits = tuple(side[len(x) :] for side in constraints.all_limits)
        self.slacked = np.flatnonzero(self._limits[0] < self._limits[1])
        self._pattern: sp.csr_array | None = None
        self._loaded: QuadraticCost | None = None
        self._solvers: dict[int, KKTSolver] = {}  # By the number of long rows in the quadratic.

    def rescale(self, x: Array, values: Array) -> None:
        """Choose the variables' units and the rows' weights."""
        self._jacobian(x, values)
        row_values, widths = np.append(self._linear @ x, values), self._box.ub - self._box.lb
        misses = np.abs(row_values - np.clip(row_values, *self._limits))
        slopes = scaled(abs(self.rows), np.ones(len(misses)), widths > 0)
        # A slope may just be near zero, as a square's is, so those at a nearby point count too.
        units = np.minimum(_units(x, slopes, misses), widths)
        nearby = self._box.clip(x + _LEAST_EFFECT * units * irregular(len(x)))
        more = abs(sp.vstack([self._linear, self.constraints.sparse_jacobian(nearby, None)], "csr"))
        more.data[~np.isfinite(more.data)] = 0.0
        slopes = slopes.maximum(scaled(more, np.ones(len(misses)), widths > 0))
        self.units = np.minimum(_units(x, slopes, misses), widths)
        terms = _largest(
            row_of_entries(slopes), slopes.data * self.units[slopes.indices], len(misses)
        )
        self.weights = 1 / np.maximum(terms, distances(row_values, *self._limits))
        self.constraints.use_sizes(_LEAST_EFFECT**2 * self.units)
        free, slacked = self.free, self.slacked
        self.lower, self.upper = (
            np.append(bound[free] / self.units[free], (limit * self.weights)[slacked])
            for bound, limit in zip((self._box.lb, self._box.ub), self._limits, strict=True)
        )

    def unknowns(self, x: Array, values: Array) -> Array:
        row_values = self.weights * np.append(self._linear @ x, values)
        return np.append(x[self.free] / self.units[self.free], row_values[self.slacked])

    def trial(self, v: Array) -> BarrierPoint:
        x, n = self._box.lb.copy(), len(self.free)
        x[self.free] = v[:n] * self.units[self.free]
        values = self.constraints.values(x := self._box.clip(x))
        row_values = np.append(self._linear @ x, values) if self._linear.nnz else values
        errors = self.weights * (row_values - self._limits[0])
        errors[self.slacked] = (self.weights * row_values)[self.slacked] - v[n:]
        return BarrierPoint(v, x, values, errors)

    def linearise(self, at: BarrierPoint) -> bool:
        """Take the Jacobian, and return whether it is finite."""
        self._jacobian(at.x, at.values)
        return bool(np.isfinite(self._entries).all())

    def forces(self, multipliers: Array) -> Array:
        """Return the rows' term in the gradient, in v."""
        on_x = (multipliers * self.weights) @ self.rows * self.units
        return np.append(on_x[self.free], -multipliers[self.slacked])

    def is_feasible(self, at: BarrierPoint) -> bool:
        return self.shortfall(at) <= GUARANTEED

    def shortfall(self, at: BarrierPoint) -> float:
        """Return the worst error, as a share of its row's terms."""
        terms = abs(self.rows) @ np.abs(at.x)
        smooth = slice(self._linear.shape[0], None)
        self.constraints.note_sizes(at.x, slopes := abs(self.rows[smooth]))
        terms[smooth] = self.constraints.terms(at.x, at.values, slopes)
        terms[: smooth.start] += _LEAST_EFFECT / self.weights[: smooth.start]
        return float((np.abs(at.errors) / (terms * self.weights)).max())

    def matrix(
        self, at: BarrierPoint, quadratic: QuadraticCost | None, multipliers: Array
    ) -> KKTSolver:
        """Load the solver with the rows and, given a quadratic, the Lagrangian's Hessian."""
        n, m, units = len(self.free), len(self.weights), self.units
        row, column, is_free = self._places
        entries = (self.rows.data * units[self.rows.indices])[is_free] * self.weights[column - n]
        parts, count = [(row, column, entries)], 0
        if quadratic is not None:
            weights = (multipliers * self.weights)[self._linear.shape[0] :]
            curvature = self._derivatives.hessian(at.x, self._entries, weights, units)
            parts += [self._scaled(curvature), *self._quadratic_parts(quadratic)]
            count = quadratic.border.shape[0]
        solver = self._solvers[count] = self._solvers.get(count) or KKTSolver(n, n + m + count)
        solver.load(parts)
        return solver

    def _quadratic_parts(self, quadratic: QuadraticCost) -> list[tuple[Array, Array, Array]]:
        """The long rows' products are unknowns of their own, so that they fill nothing in."""
        if self._loaded is not quadratic:
            long, first = quadratic.border[:, self.free].tocoo(), len(self.free) + len(self.weights)
            own, self._loaded = first + np.arange(long.shape[0]), quadratic
            self._parts = [
                self._scaled(sp.triu(quadratic.core, format="coo")),
                (long.col, first + long.row, long.data * self.units[self.free][long.col]),
                (own, own, -np.ones(len(own))),
            ]
        return self._parts

    def _scaled(self, upper: sp.coo_array) -> tuple[Array, Array, Array]:
        """A fixed variable has a unit of zero, so its entries may go anywhere."""
        row, column = (np.maximum(self._place, 0)[index] for index in upper.coords)
        return row, column, upper.data * self.units[upper.row] * self.units[upper.col]

    def _jacobian(self, x: Array, values: Array) -> None:
        self._entries = self._derivatives.jacobian(x, values)
        if self._pattern is not self._derivatives.pattern:
            self._pattern = self._derivatives.pattern
            self.rows = rows = sp.vstack([self._linear, self._pattern], format="csr")
            is_free = (self._box.lb < self._box.ub)[rows.indices]
            places = self._place[rows.indices], len(self.free) + row_of_entries(rows)
            self._places = places[0][is_free], places[1][is_free], is_free
        self.rows.data[self._linear.nnz :] = self._entries


class NewtonStep:
    """The step that one factorisation gives, with the slacks eliminated."""

    def __init__(
        self,
        problem: BarrierProblem,
        solver: KKTSolver,
        here: BarrierPoint,
        slope: Array,
        y: Array,
        slack_stiffness: Array,
        long_rows: int,
    ) -> None:
        self._problem, self._solver = problem, solver
        self._stiffness, self._long_rows = slack_stiffness, long_rows
        self.slope, self._dual = slope, slope + problem.forces(y)
        self.move, self.y_move = self.toward(here.errors)
        self.decrement = abs(inner(self._dual, self.move)) + abs(inner(self.y_move, here.errors))

    def toward(self, errors: Array) -> tuple[Array, Array]:
        """Return the moves of v and of the multipliers that would remove these errors."""
        n, slacked, dual = len(self._problem.free), self._problem.slacked, self._dual
        right = np.concatenate([-dual[:n], -errors, np.zeros(self._long_rows)])
        right[n + slacked] -= dual[n:] / self._stiffness
        found = self._solver.solve(right)
        y_move = found[n : n + len(errors)]
        return np.append(found[:n], (y_move[slacked] - dual[n:]) / self._stiffness), y_move


def _units(x: Array, slopes: sp.csr_array, misses: Array) -> Array:
    units, weights = _equilibrated(x, slopes)
    sizes, moves = np.abs(x) / units, misses * weights
    if sizes.max() <= (zero := _STANDS_FOR_ZERO * min(moves.max(), 1 / _LEAST_EFFECT)):
        return _within_extents(units, 0 * x, slopes, misses * (moves > zero))
    units *= np.median(sizes[sizes > _ROUNDING * sizes.max()])
    return _within_extents(units, x, slopes, misses)


def _equilibrated(x: Array, rows: sp.csr_array) -> tuple[Array, Array]:
    """Return units and weights by Ruiz's equilibration, from the user's own.

    The size of a variable would be a poor unit, since a coordinate may pass through zero.
    """
    row, column, slopes = row_of_entries(rows), rows.indices, rows.data
    units, weights = np.ones(len(x)), np.ones(rows.shape[0])
    # A parameter that many rows share, such as an angle, may be far smaller than the states.
    if (is_shared := (np.bincount(column, minlength=len(x)) > _MANY_ROWS) & (x != 0)).any():
        units[is_shared] = np.minimum(np.abs(x[is_shared]) / np.median(np.abs(x[x != 0])), 1.0)
    for _ in range(_SWEEPS):
        weights /= _largest(row, slopes * units[column] * weights[row], len(weights))
        largest = _largest(column, slopes * units[column] * weights[row], len(x))
        if largest.min() > 0.5 * _LEAST_EFFECT:
            break
        units /= np.clip(largest / _LEAST_EFFECT, _MOST_RISE, 1.0)
    return units, weights


def _within_extents(units: Array, x: Array, rows: sp.csr_array, misses: Array) -> Array:
    """Parts of a problem may be in far other units, which only their own rows' terms show."""
    row, column, slopes = row_of_entries(rows), rows.indices, rows.data
    extents = np.bincount(row, slopes * np.abs(x)[column], len(misses)) + misses
    is_known = (extents[row] > 0) & (slopes > 0)
    lengths, column = extents[row][is_known] / slopes[is_known], column[is_known]
    least, most = np.full(len(x), np.inf), np.zeros(len(x))
    np.minimum.at(least, column, lengths)
    np.maximum.at(most, column, lengths)
    least = np.minimum(_LEAST_EFFECT**2 * least, np.abs(x).max())
    return np.where(most > 0, np.clip(units, least, most / _LEAST_EFFECT), units)


def _largest(index: Array, values: Array, count: int) -> Array:
    """Return the largest value for each index, or 1 where there is none."""
    largest = np.zeros(count)
    np.maximum.at(largest, index, values)
    return largest + (largest == 0)
