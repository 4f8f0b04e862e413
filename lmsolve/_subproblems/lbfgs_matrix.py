"""The L-BFGS inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel."""

import math

import numpy as np

from lmsolve._types import Array, inner

_MEMORY = 10
_LEAST_COSINE = 1e-4  # Between a move and its change of slope, for the pair to be remembered.
_LONG = 10_000  # Longer vectors are kept in single precision, for memory traffic sets their cost.


class InverseHessian:
    """Rows 2k and 2k + 1 hold a move of length 1 and its change of slope; k goes round."""

    def __init__(self, n: int) -> None:
        self._pairs = np.empty((2 * _MEMORY, n), np.float32 if n > _LONG else np.float64)
        self._crossed = np.zeros((_MEMORY, _MEMORY))  # Each move with each change that is no older.
        self._squares = np.zeros((_MEMORY, _MEMORY))  # The changes with one another.
        self._count, self._size = 0, 1.0

    def learn(self, move: Array, change: Array) -> None:
        length, product = math.sqrt(inner(move, move)), inner(move, change)
        if not product > _LEAST_COSINE * length * math.sqrt(square := inner(change, change)):
            return
        slot, self._count, self._size = self._count % _MEMORY, self._count + 1, product / square
        for row, vector in ((2 * slot, move), (2 * slot + 1, change)):
            np.multiply(vector, 1 / length, out=self._pairs[row], casting="same_kind")
        k = min(self._count, _MEMORY)
        products = self._pairs[: 2 * k] @ self._pairs[2 * slot + 1]
        self._crossed[slot], self._crossed[:k, slot] = 0.0, products[::2]
        self._squares[slot, :k] = self._squares[:k, slot] = products[1::2]

    def forget(self) -> None:
        self._count = 0

    def times(self, slope: Array) -> Array:
        k, size, length = min(self._count, _MEMORY), self._size, math.sqrt(inner(slope, slope))
        if not (k and length):
            return size * slope
        pairs, crossed = self._pairs[: 2 * k], self._crossed[:k, :k]
        products = pairs @ (slope / length).astype(pairs.dtype, copy=False)
        inverse, weights = np.linalg.inv(crossed), np.empty(2 * k, pairs.dtype)
        first = inverse @ products[::2]
        rest = self._squares[:k, :k] @ first - products[1::2]
        weights[::2] = (crossed.diagonal() * first + size * rest) @ inverse
        weights[1::2] = -size * first
        return size * slope + np.multiply(weights @ pairs, length, dtype=float)
