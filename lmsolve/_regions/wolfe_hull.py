"""The nearest point in the convex hull of a few atoms, by Wolfe's method."""

import numpy as np
from scipy.linalg import LinAlgError, lapack, qr_delete, qr_insert
from scipy.linalg.blas import dnrm2

from lmsolve._types import Array

_MOST_ENTRIES = 10_000_000


class Hull:
    """A point as a convex combination of affinely independent members of a set.

    The columns ``[(atom - origin) / unit, 1]`` are kept as a QR factorisation. It does not depend
    on the point to project, so it also serves as a warm start.
    """

    def __init__(self, start: Array) -> None:
        self._restart(start)

    def _restart(self, start: Array) -> None:
        self.point = self._origin = self._least = self._greatest = start
        self._atoms, self._weights, self._unit = start[None, :], np.ones(1), 0.0
        self._q, self._r = np.append(0.0 * start, 1.0)[:, None], np.ones((1, 1))

    @property
    def size(self) -> float:
        """The largest entry of any atom, against which the point's rounding is measured."""
        return float(max(self._greatest.max(), -self._least.min()))

    def add(self, atom: Array) -> None:
        """Add an atom with no weight; if there is no room, keep only it and the point."""
        if not self._inserted(atom):
            self._restart(self.point)
            self._inserted(atom)

    def _inserted(self, atom: Array) -> bool:
        count = len(self._weights)
        if count > len(atom) or count > max(2, _MOST_ENTRIES // len(atom)):
            return False
        self._unit = self._unit or dnrm2(atom - self._origin)
        if not self._unit:
            return False
        column = np.append((atom - self._origin) / self._unit, 1.0)
        try:
            self._q, self._r = qr_insert(
                self._q, self._r, column, count, "col", rcond=1e-13, check_finite=False
            )
        except LinAlgError:
            return False
        self._atoms = np.vstack([self._atoms, atom])
        self._weights = np.append(self._weights, 0.0)
        self._least, self._greatest = (
            np.minimum(self._least, atom),
            np.maximum(self._greatest, atom),
        )
        return True

    def approach(self, v: Array) -> None:
        """Move as near to v as the atoms allow, and drop those that lose their weight."""
        while len(self._weights) > 1:
            weights, change = self._weights, self._change_toward(v)
            falling = np.flatnonzero(weights + change < 0)
            if len(falling) == 0:
                self._reweigh(weights + change)
                return
            fractions = weights[falling] / -change[falling]
            self._reweigh(np.maximum(weights + fractions.min() * change, 0.0))
            self._drop(int(falling[fractions.argmin()]))

    def _change_toward(self, v: Array) -> Array:
        """Return the change of weights, with a sum of zero, that leaves the least distance."""
        ones = self._q[-1]
        move = (v - self.point) / self._unit @ self._q[:-1]
        return lapack.dtrtrs(self._r, move - (ones @ move) / (ones @ ones) * ones)[0]

    def _reweigh(self, weights: Array) -> None:
        self._weights = weights / weights.sum()
        # Unlike BLAS, this rounds all entries alike, so it keeps the atoms' ties, order and bounds.
        mixed = (self._weights[:, None] * self._atoms).sum(axis=0)
        self.point = mixed.clip(self._least, self._greatest)

    def _drop(self, index: int) -> None:
        q, r = qr_delete(self._q, self._r, index, which="col", check_finite=False)
        self._q, self._r = q[:, : r.shape[1]], r[: r.shape[1]]
        self._atoms = np.delete(self._atoms, index, axis=0)
        self._weights = np.delete(self._weights, index)
