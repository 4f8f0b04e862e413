"""Check a fit's data, and turn the model into weighted residuals."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from lmsolve._checks import real_array, real_copy
from lmsolve._linalg.matrices import as_dense
from lmsolve._residuals.function import clean_jacobian
from lmsolve._types import Array


class Data(NamedTuple):
    x: Any
    y: Array
    # The lower Cholesky factor of the covariance of y, or its diagonal, or one number.
    spread: Array

    def whitened(self, values: Array) -> Array:
        """Weigh a vector, or a matrix's rows, so that their errors are alike and independent."""
        if self.spread.ndim == 2:
            return solve_triangular(self.spread, values, lower=True, check_finite=False)
        return (values.T / self.spread).T

    @property
    def deviations(self) -> Array:
        return np.linalg.norm(self.spread, axis=1) if self.spread.ndim == 2 else self.spread


def checked_data(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> Data:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function; use 'omit'.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}."
        )
    is_strict = nan_policy is None if check_finite is None else check_finite
    convert = real_array if is_strict else real_copy
    x, y = model_input(xdata, convert), convert(ydata, "ydata")
    if y.size == 0:
        raise ValueError("`ydata` must not be empty.")
    sigma = real_copy(1.0 if sigma is None else sigma, "sigma")
    if sigma.size == 1:
        sigma = sigma.reshape(())
    elif sigma.shape == y.shape:
        sigma = sigma.ravel()
    elif sigma.shape not in ((y.size,), (y.size, y.size)):
        raise ValueError(
            f"`sigma` has incorrect shape {sigma.shape}; give one number, {y.size} standard "
            f"deviations, or a {y.size} by {y.size} covariance."
        )
    if nan_policy is not None:
        x, y, sigma = _without_nan(x, y, sigma, nan_policy)
    return Data(x, y, _spread(sigma))


def model_input(xdata: Any, convert: Callable[[Any, str], Array] = real_copy) -> Any:
    """As in SciPy, sequences become float arrays, and other objects stay as they are."""
    return convert(xdata, "xdata") if isinstance(xdata, list | tuple | np.ndarray) else xdata


def _without_nan(x: Any, y: Array, sigma: Array, nan_policy: str) -> tuple[Any, Array, Array]:
    table = np.asarray(x)
    in_x = np.isnan(table) if table.dtype.kind == "f" else np.zeros(table.shape, dtype=bool)
    if not (in_x.any() or np.isnan(y).any()):
        return x, y, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values; pass `nan_policy='omit'` to drop them.")
    if y.ndim != 1 or table.shape[-1:] != y.shape:
        raise ValueError(
            "`nan_policy='omit'` needs a 1-D `ydata`, and an `xdata` whose last axis matches it; "
            f"their shapes are {y.shape} and {table.shape}."
        )
    kept = ~(in_x.reshape(-1, len(y)).any(axis=0) | np.isnan(y))
    if not kept.any():
        raise ValueError("Every point has a NaN in `xdata` or `ydata`, so none is left to fit.")
    return table[..., kept], y[kept], sigma[np.ix_(*[kept] * sigma.ndim)]


def _spread(sigma: Array) -> Array:
    if sigma.ndim < 2:
        if not (np.abs(sigma) > 0).all():
            raise ValueError("`sigma` contains zero or NaN; give each point a positive error.")
        return np.abs(sigma)
    try:
        return cholesky(real_array(sigma, "sigma"), lower=True)
    except LinAlgError:
        raise ValueError("A 2-D `sigma` is a covariance, and must be positive definite.") from None


def parameter_names(f: Callable[..., Any], n: int | None) -> tuple[str, ...]:
    """Return n names, or without n those of all the positional arguments after the first."""
    try:
        arguments = list(inspect.signature(f).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        arguments = []
    names = [a.name for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)][
        1:
    ]
    if n is None:
        if not names:
            raise ValueError("Unable to determine number of fit parameters from `f`; pass `p0`.")
        return tuple(names)
    rest = next((a.name for a in arguments if a.kind is a.VAR_POSITIONAL), "p")
    return (*names[:n], *(f"{rest}[{k}]" for k in range(n - len(names))))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The weighted ``f - y``. Unlike a closure, it can be sent to other processes."""

    f: Callable[..., Any]
    data: Data

    def __call__(self, params: Array) -> Array:
        values, y = np.asarray(self.f(self.data.x, *params)), self.data.y
        if values.dtype.kind not in "biuf" and params.dtype.kind != "c":
            raise ValueError(f"`f` must return real numbers, not values of type {values.dtype}.")
        if values.shape != y.shape and values.size != 1 and y.size != 1:
            if values.squeeze().shape != y.squeeze().shape:
                raise ValueError(
                    f"`f` returned shape {values.shape}, but `ydata` has shape {y.shape}; it must "
                    "return one value for each point."
                )
            values = values.reshape(y.shape)
        residuals = self.data.whitened((values - y).ravel())
        # The solver sizes its difference steps by the precision of this type.
        return residuals.astype(np.float32) if values.dtype == np.float32 else residuals


@dataclass(frozen=True, eq=False)
class ResidualJacobian:
    jac: Callable[..., Any]
    data: Data
    is_transposed: bool

    def __call__(self, params: Array) -> Array:
        given = self.jac(self.data.x, *params)
        given = np.transpose(given) if self.is_transposed else given
        m = self.data.y.size if self.data.y.size > 1 else np.size(given) // len(params)
        return self.data.whitened(as_dense(clean_jacobian(given, (m, len(params)))))
