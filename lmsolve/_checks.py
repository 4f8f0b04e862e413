"""Turn users' numbers into clean arrays, or say what is wrong with them."""

from typing import Any

import numpy as np

from lmsolve._types import Array


def real_array(value: Any, name: str, *, allow_inf: bool = False) -> Array:
    """Return a new float64 array of `value`, which must be real and free of NaN."""
    array = real_copy(value, name)
    if allow_inf:
        if np.isnan(array).any():
            raise ValueError(f"`{name}` contains NaN; use -inf or inf for a side with no limit.")
    elif not np.isfinite(array).all():
        raise ValueError(f"`{name}` contains NaN or infinity; remove or replace those entries.")
    return array


def real_copy(value: Any, name: str) -> Array:
    """Return a new float64 array of `value`, which must be real but need not be finite."""
    try:
        array = np.asarray(value)
        if array.dtype.kind != "c":
            array = array.astype(float)
            if isinstance(value, np.ma.MaskedArray):  # What lies under a mask is not data.
                array[np.ma.getmaskarray(value)] = np.nan
            return array
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of real numbers: {error}") from None
    raise ValueError(f"`{name}` must be real, not complex; split it into real and imaginary parts.")


def real_vector(value: Any, name: str) -> Array:
    """Return a new, finite, non-empty 1-D array of `value`; a scalar has length one."""
    vector = real_array(value, name)
    if vector.ndim > 1 or vector.size == 0:
        raise ValueError(
            f"`{name}` must be a scalar or a non-empty 1-D array, not of shape {vector.shape}; "
            "flatten a matrix with `.ravel()`."
        )
    return vector.reshape(-1)
