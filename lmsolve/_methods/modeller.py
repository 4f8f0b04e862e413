"""Turn each iterate into a scaled linear model."""

import math

import numpy as np

from lmsolve._linalg.choice import Algebra
from lmsolve._linalg.matrices import are_equal, column_norms, weighted_rows
from lmsolve._linalg.system import System
from lmsolve._residuals.losses import RobustLoss
from lmsolve._residuals.objective import Iterate
from lmsolve._step.model import Model
from lmsolve._types import EPS, TINY, Array, Matrix


class Modeller:
    """Each variable is scaled by the greatest norm that its column has had, as in MINPACK."""

    def __init__(self, algebra: Algebra, loss: RobustLoss | None, x_scale: Array | None) -> None:
        self._algebra, self._loss, self._x_scale = algebra, loss, x_scale
        self._system: System | None = None
        self._greatest: Array | float = 0.0
        # The share of a robust loss's reweighted curvature that is kept under its true one.
        self._caution = 1.0
        self.row_weights: Array | float = 1.0
        self.norms: Array
        self.level = 0.0  # The cost that a root would save; tolerances are relative to it.

    def model(self, here: Iterate, accuracy: float, ftol: float) -> Model:
        jacobian, residual, self.level = self._algebra.stored(here.jacobian), here.f, here.cost
        if self._loss is not None:
            jacobian, residual = self._reweighted(here, jacobian, self._loss)
        system = self._system
        if system is None or not are_equal(jacobian, system.jacobian):
            self.norms = column_norms(jacobian)
            system = self._system = self._algebra.system(jacobian, self._scale(here.x), system)
        negligible = 0.1 * max(ftol, EPS) * self.level
        return Model(here.x, system, residual, here.gradient / system.scale, accuracy, negligible)

    def learn(self, ratio: float) -> None:
        if self._loss is not None and not 0.25 <= ratio <= 0.75:
            self._caution = min(max(self._caution * (0.2 if ratio > 0.75 else 25), 1e-8), 1.0)

    def is_stale(self) -> bool:
        """Whether the scale hides a variable whose column has become far shorter."""
        assert self._system is not None
        hidden = self.norms < 1e-3 * self._system.scale
        return bool(np.count_nonzero(hidden) and self.norms[hidden].any())

    def rescale(self) -> None:
        """Forget the past, and the user's `x_scale`: the next scale is the columns' own norms."""
        self._system, self._greatest, self._x_scale = None, 0.0, None

    def _scale(self, x: Array) -> Array:
        if self._x_scale is not None:
            self._greatest = max(np.max(self._greatest), (self.norms * self._x_scale).max())
            return (self._greatest or 1.0) / self._x_scale
        scale = self._greatest = np.maximum(self._greatest, self.norms)
        if np.count_nonzero(scale) == len(x):
            return scale
        # A variable with no effect as yet may move by about its own size.
        sizes = np.where(np.abs(x) > 1e-30, np.abs(x), 1.0)
        return np.where(scale > 0, scale, (math.sqrt(2 * self.level) or 1.0) / sizes)

    def _reweighted(
        self, here: Iterate, jacobian: Matrix, loss: RobustLoss
    ) -> tuple[Matrix, Array]:
        slope, curvature = loss.weights(here.f)
        self.row_weights = np.sqrt(np.maximum(curvature, self._caution * np.abs(slope)) + TINY)
        # A bounded loss levels off, so that the cost says little of how far a root is.
        self.level = 0.5 * float(np.abs(here.pull) @ np.abs(here.f))
        return weighted_rows(jacobian, self.row_weights), here.pull / self.row_weights
