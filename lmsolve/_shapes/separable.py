"""Budgets on ``sum(weights * phi(z) + slopes * z)``, where phi is an entropy, a log or an exp."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.special import wrightomega, xlogy

from lmsolve._linalg.timings import pass_seconds
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.shape import Shape, rounding_margin
from lmsolve._types import EPS, TINY, Array

_PASSES = 120  # Over z, in a few of Newton's steps on the multiplier.
_MOST_STEPS = 200  # Enough to cross the widest range and then bisect to the finest step.
_LARGEST_EXPONENT = 300.0  # Its exponential can still be squared.
_LONGEST_STEP, _FINEST_STEP, _WIDEST = 3.0, 1e-13, 100.0  # In the logarithm of the multiplier.
_DEPTH = 0.05  # Of the sum's terms: how far below the level a centre is sought.


@dataclass(frozen=True, eq=False)
class Separable(Shape):
    """There is one copy, so it equals only itself."""

    is_lipschitz = False
    least_entry: ClassVar[float] = 0.0  # Where phi's domain starts. A bound beside it says so too.
    # Rows over ``[z, t, 1]`` that lie in the exponential cone if ``phi(z) <= t``.
    cone_rows: ClassVar[list[list[float]]]
    weights: Array
    slopes: Array
    warm_start: list[float] = field(default_factory=lambda: [0.0])  # The log of the multiplier.

    __eq__, __hash__ = object.__eq__, object.__hash__

    @abstractmethod
    def _phi(self, z: Array) -> Array: ...

    @abstractmethod
    def _derivatives(self, z: Array) -> tuple[Array, Array]:
        """Return the slope of phi, and the inverse of its curvature."""

    @abstractmethod
    def _prox(self, v: Array, weights: Array) -> Array:
        """Return the z that minimises ``weights * phi(z) + (z - v)**2 / 2``."""

    @property
    def seconds(self) -> float:
        return _PASSES * pass_seconds(self.size)

    def value(self, z: Array) -> Array:
        return self._phi(z) @ self.weights + z @ self.slopes

    def steepness(self, z: Array) -> Array:
        return np.abs(self.weights * self._derivatives(z)[0] + self.slopes).max(axis=1)

    def _terms(self, z: Array) -> Array:
        return np.abs(self._phi(z)) @ self.weights + np.abs(z) @ np.abs(self.slopes)

    def rounding(self, z: Array) -> Array:
        return 2 * rounding_margin(self.size) * self._terms(z)

    def nearest(self, z: Array) -> Array:
        return self._within(z[0], float(self.level[0]))[None, :]

    def centre(self, z: Array) -> Array:
        z, level = self.nearest(z), float(self.level[0])
        return self._within(z[0], level - _DEPTH * (float(self._terms(z)[0]) or 1.0))[None, :]

    def _within(self, v: Array, level: float) -> Array:
        """Find the multiplier by Newton's method on its logarithm, within a bracket."""
        z = np.maximum(v, self.least_entry)
        if self.value(z[None, :])[0] <= level:
            return z
        low, high, power = -math.inf, math.inf, self.warm_start[0]
        for _ in range(_MOST_STEPS):
            weights = (multiplier := math.exp(power)) * self.weights
            z = self._prox(v - multiplier * self.slopes, weights)
            excess = float(self.value(z[None, :])[0]) - level
            slope, inverse = self._derivatives(z)
            slope = self.weights * slope + self.slopes
            rate = multiplier * float((slope * slope) @ (inverse / (inverse + weights)))
            low, high = (power, high) if excess > 0 else (low, power)
            step = max(min(excess / (rate + TINY), _LONGEST_STEP), -_LONGEST_STEP)
            is_met = abs(excess) <= EPS * (abs(level) + rate) or high - low < _FINEST_STEP
            if is_met or abs(step) < _FINEST_STEP or abs(power) > _WIDEST:
                break
            power = power + step if low < power + step < high else 0.5 * (low + high)
        self.warm_start[0] = power if abs(power) < _WIDEST else 0.0
        return z

    def epigraph(self) -> ConicForm:
        one, rows = sp.eye_array(self.size), np.array(self.cone_rows)
        budget = [self.slopes[None, :], -np.ones((1, 1)), self.weights[None, :]]
        cones = [-sp.kron(one, rows[:, :1]), None, -sp.kron(one, rows[:, 1:2])]
        return ConicForm(
            sp.block_array([budget, cones], format="csc"),
            np.append(0.0, np.tile(rows[:, 2], self.size)),
            (Cone("nonneg", 1), *[Cone("exp", 3)] * self.size),
        )


class NegativeEntropy(Separable):
    name = "entropy budget"
    cone_rows: ClassVar = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]

    def _phi(self, z: Array) -> Array:
        return xlogy(z := np.maximum(z, 0.0), z)

    def _derivatives(self, z: Array) -> tuple[Array, Array]:
        return np.log(np.maximum(z, TINY)) + 1, z

    def _prox(self, v: Array, weights: Array) -> Array:
        return weights * wrightomega(v / weights - 1 - np.log(weights))


class NegativeLog(Separable):
    name = "logarithmic budget"
    cone_rows: ClassVar = [[0, -1, 0], [0, 0, 1], [1, 0, 0]]

    def _phi(self, z: Array) -> Array:
        return np.where(z > 0, -np.log(np.maximum(z, TINY)), 1 / math.sqrt(TINY))

    def _derivatives(self, z: Array) -> tuple[Array, Array]:
        return -1 / np.maximum(z, math.sqrt(TINY)), z * z

    def _prox(self, v: Array, weights: Array) -> Array:
        larger = 0.5 * (np.abs(v) + np.sqrt(v * v + 4 * weights))
        return np.where(v > 0, larger, weights / larger)


class SumOfExponentials(Separable):
    name = "exponential budget"
    least_entry = -math.inf
    cone_rows: ClassVar = [[1, 0, 0], [0, 0, 1], [0, 1, 0]]

    def _phi(self, z: Array) -> Array:
        return np.exp(np.minimum(z, _LARGEST_EXPONENT))

    def _derivatives(self, z: Array) -> tuple[Array, Array]:
        return self._phi(z), self._phi(-z)

    def _prox(self, v: Array, weights: Array) -> Array:
        omega = wrightomega(v + np.log(weights))
        return np.where(omega > 1, np.log(np.maximum(omega, 1.0) / weights), v - omega)
