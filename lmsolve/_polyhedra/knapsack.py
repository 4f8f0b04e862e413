"""A box cut by one row, ``lower <= a @ x <= upper``, as conditional gradients need it."""

import numpy as np

from lmsolve._types import Array


class Knapsack:
    def __init__(self, a: Array, lower: float, upper: float, lb: Array, ub: Array) -> None:
        self._a, self._lower, self._upper, self._lb, self._ub = a, lower, upper, lb, ub
        # The corners at which the row is least and greatest, within the bounds that it implies.
        least, greatest = np.where(a > 0, lb, ub), np.where(a > 0, ub, lb)
        if np.isfinite(least).all():
            greatest = np.where(np.isfinite(greatest), greatest, least + (upper - a @ least) / a)
        elif np.isfinite(greatest).all():
            least = np.where(np.isfinite(least), least, greatest + (lower - a @ greatest) / a)
        self._corners = least, greatest

    def minimize_linear(self, c: Array) -> Array | None:
        """Fill the knapsack by price; return None if the box is too open for that."""
        a, (least, greatest) = self._a, self._corners
        if not (np.isfinite(least).all() and np.isfinite(greatest).all()):
            return None
        prices = c / a
        order = np.argsort(prices)
        gains, floor = (a * (greatest - least))[order], a @ least
        wanted = min(max(gains[prices[order] < 0].sum(), self._lower - floor), self._upper - floor)
        reached = np.cumsum(gains)
        k = min(int(np.searchsorted(reached, wanted)), len(c) - 1)
        x = least.copy()
        x[order[:k]] = greatest[order[:k]]
        x[order[k]] += (wanted - (reached[k - 1] if k else 0.0)) / a[order[k]]
        return np.clip(x, self._lb, self._ub)

    def rough_projection(self, v: Array) -> Array | None:
        """Clip v, and shrink it toward a corner until the row holds; None if there is no corner."""
        a, x = self._a, np.clip(v, self._lb, self._ub)
        product = a @ x
        if self._lower <= product <= self._upper:
            return x
        target = min(max(product, self._lower), self._upper)
        corner = self._corners[int(product < target)]
        if not np.isfinite(corner).all() or a @ corner == product:
            return None
        # Start from the nearer end, or the sum cancels.
        near, far = (x, corner) if abs(target - product) < abs(target - a @ corner) else (corner, x)
        return near + (target - a @ near) / (a @ far - a @ near) * (far - near)
