"""The cost and its derivatives, with the evaluations counted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmsolve._residuals.differences import Differences
from lmsolve._residuals.found_sparsity import FoundSparsity
from lmsolve._residuals.losses import RobustLoss
from lmsolve._residuals.open_bounds import OpenBounds
from lmsolve._residuals.residual_function import ResidualFunction
from lmsolve._types import Array, Matrix, inner, sizes_or_one

_NOISY = 1e6  # Times the rounding.


class Point(NamedTuple):
    x: Array
    f: Array
    cost: float  # Infinite where `fun` is undefined.
    jacobian: Matrix | None  # If `fun` returned it too.


class Iterate(NamedTuple):
    """A point with its derivatives."""

    x: Array
    f: Array
    cost: float
    jacobian: Matrix
    gradient: Array
    influence: Array  # The cost's derivative in each residual: f, unless the loss is robust.


class Objective:
    """As in SciPy, `nfev` leaves out the probes of difference Jacobians."""

    def __init__(self, function: ResidualFunction, loss: RobustLoss | None) -> None:
        self.function, self.loss = function, loss
        # Takes x and f. It is None if `fun` returns the Jacobian.
        self.derivative: Callable[[Array, Array], Matrix] | None = None
        self.sparsity: FoundSparsity | None = None
        # Whether the result gets a dense Jacobian, though the pattern is known.
        self.reports_dense = False
        self.nfev = self.njev = 0
        self.open_bounds = OpenBounds()

    @property
    def differences(self) -> Differences | None:
        return self.derivative if isinstance(self.derivative, Differences) else None

    def evaluate(self, x: Array) -> Point:
        self.nfev += 1
        return self.probe(x)

    def probe(self, x: Array) -> Point:
        """Evaluate without counting the call."""
        f, jacobian = self.function(x)
        cost = 0.5 * inner(f, f) if self.loss is None else self.loss.cost(f)
        return Point(x, f, cost if math.isfinite(cost) else math.inf, jacobian)

    def linearise(self, point: Point, jacobian: Matrix | None = None) -> Iterate | None:
        """Return the point with its derivatives, or None if they are not finite."""
        self.njev += 1
        x, f = point.x, point.f
        if jacobian is None:
            jacobian = point.jacobian if self.derivative is None else self._jacobian(x, f)
        assert jacobian is not None
        influence = f if self.loss is None else self.loss.weights(f)[0] * f
        gradient = jacobian.T.dot(influence)
        if not math.isfinite(inner(gradient, gradient)) and not np.isfinite(gradient).all():
            return None
        return Iterate(x, f, point.cost, jacobian, gradient, influence)

    def _jacobian(self, x: Array, f: Array) -> Matrix:
        assert self.derivative is not None
        is_noisy = (
            self.differences and self.differences.precision > _NOISY * self.function.precision
        )
        if self.sparsity and is_noisy and self.reports_dense:  # Noise would defeat the checks.
            self.sparsity.give_up()
        jacobian = self.derivative(x, f)
        if self.sparsity is None or isinstance(jacobian, np.ndarray):
            return jacobian
        sizes = self.differences.sizes(x) if self.differences else sizes_or_one(x)
        precision = (self.differences or self.function).precision
        checked = self.sparsity.checked(x, f, sizes, precision, jacobian)
        return self._jacobian(x, f) if checked is None else checked
