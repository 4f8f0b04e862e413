"""Turn users' numbers into clean arrays, or say what is wrong with them."""

import inspect
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from lmsolve._types import Array


def real_array(value: Any, name: str, *, allow_inf: bool = False) -> Array:
    """Return a new float64 array of `value`, which must be real and free of NaN."""
    array = real_copy(value, name)
    if allow_inf:
        if np.count_nonzero(np.isnan(array)):
            raise ValueError(f"`{name}` contains NaN; use -inf or inf for a side with no limit.")
    else:
        require_finite(array, name)
    return array


def require_finite(array: Array, name: str) -> None:
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError(f"`{name}` contains NaN or infinity; remove or replace those entries.")


def real_copy(value: Any, name: str) -> Array:
    """Return a new float64 array of `value`, which must be real but need not be finite."""
    return number_copy(value, name, allow_complex=False)


def number_copy(value: Any, name: str, *, allow_complex: bool = True) -> Array:
    """Return a new float64 or complex128 array of `value`, with NaN where it is masked."""
    try:
        array = np.asarray(value)
        is_complex = array.dtype.kind == "c"
        array = array.astype(complex if is_complex else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of real numbers: {error}") from None
    if is_complex and not allow_complex:
        raise ValueError(
            f"`{name}` must be real, not complex; split it into real and imaginary parts."
        )
    if isinstance(value, np.ma.MaskedArray):  # What lies under a mask is not data.
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def real_vector(value: Any, name: str) -> Array:
    """Return a new, finite, non-empty 1-D array of `value`; a scalar has length one."""
    vector = real_array(value, name)
    if vector.ndim > 1 or vector.size == 0:
        raise ValueError(
            f"`{name}` must be a scalar or a non-empty 1-D array, not of shape {vector.shape}; "
            "flatten a matrix with `.ravel()`."
        )
    return vector.reshape(-1)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package, however deep the check lies."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("lmsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def one_of(value: Any, name: str, choices: Collection[Any], also: str = "") -> None:
    if not (isinstance(value, str | numbers.Number | np.bool_ | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}{also}, not {value!r}.")


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)
