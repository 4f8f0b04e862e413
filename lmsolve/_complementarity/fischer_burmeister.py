"""The Fischer-Burmeister equations, whose sum of squares is smooth, so that descent works."""

import numpy as np
import scipy.sparse as sp

from lmsolve._complementarity.complementarity_scaling import Weights
from lmsolve._complementarity.natural_residual import NaturalObjective
from lmsolve._linalg.matrices import plus_diagonal, weighted_rows
from lmsolve._minimiser.run import Run
from lmsolve._types import Array, Matrix


class FischerBurmeister:
    """``phi(x - lb, -phi(ub - x, -F(x)))``, weighted. Its calls of F are charged to `run`."""

    def __init__(self, run: Run, objective: NaturalObjective, weights: Weights) -> None:
        self._run, self._objective, self._weights = run, objective, weights

    def residuals(self, x: Array) -> Array:
        point = self._run.evaluate(x)
        return self._terms(x, point.f)[0] if point.cost < np.inf else np.full(len(x), np.nan)

    def jacobian(self, x: Array) -> Matrix:
        iterate = self._objective.linearise(self._objective.evaluate(x))
        if iterate is None:  # The solver then looks for a slope nearby.
            return sp.diags_array(np.full(len(x), np.nan))
        _, by_x, by_f = self._terms(x, iterate.f)
        return plus_diagonal(weighted_rows(iterate.jacobian, by_f), by_x)

    def _terms(self, x: Array, f: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, and the slope of each in its own x and F."""
        (of_x, of_f), box = self._weights, self._objective
        inner, by_room, by_push = _phi(of_x * (box.ub - x), -of_f * f)
        outer, by_height, by_inner = _phi(of_x * (x - box.lb), -inner)
        return outer, of_x * (by_height + by_inner * by_room), of_f * by_inner * by_push


def _phi(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return ``a + b - hypot(a, b)`` and its two slopes. For an infinite a, it is b."""
    radius = np.hypot(a, b)
    is_corner, is_unbounded = radius == 0, a == np.inf
    cosine = np.where(is_corner, np.sqrt(0.5), np.where(is_unbounded, 1.0, a / radius))
    sine = np.where(is_corner, np.sqrt(0.5), b / radius)
    # The plain form cancels where one argument dwarfs the other. These do not, as a >= 0.
    value = b * np.where(b < 0, 1 - sine / (1 + cosine), 2 * cosine / (1 + sine + cosine))
    return value, 1 - cosine, 1 - sine
