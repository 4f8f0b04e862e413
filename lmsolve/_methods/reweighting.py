"""The curvature that a robust loss gives each residual in the model.

The true curvature is nil for an outlier, so steps overshoot; that of reweighted least squares is
safe but slow. Following Chan, Golub and Mulet, each residual moves from the second to the first as
the last model's forecast of its pull comes true.
"""

import numpy as np

from lmsolve._residuals.losses import RobustLoss
from lmsolve._residuals.objective import Iterate
from lmsolve._types import TINY, Array

_POOR, _GOOD = 0.25, 0.75  # Gain ratios.
_TIGHTENING, _EASING = 25, 0.2  # Of the caution: one poor step undoes two good ones.
_LEAST_CAUTION = 1e-8  # It keeps a model with only outliers regular.


class Reweighting:
    def __init__(self, loss: RobustLoss) -> None:
        self._loss = loss
        self._caution = 1.0  # The share of the safe curvature that every residual keeps.
        self._last: tuple[Iterate, Array] | None = None
        self._doubt: Array | float = 1.0

    def weights(self, here: Iterate) -> Array:
        """Return the square root of each residual's curvature."""
        if self._last is not None and self._last[0].f is not here.f:
            last, curvature = self._last
            forecast = last.pull + curvature * (here.f - last.f)
            self._doubt = np.nan_to_num(1 - forecast / here.pull).clip(0.0, 1.0)
        safe, true = self._loss.weights(here.f)
        curvature = np.maximum(true + self._doubt * (safe - true), self._caution * np.abs(safe))
        self._last = here, curvature
        return np.sqrt(curvature + TINY)

    def learn(self, ratio: float) -> None:
        if not _POOR <= ratio <= _GOOD:
            factor = _EASING if ratio > _GOOD else _TIGHTENING
            self._caution = min(max(factor * self._caution, _LEAST_CAUTION), 1.0)
