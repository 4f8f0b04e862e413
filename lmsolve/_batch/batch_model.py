"""Call the user's function for many fits: all in one call if it allows that, or one at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lmsolve._types import Array
from lmsolve._units import unit_of

_AGREEMENT = 1e-11  # Of the largest value. NumPy's loops round differently for arrays and numbers.


class NotVectorized(Exception):
    """The function gives other values for columns than for numbers, so those so far are void."""


class BatchModel:
    """`shape` is that of one fit's values. With `vectorized` None, columns are used on trial."""

    def __init__(
        self,
        function: Callable[..., Any],
        xdata: Any,
        shape: tuple[int, ...],
        dtype: Any,
        vectorized: bool | None,
        own_x: Array | None = None,
    ) -> None:
        """`own_x` has a row for each fit, which then replaces `xdata`."""
        self._own_x = own_x
        self._function, self._xdata, self._shape, self._dtype = function, xdata, shape, dtype
        self._vectorized = vectorized
        # A pandas or xarray column does not broadcast with the parameters, but its values do.
        is_labelled = vectorized is None and getattr(xdata, "ndim", 0) == 1
        self._table = np.asarray(xdata) if is_labelled and unit_of(xdata) is None else xdata

    def __call__(self, fits: Array, points: Array, *, is_checked: bool = False) -> Array:
        """Return the values at each point: NaN if the point is, or if the function fails there."""
        if np.isnan(points).any():
            is_given = ~np.isnan(points).any(axis=1)
            padded = np.full((len(points), *self._shape), np.nan, self._dtype)
            padded[is_given] = self(fits[is_given], points[is_given], is_checked=is_checked)
            return padded
        if self._vectorized is False or len(points) < 2:
            return self._one_by_one(fits, points)
        # The fits go beside the points, so that a model can still unpack its predictors.
        table = self._table if self._own_x is None else np.moveaxis(self._own_x[fits], 0, -2)
        values = self._attempt(table, points.T.copy()[:, :, None], (len(points), *self._shape))
        is_on_trial = self._vectorized is None
        if values is None:  # Either one fit is at fault, or the columns are.
            values = self._one_by_one(fits, points)
            if (
                is_on_trial
                and is_checked
                and not np.isnan(values).reshape(len(points), -1).all(axis=1).any()
            ):
                self._give_up_columns()
        elif is_on_trial and is_checked:
            # A model that divides by its maximum, say, is right for one fit, so compare two.
            for many, one in zip(
                values[[0, -1]], self._one_by_one(fits[[0, -1]], points[[0, -1]]), strict=True
            ):
                if (np.abs(many - one) > _AGREEMENT * np.fmax.reduce(np.abs(one), None)).any():
                    self._give_up_columns()
        return values

    def _give_up_columns(self) -> None:
        self._vectorized = False
        raise NotVectorized

    def _one_by_one(self, fits: Array, points: Array) -> Array:
        values = np.full((len(points), *self._shape), np.nan, self._dtype)
        for k, point in enumerate(points):
            xdata = self._xdata if self._own_x is None else self._own_x[fits[k]]
            if self._vectorized:
                found = self._attempt(xdata, point.copy()[:, None, None], (1, *self._shape))
            else:
                found = self._attempt(xdata, point, self._shape)
            if found is not None:
                values[k] = found
        return values

    def _attempt(self, xdata: Any, params: Array, shape: tuple[int, ...]) -> Array | None:
        """Return None for whatever is out of the ordinary: the single solver deals with that."""
        try:
            output = self._function(xdata, *params)
            values = np.asarray(output).astype(self._dtype, casting="safe", copy=False)
            if np.ma.is_masked(output) or unit_of(output) is not None:
                return None
            return values if values.shape == shape else np.broadcast_to(values, shape)
        except Exception:
            return None


class ByColumns:
    """A model that takes only columns, as the single solver calls it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function  # So that the parameters keep their names.

    def __call__(self, xdata: Any, *params: Any) -> Any:
        return self.__wrapped__(xdata, *np.array(params)[:, None, None])
