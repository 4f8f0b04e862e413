"""Anderson's acceleration of a fixed-point iteration, with a safeguard."""

import numpy as np
from scipy.linalg import lapack

from lmsolve._types import Array, inner

_MEMORY = 10
_SETBACK = 4.0  # An extrapolation has failed if the squared move grows by this factor.
_RIDGE = 1e-10


class Anderson:
    """For a map that is averaged in the norm of `weights`, so that plain moves never lengthen."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._image_changes = np.empty((_MEMORY, len(weights)))
        self._move_changes = np.empty((_MEMORY, len(weights)))
        self._gram = np.empty((_MEMORY, _MEMORY))
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None

    def advance(self, v: Array, move: Array) -> Array:
        """Return the next iterate, where the plain one is ``v + move``."""
        mapped, move = v + move, move * self._weights
        size = inner(move, move)
        last, self._last = self._last, (mapped, move, size)
        if last is None:
            return mapped
        if self._count and not size <= _SETBACK * last[2]:
            self._count, self._last = 0, None
            return last[0]
        slot, self._count = self._count % _MEMORY, self._count + 1
        np.subtract(mapped, last[0], out=self._image_changes[slot])
        np.subtract(move, last[1], out=self._move_changes[slot])
        changes = self._move_changes[: self._count]
        k = len(changes)
        self._gram[slot, :k] = self._gram[:k, slot] = changes @ changes[slot]
        gram = self._gram[:k, :k].copy()
        gram.ravel()[:: k + 1] += _RIDGE * (gram.diagonal() + size)
        _, mixture, failed = lapack.dposv(gram, changes @ move)
        return mapped if failed else mapped - mixture @ self._image_changes[:k]
