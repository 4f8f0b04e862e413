"""The constraints to first order around one point, and the programs on that convex set."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from lmsolve._geometry.region import Region
from lmsolve._linalg.dense_qp import QPSolution, solve_dense_qp
from lmsolve._linalg.matrices import as_dense
from lmsolve._nonlinear.constraints import Constraints
from lmsolve._sets.polyhedral import Linear
from lmsolve._types import Array, Matrix

# Gradients at a smaller angle than this are taken to be dependent.
_EXACT_ANGLE, _DIFFERENCED_ANGLE = 1e-11, 1e-6
_MOST_ENTRIES_FOR_RANK = 1_000_000
_ON_LIMIT, _NEAR = 1e-9, 1e-2  # Of a row's terms.
_QP_TOLERANCE = 1e-12


class Linearisation:
    """Its vectors have an entry for each variable, each linear row, and each smooth constraint."""

    def __init__(self, constraints: Constraints, x: Array, values: Array) -> None:
        self.constraints, self.x, self.values = constraints, x, values
        self.jacobian = constraints.jacobian(x, values)
        self.terms = constraints.terms(x, values, self.jacobian)
        self.is_finite = math.isfinite(self.terms.sum())
        self.suits_dense_qp = constraints.is_small and constraints.convex.is_polyhedral
        self._polyhedron = p = constraints.convex.polyhedron
        self.smooth = slice(len(x) + len(p.lower), None)
        self.lower = np.concatenate((p.lb, p.lower, constraints.lower))
        self.upper = np.concatenate((p.ub, p.upper, constraints.upper))

    @cached_property
    def rows(self) -> Matrix:
        """The linear rows, and below them the Jacobian."""
        linear, jacobian = self._polyhedron.rows, self.jacobian
        if not self._polyhedron.has_rows:
            return jacobian
        if self.constraints.is_small:
            return np.concatenate((as_dense(linear), jacobian))
        return sp.vstack([sp.csr_array(linear), sp.csr_array(jacobian)], format="csr")

    @cached_property
    def is_redundant(self) -> Array:
        """Which smooth constraints have no gradient, or are equalities that others imply.

        Their errors would otherwise pass for a direction of their own, and block the way along it.
        """
        p, constraints = self._polyhedron, self.constraints
        units = constraints.sizes(self.x) * (p.lb < p.ub)
        is_redundant = abs(self.jacobian) @ units == 0
        smooth = (constraints.is_equality & ~is_redundant).nonzero()[0]
        linear = p.is_equality.nonzero()[0]
        count = len(linear) + len(smooth)
        if not (len(smooth) and count > 1 and count * len(units) <= _MOST_ENTRIES_FOR_RANK):
            return is_redundant
        rows = as_dense(self.rows[np.concatenate((linear, len(p.lower) + smooth))]) * units
        rows /= np.sqrt(np.vecdot(rows, rows) + 1e-300)[:, None]
        rows[: len(linear)] *= 1e3  # The linear rows cannot be left out, so they are chosen first.
        factor, pivots = lapack.dgeqp3(rows.T)[:2]
        angle = _DIFFERENCED_ANGLE if constraints.differences else _EXACT_ANGLE
        implied = pivots[np.count_nonzero(np.abs(factor.diagonal()) > angle) :] - 1 - len(linear)
        is_redundant[smooth[implied[implied >= 0]]] = True
        return is_redundant

    def levels(self, x: Array, values: Array) -> Array:
        """Return all that has limits, for x in the convex set; its rounding is taken out."""
        p = self._polyhedron
        if not p.has_rows:
            return np.concatenate((x, values))
        return np.concatenate((x, np.minimum(np.maximum(p.products(x), p.lower), p.upper), values))

    def is_near(self, x: Array) -> bool:
        """Whether the terms at x are of about the size that they have here."""
        if x is self.x:
            return True
        return bool((abs(self.jacobian) @ np.abs(x - self.x) <= _NEAR * self.terms).all())

    def predicted(self, x: Array) -> Array:
        return self.values + self.jacobian @ (x - self.x)

    def active_sides(self, x: Array, values: Array) -> tuple[Array, Array]:
        """Return which lower limits and which upper ones are reached."""
        levels, p = self.levels(x, values), self._polyhedron
        near = _ON_LIMIT * np.concatenate((np.abs(x), p.abs_rows @ np.abs(x), self.terms))
        return levels - self.lower <= near, self.upper - levels <= near

    def region(self, x: Array, values: Array) -> Region:
        """Compile the convex set with rows that have these values at x."""
        constraints, kept = self.constraints, (~self.is_redundant).nonzero()[0]
        if not len(kept):
            return constraints.convex
        rows = self.jacobian[kept]
        products = rows @ x
        lower, upper = ((side - values)[kept] for side in (constraints.lower, constraints.upper))
        return constraints.intersect([Linear(rows, products + lower, products + upper)])

    @cached_property
    def tangent_region(self) -> Region:
        """The linearised set. It holds x, whose own small violation is left to the restoration."""
        return self.region(self.x, self.constraints.clipped(self.values))

    def dense_qp(
        self, hessian: Array, gradient: Array, scale: Array, lower: Array, upper: Array, size: float
    ) -> QPSolution | None:
        """Minimise a quadratic in ``p = scale * d``, with ``lower <= [d, rows @ d] <= upper``.

        Return d, and multipliers in the constraints' own units. `size` is about the length of p.
        """
        rows, weights = self.unit_rows(scale)
        units = np.concatenate((scale, weights)) / size
        lower, upper = lower * units, upper * units
        if np.count_nonzero(self.is_redundant):
            lower[self.smooth][self.is_redundant] = -np.inf
            upper[self.smooth][self.is_redundant] = np.inf
        found = solve_dense_qp(hessian, gradient / size, rows, lower, upper, None, _QP_TOLERANCE)
        if found is None:
            return None
        return QPSolution(found.x * size / scale, found.multipliers * units * size**2, found.nit)

    def unit_rows(self, scale: Array) -> tuple[Array, Array]:
        """Return the dense rows in scaled variables with length 1, and the weights that did it."""
        rows = as_dense(self.rows) / scale
        lengths = np.sqrt(np.vecdot(rows, rows))
        weights = 1 / (lengths + (lengths == 0))
        return rows * weights[:, None], weights
