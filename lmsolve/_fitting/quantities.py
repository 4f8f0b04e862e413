"""Fit in the unit of `ydata`, where the data and the model carry units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lmsolve._units import in_unit, unit_of


class ModelInUnit:
    """A model whose values are converted to the data's unit, and returned as plain numbers."""

    def __init__(self, f: Callable[..., Any], unit: Any) -> None:
        self.__wrapped__, self.unit = f, unit  # So that the parameters keep their names.
        self.__name__ = getattr(f, "__name__", "a model")
        self.own_unit = unit  # Of its last values.

    def __call__(self, xdata: Any, *params: Any) -> Any:
        values = self.__wrapped__(xdata, *params)
        self.own_unit = unit_of(values)
        return in_unit(values, self.unit, "`f(xdata)`", "`ydata`")


class _JacobianInUnit:
    def __init__(self, jac: Callable[..., Any], model: ModelInUnit) -> None:
        self._jac, self._model = jac, model

    def __call__(self, xdata: Any, *params: Any) -> Any:
        slopes, model = self._jac(xdata, *params), self._model
        if unit_of(slopes) is None and model.own_unit == model.unit:
            return slopes
        return in_unit(slopes, model.unit, "`jac(xdata)`", "`ydata`")


def in_unit_of_data(f: Any, jac: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any, Any]:
    """Return the same four, with plain numbers in the unit of `ydata` in place of quantities."""
    if (unit := unit_of(ydata)) is not None:
        ydata = in_unit(ydata, unit, "An entry of `ydata`", "its first")
        f = ModelInUnit(f, unit) if callable(f) else f
        jac = _JacobianInUnit(jac, f) if callable(jac) else jac
    if unit_of(sigma) is not None:
        is_covariance = unit is not None and np.shape(sigma) == np.shape(ydata) * 2 != ()
        sigma = in_unit(sigma, unit**2 if is_covariance else unit, "`sigma`", "`ydata`")
    return f, jac, ydata, sigma
