"""F, with each point judged by its natural residual, ``x - clip(x - F(x), lb, ub)``."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.matrices import row_sizes
from lmsolve._minimiser.run import Halt, Run
from lmsolve._residuals.objective import Iterate, Objective, Point
from lmsolve._residuals.residual_function import ResidualFunction
from lmsolve._status import Status
from lmsolve._types import Array, Matrix

_DROWNED = 1e-3  # Rounding of this share of a value leaves little of it.
_REMEMBERED_ENTRIES = 10**6  # Of Jacobians, as if they were dense.
_LEAST_REMEMBERED = 3  # The solver asks for a Jacobian at one of its last few trials.
_ROUNDINGS = 10  # That F may make in each of its terms.


class NaturalObjective(Objective):
    """A point's `f` is F(x), and its `gradient` is the natural residual.

    That is the projected gradient where F is a gradient. Recent points are remembered, so that
    the reformulations can share them.
    """

    def __init__(self, function: ResidualFunction, lb: Array, ub: Array, fatol: float) -> None:
        super().__init__(function, None)
        self.lb, self.ub, self._fatol = lb, ub, fatol
        self._most_rounding: float | None = None
        self._points: dict[bytes, Point] = {}
        self._iterates: dict[bytes, Iterate] = {}
        self._capacity = max(_REMEMBERED_ENTRIES // len(lb) ** 2, _LEAST_REMEMBERED)

    def remember(self, iterate: Iterate) -> None:
        self._store(self._points, Point(iterate.x, iterate.f, iterate.cost, iterate.jacobian))
        self._store(self._iterates, iterate)

    def evaluate(self, x: Array) -> Point:
        if (known := self._points.get(_key(x))) is not None:
            return known
        self.nfev += 1
        f, jacobian = self.function(x)
        if f.shape != x.shape:
            raise ValueError(
                f"`F` must return one value for each variable, but gave {len(f)} for {len(x)}."
            )
        residual = self._residual(x, f)
        cost = 0.5 * float(residual.dot(residual)) if math.isfinite(f.dot(f)) else math.inf
        self._store(self._points, point := Point(x, f, cost, jacobian))
        return point

    def probe(self, x: Array) -> Point:
        return self.evaluate(x)

    def linearise(self, point: Point, jacobian: Matrix | None = None) -> Iterate | None:
        x = point.x
        if (known := self._iterates.get(_key(x))) is not None:
            return known
        if jacobian is None:
            jacobian = point.jacobian if self.derivative is None else self.derivative(x, point.f)
        on_bound = (x == self.lb) | (x == self.ub)
        iterate = super().linearise(point, _without_infinite_slopes(jacobian, on_bound))
        if iterate is None or self._is_lost_in_rounding(iterate):
            return None
        self.remember(iterate := iterate._replace(gradient=self._residual(x, point.f)))
        return iterate

    def error(self, at: Iterate) -> float:
        """Return the largest natural residual, by whichever way of rounding it is the worse."""
        literal = at.x - np.clip(at.x - at.f, self.lb, self.ub)
        return float(max(np.abs(at.gradient).max(), np.abs(literal).max()))

    def is_rounding(self, at: Iterate) -> bool:
        """Whether each natural residual above `fatol` could be rounding in F."""
        rounding = _ROUNDINGS * self.function.precision * row_sizes(at.jacobian, at.x)
        return bool((np.abs(at.gradient) <= np.maximum(rounding, self._fatol)).all())

    def halt_if_solved(self, run: Run) -> None:
        if self.error(run.here) <= self._fatol:
            run.best = run.here
            raise Halt(Status.ROOT, "A solution was found.")

    def _is_lost_in_rounding(self, at: Iterate) -> bool:
        """Whether x is so far out that rounding hides all that F held at the start.

        Where there is no solution the iterates run away, and F would at last round to zero.
        """
        terms, size = row_sizes(at.jacobian, at.x), np.abs(at.f)
        if self._most_rounding is None:
            self._most_rounding = max(_DROWNED * (terms + size).max(), self._fatol)
        limit = np.maximum(_DROWNED * size, self._most_rounding)
        return bool((self.function.precision * terms > limit).any())

    def _residual(self, x: Array, f: Array) -> Array:
        # Written as ``x - clip(x - f)``, it would round to zero wherever x dwarfs f.
        return np.clip(f, x - self.ub, x - self.lb)

    def _store(self, known: dict[bytes, Any], entry: Point | Iterate) -> None:
        known.pop(key := _key(entry.x), None)
        known[key] = entry
        if len(known) > self._capacity:
            del known[next(iter(known))]


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # The sum turns -0.0 into 0.0.


def _without_infinite_slopes(jacobian: Matrix, on_bound: Array) -> Matrix:
    """A root has no slope at its bound. While F holds a variable there, none is needed."""
    if isinstance(jacobian, np.ndarray):
        jacobian[on_bound & ~np.isfinite(jacobian)] = 0.0
    elif sp.issparse(jacobian):
        jacobian.data[on_bound[jacobian.indices] & ~np.isfinite(jacobian.data)] = 0.0
    return jacobian
