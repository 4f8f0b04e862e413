"""Levenberg-Marquardt steps within a box, from Cholesky factors of a few normal equations."""

import math
from operator import lt
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from lmsolve._linalg.dense_system import shifted
from lmsolve._minimiser.trust_rules import LONGEST_STEP
from lmsolve._types import Array

_MOST_DAMPINGS = 10
_LEAST_CURVATURE = 0.1  # Of that foreseen. Less would make the updated model nearly singular.


class NeedsSafeguards(Exception):
    """The loop needs a safeguard that it does not have."""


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


class Move(NamedTuple):
    x: Array
    decrease: float  # Of the model.
    length: float  # In the scaled norm.
    curvature: float
    damping: float


class NormalEquations:
    """The Gauss-Newton model at x, on the variables that no bound holds."""

    def __init__(self, x: Array, gradient: Array, hessian: Array, box: SmallBox) -> None:
        self.x, self.gradient, self.hessian, self._box = x, gradient, hessian, box
        self.is_held = box.holds(x, gradient)
        self.descent = -gradient if self.is_held is None else np.where(self.is_held, 0.0, -gradient)
        self.factor, self._newton = _solved(hessian, self.descent, self.is_held)
        self.max_decrease = 0.5 * float(self.descent.dot(self._newton))

    def with_secant(self, last: "NormalEquations") -> "NormalEquations":
        """Return the model after a BFGS update, which adds the residuals' own curvature."""
        step, change = self.x - last.x, self.gradient - last.gradient
        foreseen = self.hessian.dot(step)
        curvature, foreseen_curvature = change.dot(step), foreseen.dot(step)
        if not curvature > _LEAST_CURVATURE * foreseen_curvature > 0:
            return self
        gained, lost = change / math.sqrt(curvature), foreseen / math.sqrt(foreseen_curvature)
        hessian = self.hessian + gained * gained[:, None] - lost * lost[:, None]
        return NormalEquations(self.x, self.gradient, hessian, self._box)

    def move(self, scale: Array, radius: float, damping: float = 0.0) -> Move:
        """Return a move within the box whose scaled length is not much above `radius`."""
        factor, step, matrix = self.factor, self._newton, self.hessian
        if damping:
            matrix = shifted(self.hessian, damping * scale**2)
            factor, step = _solved(matrix, self.descent, self.is_held)
        for _ in range(_MOST_DAMPINGS):
            scaled = scale * step
            if (length := math.sqrt(scaled.dot(scaled))) <= LONGEST_STEP * radius:
                break
            # Newton's method on 1 / length, as in algorithm 4.3 of Nocedal and Wright.
            weighted = scale * scaled
            damping += (length / radius - 1) * length**2 / weighted.dot(dpotrs(factor, weighted)[0])
            matrix = shifted(self.hessian, damping * scale**2)
            factor, step = _solved(matrix, self.descent, self.is_held)
        else:
            raise NeedsSafeguards
        x = self.x + step
        if not self._box.surrounds(x):
            x = self._along_bounds(x, matrix)
            step = x - self.x
        elif not damping:
            return Move(x, self.max_decrease, length, 2 * self.max_decrease, 0.0)
        curvature = float(step.dot(self.hessian.dot(step)))
        decrease = -float(step.dot(self.gradient)) - 0.5 * curvature
        return Move(x, decrease, length, curvature, float(damping))

    def _along_bounds(self, x: Array, matrix: Array) -> Array:
        """Pin the variables that left the box, and solve for the others, until none leaves."""
        is_pinned = np.zeros(len(x), dtype=bool) if self.is_held is None else self.is_held
        while np.count_nonzero(has_left := (inside := self._box.clip(x)) != x):
            is_pinned = is_pinned | has_left
            descent = -self.gradient - matrix.dot((inside - self.x) * is_pinned)
            step = _solved(matrix, np.where(is_pinned, 0.0, descent), is_pinned)[1]
            x = np.where(is_pinned, inside, self.x + step)
        return x


def _solved(matrix: Array, right: Array, is_pinned: Array | None) -> tuple[Array, Array]:
    """Return the upper Cholesky factor and the solution, with the identity for pinned rows."""
    if is_pinned is not None:
        matrix = np.where(is_pinned | is_pinned[:, None], np.eye(len(right)), matrix)
    factor, solution, failure = dposv(matrix, right)
    if failure or not math.isfinite(solution.dot(solution)):
        raise NeedsSafeguards
    return factor, solution
