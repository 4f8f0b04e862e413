"""A limit on the sum of the largest entries, as on a portfolio's concentration or its CVaR."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

from lmsolve._linalg.timings import pass_seconds
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.shape import Shape, rounding_margin
from lmsolve._types import Array

_PASSES = 60  # Over z, in a sort and a few isotonic fits.


@dataclass(frozen=True)
class LargestSum(Shape):
    name = "sum of the largest"
    k: float  # How many entries count. The last may count in part.

    @cached_property
    def _weights(self) -> Array:
        """Of the entries in rising order."""
        return np.clip(self.k - np.arange(self.size), 0.0, 1.0)[::-1]

    @property
    def seconds(self) -> float:
        return _PASSES * self.count * pass_seconds(self.size)

    def value(self, z: Array) -> Array:
        return np.sort(z) @ self._weights

    def rounding(self, z: Array) -> Array:
        return 2 * rounding_margin(self.size) * (np.abs(np.sort(z)) @ self._weights)

    def centre(self, z: Array) -> Array:
        z = self.nearest(z)
        sizes = np.abs(z).mean(axis=1, keepdims=True)
        return z - (sizes + (sizes == 0))

    def nearest(self, z: Array) -> Array:
        nearest = z.copy()
        for copy in np.flatnonzero(self.value(z) > self.level):
            order = z[copy].argsort()
            nearest[copy, order] = _lowered(z[copy, order], self._weights, self.level[copy])
        return nearest

    def epigraph(self) -> ConicForm:
        """For some threshold, k times it and the excesses over it are within the level."""
        one, ones = sp.eye_array(self.size), np.ones((self.size, 1))
        total = [None, -np.ones((1, 1)), np.full((1, 1), self._weights.sum()), ones.T]
        rows = [[one, None, -ones, -one], [None, None, None, -one], total]
        A = sp.block_array(rows, format="csc")
        return ConicForm(A, np.zeros(A.shape[0]), (Cone("nonneg", A.shape[0]),))


def _lowered(rising: Array, weights: Array, level: float) -> Array:
    """Project sorted entries: the answer is the isotonic fit to ``rising - multiplier * weights``.

    Its sum is convex and piecewise linear in the multiplier, so Newton's method ends exactly.
    """
    z, slope, multiplier = rising, weights @ weights, 0.0
    while (excess := weights @ z - level) > 0:
        multiplier += excess / slope
        fit = isotonic_regression(rising - multiplier * weights)
        z, last = fit.x, slope
        slope = (np.add.reduceat(weights, fit.blocks[:-1]) ** 2 / np.diff(fit.blocks)).sum()
        if slope >= last:
            break
    return z
