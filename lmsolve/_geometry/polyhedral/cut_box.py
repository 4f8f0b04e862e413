"""A box cut by one row: ``lb <= x <= ub`` and ``lower <= a @ x <= upper``, with no zero in a."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from lmsolve._errors import InfeasibleError
from lmsolve._types import Array

_SWEEPS = 12  # Variable fixing is quadratic at worst, so after this much work a sort takes over.


class CutBox:
    def __init__(self, a: Array, lower: float, upper: float, lb: Array, ub: Array) -> None:
        # A power of two scales without rounding, and keeps a @ a in range.
        unit = np.ldexp(1.0, np.frexp(np.abs(a).max())[1] - 1)
        self.a, self.lower, self.upper = a / unit, lower / unit, upper / unit
        self.lb, self.ub = lb, ub
        # The corners of the box at which the row is least and greatest.
        self._least, self._greatest = np.where(a > 0, lb, ub), np.where(a > 0, ub, lb)

    @cached_property
    def _is_simplex(self) -> bool:
        a = self.a
        if a[0] < 0 or np.count_nonzero(self.lb) or np.count_nonzero(a != a[0]):
            return False
        return bool(a[0] * self.ub.min() >= self.upper)

    def is_empty(self) -> bool:
        least, greatest = self.a * self._least, self.a * self._greatest
        return bool(
            least.sum() - self.upper > 1e-13 * np.abs(least).sum()
            or self.lower - greatest.sum() > 1e-13 * np.abs(greatest).sum()
        )

    def require_points(self) -> None:
        if self.is_empty():
            raise InfeasibleError(
                "The set is empty: a sum or linear row cannot reach its limit within the bounds."
            )

    def project(self, v: Array) -> tuple[Array, float]:
        """Return the nearest point, ``clip(v - t * a)``, and t."""
        x = np.minimum(np.maximum(v, self.lb), self.ub)
        product = self.a @ x
        if self.lower <= product <= self.upper:
            return x, 0.0
        target = self.upper if product > self.upper else self.lower
        if self._is_simplex and target > 0:
            x = onto_simplex(v, target / self.a[0])
            top = x.argmax()
            return x, float((v[top] - x[top]) / self.a[0])
        # Bitran and Hax's variable fixing: solve without the bounds, and those variables that
        # overshoot on the heavier side are on their bounds in the answer too.
        free, a, lb, ub = np.arange(len(v)), self.a, self.lb, self.ub
        budget = _SWEEPS * len(v) + 1000
        while True:
            budget -= len(free)
            squared_norm = a @ a
            t = (a @ v - target) / squared_norm
            on_plane = v - t * a
            on_plane -= (a @ on_plane - target) / squared_norm * a  # A far v cancels above.
            clipped = np.minimum(np.maximum(on_plane, lb), ub)
            overshoot = a * (clipped - on_plane)
            x[free] = clipped
            total = overshoot.sum()
            left = (overshoot <= 0 if total > 0 else overshoot >= 0).nonzero()[0]
            if total == 0 or len(left) in (0, len(free)):
                return x, float(t)
            if budget < 0:
                clipped, left = _by_bisection(v, a, lb, ub, target)
                x[free], budget = clipped, budget + _SWEEPS * len(x)
                if len(left) == 0:
                    return x, float(t)
            clipped[left] = 0.0
            target -= a @ clipped
            free, v, a, lb, ub = free[left], v[left], a[left], lb[left], ub[left]

    def minimize_linear(self, c: Array) -> Array | None:
        """Solve the continuous knapsack problem; return None if the box is too open for that."""
        least, greatest = self._finite_corners()
        if not (np.isfinite(least).all() and np.isfinite(greatest).all()):
            return None
        prices = c / self.a
        order = np.argsort(prices)
        gains = (self.a * (greatest - least))[order]
        floor = self.a @ least
        wanted = min(max(gains[prices[order] < 0].sum(), self.lower - floor), self.upper - floor)
        reached = np.cumsum(gains)
        k = min(int(np.searchsorted(reached, wanted)), len(c) - 1)
        x = least.copy()
        x[order[:k]] = greatest[order[:k]]
        x[order[k]] += (wanted - (reached[k - 1] if k else 0.0)) / self.a[order[k]]
        return np.clip(x, self.lb, self.ub)

    def rough_projection(self, v: Array) -> Array:
        """Clip v, and shrink it toward a corner of the box until the row holds."""
        x = np.clip(v, self.lb, self.ub)
        product = self.a @ x
        if self.lower <= product <= self.upper:
            return x
        target = min(max(product, self.lower), self.upper)
        corner = self._finite_corners()[int(product < target)]
        if not np.isfinite(corner).all() or self.a @ corner == product:
            return self.project(v)[0]
        # Start from the nearer end, or the sum cancels.
        near, far = (
            (x, corner) if abs(target - product) < abs(target - self.a @ corner) else (corner, x)
        )
        return near + (target - self.a @ near) / (self.a @ far - self.a @ near) * (far - near)

    def _finite_corners(self) -> tuple[Array, Array]:
        """Return the extreme corners, with infinite bounds replaced by those the row implies."""
        least, greatest = self._least, self._greatest
        if np.isfinite(least).all():
            implied = least + (self.upper - self.a @ least) / self.a
            return least, np.where(np.isfinite(greatest), greatest, implied)
        if np.isfinite(greatest).all():
            implied = greatest + (self.lower - self.a @ greatest) / self.a
            return np.where(np.isfinite(least), least, implied), greatest
        return least, greatest


def _by_bisection(v: Array, a: Array, lb: Array, ub: Array, target: float) -> tuple[Array, Array]:
    """Return a point with the same bounds active as the projection, and the other variables."""
    kinks = np.concatenate([(v - lb) / a, (v - ub) / a])
    kinks = np.unique(kinks[np.isfinite(kinks)])
    far = 1 + 2 * np.abs(kinks).max()
    kinks = np.concatenate([[-far], kinks, [far]])
    k = bisect_left(kinks, -target, 1, len(kinks) - 1, key=lambda t: -a @ (v - t * a).clip(lb, ub))
    x = (v - 0.5 * (kinks[k - 1] + kinks[k]) * a).clip(lb, ub)
    return x, np.flatnonzero((lb < x) & (x < ub))


def onto_simplex(v: Array, total: float) -> Array:
    """Return the nearest x with ``x >= 0`` and ``sum(x) == total``, for a positive total."""
    shifted = v - v.max()  # Exact for the entries that stay positive, however far v is.
    floor = max(-total, (shifted.sum() - total) / len(v))  # The threshold is at least this.
    top = np.sort(shifted.compress(shifted >= floor * (1 + 1e-9)))[::-1]
    count = ((top.cumsum() - total) / np.arange(1, len(top) + 1)).argmax() + 1
    shifted -= (top[:count].sum() - total) / count
    return np.maximum(shifted, 0.0, out=shifted)
