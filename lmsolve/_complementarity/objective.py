"""F, with each point judged by its natural residual, ``x - clip(x - F(x), lb, ub)``."""

import math
from collections import deque

import numpy as np

from lmsolve._methods.run import Halt, Run
from lmsolve._residuals.function import ResidualFunction
from lmsolve._residuals.objective import Iterate, Objective, Point
from lmsolve._status import Status
from lmsolve._types import Array, Matrix

_REMEMBERED = 4  # The solver asks for a Jacobian at one of its last few trials.


class NaturalObjective(Objective):
    """A point's `f` is F(x), and its `gradient` is the natural residual.

    That is the projected gradient where F is a gradient. Recent points are remembered, so that
    the reformulations can share them.
    """

    def __init__(self, function: ResidualFunction, lb: Array, ub: Array) -> None:
        super().__init__(function, None)
        self.lb, self.ub = lb, ub
        self._points: deque[Point] = deque(maxlen=_REMEMBERED)
        self._iterates: deque[Iterate] = deque(maxlen=2)

    def remember(self, iterate: Iterate) -> None:
        self._iterates.append(iterate)

    def evaluate(self, x: Array) -> Point:
        for known in (*self._points, *self._iterates):
            if np.array_equal(known.x, x):
                return Point(known.x, known.f, known.cost, known.jacobian)
        self.nfev += 1
        f, jacobian = self.function(x)
        if f.shape != x.shape:
            raise ValueError(
                f"`F` must return one value for each variable, but gave {len(f)} for {len(x)}."
            )
        residual = self._residual(x, f)
        cost = 0.5 * float(residual.dot(residual)) if math.isfinite(f.dot(f)) else math.inf
        self._points.append(Point(x, f, cost, jacobian))
        return self._points[-1]

    def linearise(self, point: Point, jacobian: Matrix | None = None) -> Iterate | None:
        for known in self._iterates:
            if np.array_equal(known.x, point.x):
                return known
        iterate = super().linearise(point, jacobian)
        if iterate is not None:
            iterate = iterate._replace(gradient=self._residual(point.x, point.f))
            self.remember(iterate)
        return iterate

    def error(self, at: Iterate) -> float:
        """Return the largest natural residual, by whichever way of rounding it is the worse."""
        literal = at.x - np.clip(at.x - at.f, self.lb, self.ub)
        return float(max(np.abs(at.gradient).max(), np.abs(literal).max()))

    def halt_if_solved(self, run: Run) -> None:
        assert run.limits.fatol is not None
        if self.error(run.here) <= run.limits.fatol:
            run.best = run.here
            raise Halt(Status.ROOT, "A solution was found.")

    def _residual(self, x: Array, f: Array) -> Array:
        # Written as ``x - clip(x - f)``, it would round to zero wherever x dwarfs f.
        return np.clip(f, x - self.ub, x - self.lb)
