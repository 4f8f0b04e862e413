"""The curvature that a robust loss gives each residual in the model.

The true curvature is nil for an outlier, so steps overshoot; that of reweighted least squares is
safe but slow. Following Chan, Golub and Mulet, each residual moves from the second to the first as
the last model's forecast of its pull comes true.
"""

import numpy as np

from lmsolve._minimiser.trust_rules import GOOD, LESS_CAUTION, MORE_CAUTION, POOR
from lmsolve._residuals.losses import RobustLoss
from lmsolve._residuals.objective import Iterate
from lmsolve._types import TINY, Array

_LEAST_CAUTION = 1e-8  # It keeps a model with only outliers regular.


class Reweighting:
    def __init__(self, loss: RobustLoss) -> None:
        self._loss = loss
        self._caution = 1.0  # The share of the safe curvature that every residual keeps.
        self._last: tuple[Iterate, Array] | None = None
        self._safe_share: Array | float = 1.0

    def weights(self, here: Iterate) -> Array:
        """Return the square root of each residual's curvature."""
        if self._last is not None and self._last[0].f is not here.f:
            last, curvature = self._last
            forecast = last.influence + curvature * (here.f - last.f)
            self._safe_share = np.nan_to_num(1 - forecast / here.influence).clip(0.0, 1.0)
        safe, true = self._loss.weights(here.f)
        curvature = np.maximum(
            true + self._safe_share * (safe - true), self._caution * np.abs(safe)
        )
        self._last = here, curvature
        return np.sqrt(curvature + TINY)

    def learn(self, ratio: float) -> None:
        if not POOR <= ratio <= GOOD:
            factor = LESS_CAUTION if ratio > GOOD else MORE_CAUTION
            self._caution = min(max(factor * self._caution, _LEAST_CAUTION), 1.0)
