"""Robust losses: the cost is ``f_scale**2 / 2 * sum(rho(z))``, where ``z = (f / f_scale)**2``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lmsolve._checks import real_copy
from lmsolve._residuals.residual_function import in_callers_context
from lmsolve._types import EPS, Array

_Derivatives = tuple[Array, Array, Array]


def _soft_l1(z: Array) -> _Derivatives:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Array) -> _Derivatives:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root**3, 0.0)


def _cauchy(z: Array) -> _Derivatives:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Array) -> _Derivatives:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


ROBUST_LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class RobustLoss:
    def __init__(self, loss: str | Callable[[Array], Any], f_scale: float) -> None:
        self._rho = ROBUST_LOSSES[loss] if isinstance(loss, str) else _checked(loss)
        self._f_scale = f_scale

    def cost(self, f: Array) -> float:
        if not np.isfinite(f).all():  # A bounded loss would hide it.
            return np.inf
        return float(0.5 * self._f_scale**2 * self._rho((f / self._f_scale) ** 2)[0].sum())

    def costs(self, f: Array) -> Array:
        """Return the cost of each row of residuals, under a loss that acts on each alone."""
        totals = 0.5 * self._f_scale**2 * self._rho((f / self._f_scale) ** 2)[0].sum(axis=1)
        return np.where(np.isfinite(f).all(axis=1), totals, np.inf)

    def weights(self, f: Array) -> tuple[Array, Array]:
        """Return the cost's slope in each residual, over that residual, and its curvature."""
        z = (f / self._f_scale) ** 2
        _, slope, bend = self._rho(z)
        return slope, slope + 2 * bend * z

    def scipy_row_weights(self, f: Array) -> Array:
        """Return the factors on the rows of the Jacobian that `least_squares` reports."""
        return np.sqrt(np.maximum(self.weights(f)[1], EPS))


def _checked(loss: Callable[[Array], Any]) -> Callable[[Array], _Derivatives]:
    call = in_callers_context(loss)

    def rho(z: Array) -> _Derivatives:
        values = real_copy(call(z.copy()), "loss(z)")
        if values.shape != (3, len(z)):
            raise ValueError(
                f"`loss` returned shape {values.shape}, but must return {(3, len(z))}: rho and "
                "its first two derivatives."
            )
        return values[0], values[1], values[2]

    return rho
