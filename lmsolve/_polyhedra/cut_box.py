"""A box cut by rows that share no variable, such as one simplex or many, projected in one call."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lmsolve._shapes.simplex import onto_simplex
from lmsolve._types import Array, inner

_NEWTON_STEPS = 6
_AT_LIMIT = 1e-13  # Relative to a row's terms.


class CutBoxes:
    """``lb <= x <= ub``, and for each row ``lower <= sum(a * x[column]) <= upper``.

    `row`, `column` and `a` list the nonzero entries, row by row.
    """

    def __init__(
        self, row: Array, column: Array, a: Array, lower: Array, upper: Array, lb: Array, ub: Array
    ) -> None:
        self._row, self._count, self.lb, self.ub = row, len(lower), lb, ub
        self._starts = row.searchsorted(np.arange(self._count))
        is_run = column[-1] - column[0] == len(column) - 1 and (np.diff(column) == 1).all()
        self._column = slice(column[0], column[-1] + 1) if is_run else column
        # A power of two scales without rounding, and keeps the sums of squares in range.
        self.units = np.ldexp(1.0, np.frexp(np.maximum.reduceat(np.abs(a), self._starts))[1] - 1)
        self._a = a / self._spread(self.units, row)
        self._lower, self._upper = lower / self.units, upper / self.units

    def _sums(self, a: Array, v: Array, row: Array) -> Array:
        if self._count == 1:
            return np.array([inner(a, v)])
        if len(row) == len(self._row):
            return np.add.reduceat(a * v, self._starts)
        return np.bincount(row, a * v, self._count)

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

    def project_near(self, point: Array) -> Array:
        """Project a point that needs only a small shift, for which Newton's method is quicker."""
        x, row, a = np.minimum(np.maximum(point, self.lb), self.ub), self._row, self._a
        v, lb, ub = point[self._column], self.lb[self._column], self.ub[self._column]
        products, t = self._sums(a, near := x[self._column], row), np.zeros(self._count)
        target, face = np.clip(products, self._lower, self._upper), b""
        rounding = _AT_LIMIT * self._sums(np.abs(a), np.abs(near), row)
        for _ in range(_NEWTON_STEPS):
            is_free = (lb < near) & (near < ub)
            squares = self._sums(self._squares, is_free, row)
            if not squares[products != target].all():
                break
            last, face = face, is_free.tobytes()
            if face == last and (np.abs(products - target) <= rounding).all():
                x[self._column] = near
                return x
            t += (products - target) / (squares + (squares == 0))
            near = np.minimum(np.maximum(v - self._spread(t, row) * a, lb), ub)
            products = self._sums(a, near, row)
        return self.project(point)[0]

    @cached_property
    def _squares(self) -> Array:
        return self._a * self._a

    def face(
        self, x: Array, slope: Array, is_low: Array, is_high: Array
    ) -> Callable[[Array], Array]:
        """Return the projection on the moves that keep the sides that the slope presses on."""
        row, column, is_free = self._row, self._column, ~(is_low | is_high)
        a = self._a * is_free[column]
        squares = self._sums(a, a, row)
        t = -self._sums(a, slope[column], row) / (squares + (squares == 0))
        if not squares.all():  # At a vertex, only a projection can tell the multiplier.
            t = np.where(squares > 0, t, self.project(x - slope)[1])
        is_held = self._lower == self._upper
        if not is_held.all():
            below, above, rounding = self._room(x)
            is_held = is_held | ((t > 0) & (above <= rounding)) | ((t < 0) & (below <= rounding))
        reduced = slope.copy()
        reduced[column] += self._spread(t * is_held, row) * self._a
        is_free = ~((is_low & (reduced >= 0)) | (is_high & (reduced <= 0)))
        a = self._a * is_free[column]
        squares = self._sums(a, a, row)
        weights = is_held / (squares + (squares == 0))

        def along(v: Array) -> Array:
            v = v * is_free
            v[column] -= self._spread(weights * self._sums(a, v[column], row), row) * a
            return v

        return along
