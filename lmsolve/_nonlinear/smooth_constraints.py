"""A convex set and the smooth constraints on it, as limits on one vector of values."""

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.polyhedron import compact
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense
from lmsolve._nonlinear.constraint_function import ConstraintFunction
from lmsolve._sets.base import ConvexSet
from lmsolve._tolerances import DENSE_VARIABLES, FEW_VARIABLES
from lmsolve._types import TINY, Array, Matrix, sizes_or_one

_MANY_ROWS, _MOST_DENSE_FACTOR = 20, 1000
# A relative tolerance cannot be met where all the terms vanish, as in x * y = 0.
_LEAST_TERMS = 1e-4
_FLAT = 1e-2  # Of those least terms.


class Constraints:
    """``lower <= values(x) <= upper``, for x in `convex`.

    `intersect` compiles the convex set together with some more sets. The functions are first
    called at x, which is in the convex set.
    """

    def __init__(
        self,
        functions: list[ConstraintFunction],
        convex: Region,
        intersect: Callable[[list[ConvexSet]], Region],
        x: Array,
    ) -> None:
        self.functions, self.convex, self.intersect = functions, convex, intersect
        values = [function.start(x) for function in functions]
        self.first_values = np.concatenate(values)
        ends = list(accumulate(map(len, values)))
        self._spans = list(map(slice, [0, *ends], ends))
        self.lower = np.concatenate([function.lower for function in functions])
        self.upper = np.concatenate([function.upper for function in functions])
        p = convex.polyhedron
        self.all_limits = (  # Of the variables, the linear rows and the smooth constraints.
            np.concatenate((p.lb, p.lower, self.lower)),
            np.concatenate((p.ub, p.upper, self.upper)),
        )
        self.is_equality = self.lower == self.upper
        self.half_widths = 0.5 * (self.upper - self.lower)
        self.has_inequalities = np.count_nonzero(self.half_widths) > 0
        self.differences = [each.differences for each in functions if each.differences]
        # An interior-point method suits these, and its sparse factors.
        is_tall = len(x) > FEW_VARIABLES and len(self.lower) >= _MANY_ROWS
        self.are_many = convex.is_polyhedral and (is_tall or len(x) > _MOST_DENSE_FACTOR)
        # It also finds a first point on many equalities, where Newton's steps may not. From a start
        # on bounds it goes first, since those steps would stay on them.
        self.is_hard_to_start = (
            convex.is_polyhedral
            and 2 * np.count_nonzero(self.is_equality) >= _MANY_ROWS
            and self.violation(self.first_values) > 0
        )
        self.is_cornered = self.is_hard_to_start and bool(((x == p.lb) != (x == p.ub)).any())
        self.is_dense_size = len(x) <= DENSE_VARIABLES and not self.are_many
        self._peak_sizes, self._least_terms = np.abs(x), np.full(len(self.lower), TINY)
        # The greatest size that each variable has had, or 1 if it has had none.
        self.sizes = sizes_or_one(self._peak_sizes)

    def values(self, x: Array) -> Array:
        if len(self.functions) == 1:
            return self.functions[0](x)
        return np.concatenate([function(x) for function in self.functions])

    def jacobian(self, x: Array, values: Array) -> Matrix:
        """Return an array, or a CSR array if it is large and sparse."""
        blocks = [
            function.jacobian(x, values[span])
            for function, span in zip(self.functions, self._spans, strict=True)
        ]
        if self.is_dense_size:
            return (
                np.concatenate(list(map(as_dense, blocks))) if blocks[1:] else as_dense(blocks[0])
            )
        return _stacked(blocks) if self.are_many else compact(_stacked(blocks))

    def sparse_jacobian(self, x: Array, values: Array | None) -> sp.csr_array:
        """Without the values it is a probe for the curvature, whose pattern needs no check."""
        pairs = zip(self.functions, self._spans, strict=True)
        return _stacked([f.jacobian(x, None if values is None else values[at]) for f, at in pairs])

    def given_hessian(self, x: Array, multipliers: Array) -> tuple[Matrix | None, Array]:
        """Return the sum of the user's `hess`, and the multipliers of the rows that have none."""
        total, left = None, multipliers.copy()
        for function, span in zip(self.functions, self._spans, strict=True):
            if (hessian := function.hessian(x, multipliers[span])) is not None:
                total, left[span] = hessian if total is None else total + hessian, 0.0
        return total, left

    def extend_patterns(self) -> bool:
        return any(each.sparsity.verify_and_extend() for each in self.functions if each.sparsity)

    def use_sizes(self, sizes: Array) -> None:
        """Keep the differences' steps from shrinking with variables that pass near zero."""
        for differences in self.differences:
            differences.least_sizes = np.maximum(differences.least_sizes, sizes)

    def use_central_differences(self) -> None:
        """Where a gradient vanishes on the set, the error of a forward quotient does not."""
        for differences in self.differences:
            differences.is_central = True

    def owner(self, row: int) -> ConvexSet:
        """Return the declaration that a row comes from."""
        return self.functions[sum(span.stop <= row for span in self._spans)].declared

    def clipped(self, values: Array) -> Array:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def violation(self, values: Array) -> float:
        worst = float(np.abs(values - self.clipped(values)).max(initial=0.0))
        return worst if worst == worst else math.inf

    def is_flat(self, slopes: Matrix) -> Array:
        """Return which constraints have lost nearly all the slope that they had."""
        return slopes.dot(self.sizes) <= _FLAT * self._least_terms

    def note_sizes(self, x: Array, slopes: Matrix) -> None:
        """Remember how large the variables and the terms have been, given the absolute slopes."""
        magnitudes = np.abs(x)
        if np.count_nonzero(magnitudes > self._peak_sizes):
            self._peak_sizes = np.maximum(self._peak_sizes, magnitudes)
            self.sizes = sizes_or_one(self._peak_sizes)
        self._least_terms = self._floor(slopes)

    def _floor(self, slopes: Matrix) -> Array:
        # It falls with the constraint's own units, and does not rise with a far start.
        return np.fmax(self._least_terms, _LEAST_TERMS * np.minimum(slopes.dot(self.sizes), 1.0))

    def terms(self, x: Array, values: Array, slopes: Matrix) -> Array:
        """Return the size of each constraint's terms, given the absolute values of its slopes."""
        return slopes.dot(np.abs(x)) + np.abs(self.clipped(values)) + self._floor(slopes)


def _stacked(blocks: list[Matrix]) -> sp.csr_array:
    blocks = [each if isinstance(each, sp.csr_array) else sp.csr_array(each) for each in blocks]
    return sp.vstack(blocks, format="csr") if blocks[1:] else blocks[0]


def distances(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far each row is from its nearer limit, on either side, or 0 if it has none.

    That sizes a row whose slopes happen to vanish, as a square's do at zero.
    """
    nearer = np.minimum(np.abs(values - lower), np.abs(values - upper))
    return np.where(nearer < np.inf, nearer, 0.0)
