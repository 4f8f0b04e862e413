"""Bounds on a few variables."""

from operator import lt

import numpy as np

from lmsolve._types import Array


class SmallBox:
    def __init__(self, lb: Array, ub: Array) -> None:
        self.lb, self.ub = lb, ub
        self._lows, self._highs = lb.tolist(), ub.tolist()
        self.is_whole_space = max(self._lows) == -np.inf and min(self._highs) == np.inf
        self.has_interior = all(map(lt, self._lows, self._highs))

    def surrounds(self, x: Array) -> bool:
        """Whether x is strictly inside. On short vectors, lists are far quicker than NumPy."""
        if self.is_whole_space:
            return True
        entries = x.tolist()
        return all(map(lt, self._lows, entries)) and all(map(lt, entries, self._highs))

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lb), self.ub)

    def holds(self, x: Array, gradient: Array) -> Array | None:
        """Return which variables the gradient presses against a bound, or None if none."""
        if self.surrounds(x):
            return None
        is_held = x == np.where(gradient > 0, self.lb, self.ub)
        return is_held if np.count_nonzero(is_held) else None
