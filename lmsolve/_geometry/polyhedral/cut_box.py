"""A box cut by rows that share no variable, such as one simplex or many, projected in one call."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lmsolve._shapes.simplex import onto_simplex
from lmsolve._types import Array, inner

_AT_LIMIT = 1e-13  # Relative to a row's terms.


class CutBoxes:
    """``lb <= x <= ub``, and for each row ``lower <= sum(a * x[column]) <= upper``.

    `row`, `column` and `a` list the nonzero entries, row by row.
    """

    def __init__(
        self, row: Array, column: Array, a: Array, lower: Array, upper: Array, lb: Array, ub: Array
    ) -> None:
        self._row, self._count, self.lb, self.ub = row, len(lower), lb, ub
        is_run = column[-1] - column[0] == len(column) - 1 and (np.diff(column) == 1).all()
        self._column = slice(column[0], column[-1] + 1) if is_run else column
        # A power of two scales without rounding, and keeps the sums of squares in range.
        largest = np.maximum.reduceat(np.abs(a), row.searchsorted(np.arange(self._count)))
        self.units = np.ldexp(1.0, np.frexp(largest)[1] - 1)
        self._a = a / self._spread(self.units, row)
        self._lower, self._upper = lower / self.units, upper / self.units

    def _sums(self, a: Array, v: Array, row: Array) -> Array:
        return np.array([inner(a, v)]) if self._count == 1 else np.bincount(row, a * v, self._count)

    def _spread(self, values: Array, row: Array) -> Array:
        return values if self._count == 1 else values[row]

    @cached_property
    def _are_like_simplices(self) -> bool:
        a, lengths = self._a, np.bincount(self._row)
        if a[0] < 0 or np.count_nonzero(self.lb[self._column]) or np.count_nonzero(a != a[0]):
            return False
        is_uncapped = a[0] * self.ub[self._column].min() >= self._upper.max()
        return bool(is_uncapped and (lengths == lengths[0]).all())

    def is_empty(self) -> bool:
        a, lb, ub = self._a, self.lb[self._column], self.ub[self._column]
        for corner, excess in (
            (np.where(a > 0, lb, ub), lambda sums: sums - self._upper),
            (np.where(a > 0, ub, lb), lambda sums: self._lower - sums),
        ):
            if np.isinf(corner).all():
                continue
            sizes = self._sums(np.abs(a), np.abs(corner), self._row)
            with np.errstate(invalid="ignore"):
                if (excess(self._sums(a, corner, self._row)) > _AT_LIMIT * sizes).any():
                    return True
        return False

    def project(self, point: Array) -> tuple[Array, Array]:
        """Return the nearest point, ``clip(point - t * a / units)``, and each row's t."""
        nearest = np.minimum(np.maximum(point, self.lb), self.ub)
        v, x, row, a = point[self._column], nearest[self._column], self._row, self._a
        products, t = self._sums(a, x, row), np.zeros(self._count)
        target = np.minimum(np.maximum(products, self._lower), self._upper)
        is_cut = (products != target) | (self._lower == self._upper)
        if not np.count_nonzero(products != target):
            return nearest, t
        if self._are_like_simplices and target.min() > 0:
            table, each = v.reshape(self._count, -1), np.arange(self._count)
            cut = onto_simplex(table, target / a[0])
            top = cut.argmax(axis=1)
            nearest[self._column] = np.where(is_cut[:, None], cut, x.reshape(cut.shape)).ravel()
            return nearest, (table[each, top] - cut[each, top]) / a[0] * is_cut
        # Bitran and Hax's variable fixing: solve without the bounds, and those variables that
        # overshoot on the heavier side are on their bounds in the answer too.
        free, lb, ub = np.arange(len(v)), self.lb[self._column], self.ub[self._column]
        left = slice(None) if is_cut.all() else is_cut[row].nonzero()[0]
        while len(free := free[left]):
            v, a, lb, ub, row = v[left], a[left], lb[left], ub[left], row[left]
            squares = self._sums(a, a, row)
            is_live, squares = squares > 0, squares + (squares == 0)
            t = np.where(is_live, (self._sums(a, v, row) - target) / squares, t)
            on_plane = v - self._spread(t, row) * a
            # A far v cancels above.
            on_plane -= self._spread((self._sums(a, on_plane, row) - target) / squares, row) * a
            x[free] = clipped = np.minimum(np.maximum(on_plane, lb), ub)
            overshoot = clipped - on_plane
            heavier = np.sign(self._sums(a, overshoot, row))
            is_fixed = self._spread(heavier, row) * a * overshoot > 0
            target = target - self._sums(a, clipped * is_fixed, row)
            left = (~is_fixed & self._spread(heavier != 0, row)).nonzero()[0]
            if len(left) == len(free):
                break
        nearest[self._column] = x
        return nearest, t

    def _room(self, x: Array) -> tuple[Array, Array, Array]:
        """Return each row's room below and above, and the rounding of its sum."""
        v = x[self._column]
        products = self._sums(self._a, v, self._row)
        rounding = _AT_LIMIT * self._sums(np.abs(self._a), np.abs(v), self._row)
        return products - self._lower, self._upper - products, rounding

    def is_cut(self, x: Array) -> bool:
        """Whether x is beyond an inequality."""
        if (is_equality := self._lower == self._upper).all():
            return False
        below, above, rounding = self._room(x)
        return bool(((np.minimum(below, above) < -rounding) & ~is_equality).any())

    def is_held(self, x: Array, t: Array) -> Array:
        """Return which rows are at the limit that the multipliers t press on."""
        if (is_equality := self._lower == self._upper).all():
            return is_equality
        below, above, rounding = self._room(x)
        return is_equality | ((t > 0) & (above <= rounding)) | ((t < 0) & (below <= rounding))

    def tangent(self, is_free: Array, is_held: Array) -> Callable[[Array], Array]:
        """Return the projection on the moves of the free variables that keep the held rows."""
        a, row = self._a * is_free[self._column], self._row
        squares = self._sums(a, a, row)
        weights = is_held / (squares + (squares == 0))

        def project(v: Array) -> Array:
            v = v * is_free
            v[self._column] -= self._spread(weights * self._sums(a, v[self._column], row), row) * a
            return v

        return project
