"""The nearest point that keeps some linear equations, which may depend on one another."""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.saddle import SaddleSolver
from lmsolve._types import TINY, Array, Matrix

_DEPENDENCE = 1e-12  # Rows of size 1 that are independent by less than its root count as dependent.
_CANCELLED = 1e-15  # Of the largest move.
_MOST_REFINEMENTS = 12


class Equalities:
    """Nearness is measured in `units`; a variable whose unit is 0 stays as it is."""

    def __init__(
        self, rows: Matrix, sides: Array, units: Array, sizes: Array | None = None
    ) -> None:
        self._rows, self._sides, self._units = rows, sides, units
        scaled = sp.csr_array(rows) @ sp.diags_array(units)
        self.sizes = abs(scaled).sum(axis=1) + TINY if sizes is None else sizes
        saddle, n = SaddleSolver(), len(units)
        saddle.load(sp.eye_array(n, format="csr"), None, sp.diags_array(1 / self.sizes) @ scaled)
        self._solve = saddle.factor(0.0, np.full(len(sides), _DEPENDENCE), np.ones(n, dtype=bool))

    def nearest(self, start: Array) -> Array:
        x, last = start, np.inf
        for _ in range(_MOST_REFINEMENTS):
            missing = (self._sides - self._rows @ x) / self.sizes
            if not (error := np.abs(missing).max(initial=0.0)) < 0.5 * last:
                break
            x, last = x + self._units * self._solve(np.zeros(len(x)), missing)[0], error
        moved = (np.abs(x - start) / (self._units + TINY)).max()
        # What is left of an entry that cancels is rounding, and only an exact 0 meets an apex.
        return np.where(np.abs(x) < _CANCELLED * self._units * moved, 0.0, x)
