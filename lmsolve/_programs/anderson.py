"""Anderson's acceleration of a fixed-point iteration, with a safeguard."""

import numpy as np
from scipy.linalg import lapack

from lmsolve._types import Array

_MEMORY = 10


class Anderson:
    """For a map that is averaged in the norm of `weights`, so that plain moves never lengthen."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._image_changes = np.empty((_MEMORY, len(weights)))
        self._move_changes = np.empty((_MEMORY, len(weights)))
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None

    def advance(self, v: Array, move: Array) -> Array:
        """Return the next iterate, where the plain one is ``v + move``."""
        image, move = v + move, move * self._weights
        size = float(move @ move)
        last, self._last = self._last, (image, move, size)
        if last is None:
            return image
        if self._count and not size <= 2 * last[2]:  # The extrapolation failed: go back.
            self._count, self._last = 0, None
            return last[0]
        slot = self._count % _MEMORY
        self._image_changes[slot], self._move_changes[slot] = image - last[0], move - last[1]
        self._count += 1
        changes = self._move_changes[: self._count]
        gram = changes @ changes.T
        gram.ravel()[:: len(gram) + 1] += 1e-10 * (gram.diagonal() + size)
        _, mixture, failed = lapack.dposv(gram, changes @ move)
        return image if failed else image - mixture @ self._image_changes[: self._count]
