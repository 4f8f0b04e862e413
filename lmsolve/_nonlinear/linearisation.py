"""The constraints to first order around one point, and the programs on that convex set."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp
from lmsolve._linalg.matrices import are_equal, as_dense, weighted_rows
from lmsolve._nonlinear.smooth_constraints import Constraints
from lmsolve._sets.polyhedral import Linear
from lmsolve._types import Array, Matrix

# Gradients at a smaller angle than this are taken to be dependent.
_EXACT_ANGLE, _DIFFERENCED_ANGLE = 1e-11, 1e-6
_MOST_ENTRIES_FOR_RANK = 1_000_000
_SAME, _ON_LIMIT, _NEAR = 1e-13, 1e-9, 1e-2  # Of a row's terms.
_GUARANTEE = (
    5e-10  # Of its terms: half of what users are told, which leaves room for their rounding.
)
_PRIORITY = 1e3  # The linear rows cannot be left out, so this weight makes them the first pivots.


class Linearisation:
    """Its vectors have an entry for each variable, each linear row, and each smooth constraint."""

    def __init__(
        self, constraints: Constraints, x: Array, values: Array, is_query: bool = False
    ) -> None:
        self.constraints, self.x, self.values = constraints, x, values
        self.jacobian = constraints.jacobian(x, values)
        self.slopes = abs(self.jacobian)
        if not is_query:
            constraints.note_sizes(x, self.slopes)
        self.terms = constraints.terms(x, values, self.slopes)
        self.is_finite = math.isfinite(sum(self.terms.tolist()))
        self.suits_dense_qp = constraints.is_dense_size and constraints.convex.is_polyhedral
        self._polyhedron = p = constraints.convex.polyhedron
        self.smooth = slice(len(x) + len(p.lower), None)
        self.lower, self.upper = constraints.all_limits
        self.rows = self._stacked() if p.has_rows else self.jacobian
        self._tangent: Region | None = None
        self._scaled: tuple[Array, tuple[Array, Array]] | None = None

    def _stacked(self) -> Matrix:
        """Return the linear rows, and below them the Jacobian."""
        linear, jacobian = self._polyhedron.rows, self.jacobian
        if self.constraints.is_dense_size:
            return np.concatenate((as_dense(linear), jacobian))
        return sp.vstack([sp.csr_array(linear), sp.csr_array(jacobian)], format="csr")

    @cached_property
    def is_redundant(self) -> Array:
        """Which smooth constraints have no gradient, or are active and implied by equalities.

        Their errors would otherwise pass for a direction of their own, and block the way along it.
        """
        p, constraints = self._polyhedron, self.constraints
        units = constraints.sizes * (p.lb < p.ub)
        is_redundant = self.slopes.dot(units) == 0
        if len(self.lower) == len(units) + 1:
            return is_redundant
        is_equality = (self.lower == self.upper)[len(units) :]
        count = np.count_nonzero(is_equality)
        if not (count and len(is_equality) <= _MOST_ENTRIES_FOR_RANK / len(units)):
            return is_redundant
        rows = unit_rows(as_dense(self.rows) * units, np.ones(len(units)))[0]
        rows[: len(p.lower)] *= _PRIORITY
        factor, pivots, reflectors = lapack.dgeqp3(rows[is_equality].T)[:3]
        angle = _DIFFERENCED_ANGLE if constraints.differences else _EXACT_ANGLE
        rank = np.count_nonzero(np.abs(factor.diagonal()) > angle)
        is_implied = np.zeros(len(rows), dtype=bool)
        is_implied[is_equality.nonzero()[0][pivots[rank:] - 1]] = True
        if count < len(rows) and 0 < rank < len(units):
            span = lapack.dorgqr(factor[:, :rank], reflectors[:rank])[0]
            is_within = np.abs(rows - rows @ span @ span.T).max(axis=1) <= angle
            is_implied |= is_within & ~is_equality & (self.sides[0] | self.sides[1])[len(units) :]
        return is_redundant | is_implied[len(p.lower) :]

    def row_values(self, x: Array, values: Array) -> Array:
        """Return all that has limits, for x in the convex set; its rounding is taken out."""
        p = self._polyhedron
        if not p.has_rows:
            return np.concatenate((x, values))
        return np.concatenate((x, np.minimum(np.maximum(p.products(x), p.lower), p.upper), values))

    def allows(self, values: Array) -> bool:
        """Whether these values, at a point near x, keep the feasibility guarantee."""
        excess = np.abs(values - self.constraints.clipped(values))
        return self.is_finite and np.count_nonzero(excess <= _GUARANTEE * self.terms) == len(excess)

    def is_near(self, x: Array) -> bool:
        """Whether the terms at x are of about the size that they have here."""
        if x is self.x:
            return True
        return not np.count_nonzero(self.slopes.dot(np.abs(x - self.x)) > _NEAR * self.terms)

    @cached_property
    def room(self) -> tuple[Array, Array]:
        """The limits on a move from x, whose own small violation is left to the restoration."""
        row_values = self.row_values(self.x, self.constraints.clipped(self.values))
        return self.lower - row_values, self.upper - row_values

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        return self.sides_at(self.x)

    def sides_at(self, x: Array) -> tuple[Array, Array]:
        """Return which lower limits and which upper ones the linearisation reaches at x."""
        row_values, sizes = (
            self.row_values(x, self.values + self.jacobian.dot(x - self.x)),
            np.abs(x),
        )
        near = _ON_LIMIT * np.concatenate((sizes, self._polyhedron.abs_rows.dot(sizes), self.terms))
        return row_values - self.lower <= near, self.upper - row_values <= near

    def region(self, x: Array, values: Array) -> Region:
        """Compile the convex set with rows that have these values at x."""
        constraints, kept = self.constraints, (~self.is_redundant).nonzero()[0]
        if not len(kept):
            return constraints.convex
        rows = self.jacobian[kept]
        products = rows @ x
        lower, upper = ((side - values)[kept] for side in (constraints.lower, constraints.upper))
        return constraints.intersect([Linear(rows, products + lower, products + upper)])

    @property
    def tangent_region(self) -> Region:
        """The linearised set, which holds x."""
        self._tangent = self._tangent or self.region(self.x, self.constraints.clipped(self.values))
        return self._tangent

    def inherit(self, old: "Linearisation") -> None:
        """Keep the compiled set and its warm starts, if the constraints have proved linear."""
        if old._tangent is not None and are_equal(self.jacobian, old.jacobian):
            errors = np.abs(self.values - old.values - old.jacobian @ (self.x - old.x))
            self._tangent = old._tangent if (errors <= _SAME * self.terms).all() else None

    def dense_qp(
        self, hessian: Array, gradient: Array, scale: Array, lower: Array, upper: Array, size: float
    ) -> QPSolution | None:
        """Minimise a quadratic in ``p = scale * d``, with ``lower <= [d, rows @ d] <= upper``.

        Return d, and multipliers in the constraints' own units. `size` is about the length of p.
        """
        units = np.concatenate((scale, np.ones(len(lower) - len(scale))))
        lower, upper, rows = lower * units, upper * units, as_dense(self.rows) / scale
        if np.count_nonzero(self.is_redundant):
            lower[self.smooth][self.is_redundant] = -np.inf
            upper[self.smooth][self.is_redundant] = np.inf
        found = solve_dense_qp(hessian, gradient, rows, lower, upper, None, size)
        return found and QPSolution(found.x / scale, found.multipliers * units, found.nit)

    def unit_rows(self, scale: Array) -> tuple[Array, Array]:
        if self._scaled is None or self._scaled[0] is not scale:
            self._scaled = scale, unit_rows(as_dense(self.rows), scale)
        return self._scaled[1]

    def unit_normals(self, scale: Array, chosen: Array) -> Array:
        """Return dense rows of length 1 in scaled variables, for the chosen bounds and rows."""
        n = len(scale)
        rows = unit_rows(self.rows[chosen[n:].nonzero()[0]], scale)[0]
        return np.concatenate((np.eye(n)[chosen[:n]], as_dense(rows)))


def unit_rows(rows: Matrix, scale: Array) -> tuple[Matrix, Array]:
    """Return ``rows / scale`` with each row brought to length 1, and the weights that did it."""
    if isinstance(rows, np.ndarray):
        rows = rows / scale
        lengths = np.sqrt(np.vecdot(rows, rows))
    else:
        rows = rows @ sp.diags_array(1 / scale)
        lengths = np.sqrt((rows * rows).sum(axis=1))
    weights = 1 / (lengths + (lengths == 0))
    return weighted_rows(rows, weights), weights
