"""Check a fit's data, and turn the model into weighted residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cholesky, solve_triangular

from lmsolve._checks import number_copy, one_of, real_array, real_copy, require_finite
from lmsolve._linalg.matrices import as_dense
from lmsolve._residuals.packing import Packing, packing_of
from lmsolve._residuals.residual_function import Aliased, checked_jacobian
from lmsolve._types import FLOAT, Array
from lmsolve._units import in_unit, unit_of


class Data(NamedTuple):
    x: Any
    y: Array  # Real and without a mask. It is flat if it had to be packed.
    # The lower Cholesky factor of the covariance of y, or its diagonal, or one number.
    spread: Array
    packing: Packing | None = None
    is_counts: bool = False
    sigma_x: Array | None = None  # Of the shape of x.

    def whitened(self, values: Array) -> Array:
        """Weigh a vector, or a matrix's rows, so that their errors are alike and independent."""
        if self.spread.ndim == 2:
            return solve_triangular(self.spread, values, lower=True, check_finite=False)
        return values / self.spread if values.ndim == 1 else (values.T / self.spread).T

    @property
    def weighted_y(self) -> Array:
        return self.whitened(self.y.ravel())

    @property
    def deviations(self) -> Array:
        return np.linalg.norm(self.spread, axis=1) if self.spread.ndim == 2 else self.spread

    def as_given(self, values: Array) -> Array:
        """Return one number as it is, and one for each of y in the form that `ydata` had."""
        return self.packing.unpacked(values) if self.packing and values.ndim else values


def checked_data(
    xdata: Any,
    ydata: Any,
    sigma: Any,
    check_finite: Any,
    nan_policy: Any,
    is_counts: bool = False,
    sigma_x: Any = None,
) -> Data:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function; use 'omit'.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}."
        )
    x, y = model_input(xdata), number_copy(ydata, "ydata")
    if y.size == 0:
        raise ValueError("`ydata` must not be empty.")
    mask = _masked_points(xdata, ydata, y.shape)
    if nan_policy is None if check_finite is None else check_finite:
        require_finite(_unmasked(y, mask), "ydata")
        if isinstance(x, np.ndarray):
            require_finite(_unmasked(np.asarray(x), mask), "xdata")
    if is_counts:
        require_counts(_unmasked(y, mask))
    sigma = np.array(1.0) if sigma is None else _errors(sigma, y)
    if sigma_x is not None:
        x = x if unit_of(x) is not None else real_copy(x, "xdata")
        sigma_x = _errors_in_x(sigma_x, x, y, sigma)
    if nan_policy is not None and (kept := _without_nan(x, y, mask, nan_policy)) is not None:
        table = x if unit_of(x) is not None and hasattr(x, "shape") else np.asarray(x)
        x, y, mask = table[..., kept], y[kept], np.ma.nomask
        sigma = _part(sigma, np.tile(kept, 1 + np.iscomplexobj(y)))
        sigma_x = None if sigma_x is None else sigma_x[..., kept]
    if mask is np.ma.nomask and y.dtype is FLOAT:
        return Data(x, y, _spread(sigma), None, is_counts, sigma_x)
    packing = packing_of(y, mask, "ydata")
    if packing.kept is not None:
        sigma = _part(sigma, np.tile(~mask.ravel(), 1 + packing.is_complex))
    return Data(x, packing.vector(y), _spread(sigma), packing, is_counts, sigma_x)


def is_poisson(noise: Any, sigma: Any, loss: Any) -> bool:
    """Check `noise`, and what it cannot be combined with."""
    one_of(noise, "noise", ("normal", "poisson"))
    if noise == "poisson" and sigma is not None:
        raise ValueError("With `noise='poisson'` the model gives the errors; leave out `sigma`.")
    if noise == "poisson" and loss not in (None, "linear"):
        raise ValueError(
            "With `noise='poisson'` the cost is the likelihood's, so it takes no robust `loss`; "
            "mask the outliers instead."
        )
    return bool(noise == "poisson")


def require_counts(y: Array) -> None:
    if np.iscomplexobj(y) or (y < 0).any():
        raise ValueError(
            "With `noise='poisson'`, `ydata` must be counts, and none negative or complex. Put a "
            "background in the model rather than subtracting it."
        )


def _errors_in_x(given: Any, x: Any, y: Array, sigma: Array) -> Array:
    if np.iscomplexobj(y) or sigma.ndim == 2:
        raise ValueError(
            "`sigma_x` needs real `ydata` with independent errors: give `sigma` as standard "
            "deviations, and fit the parts of complex data as real ones."
        )
    deviations = real_copy(in_unit(given, unit_of(x), "`sigma_x`", "`xdata`"), "sigma_x")
    if y.shape not in (np.shape(x)[-y.ndim :], np.shape(x)[: y.ndim]):
        raise ValueError(
            f"`sigma_x` needs an `xdata` whose last or first axes match `ydata`; their shapes are "
            f"{np.shape(x)} and {y.shape}."
        )
    try:
        deviations = np.broadcast_to(deviations, np.shape(x))
    except ValueError:
        raise ValueError(
            f"`sigma_x` has shape {deviations.shape}, but must broadcast to `xdata`, of shape "
            f"{np.shape(x)}."
        ) from None
    if ((deviations < 0) | np.isinf(deviations)).any():
        raise ValueError("`sigma_x` must be finite and not negative; 0 marks an exact entry.")
    return deviations


def model_input(xdata: Any) -> Any:
    """As in SciPy, sequences become float arrays, and other objects stay as they are."""
    is_numbers = isinstance(xdata, list | tuple | np.ndarray) and unit_of(xdata) is None
    return number_copy(xdata, "xdata") if is_numbers else xdata


def _masked_points(xdata: Any, ydata: Any, shape: tuple[int, ...]) -> Any:
    mask: Any = np.ma.getmask(ydata) if isinstance(ydata, np.ma.MaskedArray) else np.ma.nomask
    if isinstance(xdata, np.ma.MaskedArray) and xdata.shape[-len(shape) :] == shape:
        mask = mask | np.ma.getmaskarray(xdata).reshape(-1, *shape).any(axis=0)
    return mask if mask is not np.ma.nomask and mask.any() else np.ma.nomask


def _unmasked(values: Array, mask: Any) -> Array:
    is_masked = mask is not np.ma.nomask and values.shape[-mask.ndim :] == mask.shape
    return values[..., ~mask] if is_masked else values


def _errors(given: Any, y: Array) -> Array:
    """Return one number, or the deviations or the covariance of the real and imaginary parts."""
    is_complex = np.iscomplexobj(y)
    sigma, m = number_copy(given, "sigma", allow_complex=is_complex), y.size * (1 + is_complex)
    if np.iscomplexobj(sigma) and (sigma.size == 1 or sigma.shape == y.shape):
        return Packing(y.shape, True, None).vector(np.broadcast_to(sigma, y.shape))
    if sigma.size == 1:
        return sigma.reshape(())
    if sigma.dtype is FLOAT:
        if sigma.shape in (y.shape, (y.size,)):
            return np.tile(sigma.ravel(), 2) if is_complex else sigma.ravel()
        if sigma.shape in ((m,), (m, m)):
            return sigma
        if sigma.shape == (y.size, y.size):
            return block_diag(sigma, sigma)
    raise ValueError(
        f"`sigma` has incorrect shape {sigma.shape}; give one number, {y.size} standard "
        f"deviations, or a real {y.size} by {y.size} covariance."
    )


def _part(sigma: Array, kept: Array) -> Array:
    return sigma[np.ix_(*[kept] * sigma.ndim)]


def _without_nan(x: Any, y: Array, mask: Any, nan_policy: str) -> Array | None:
    """Return which points to keep, or None for all. What is masked reads as NaN."""
    table = np.asarray(x)
    in_x = np.isnan(table) if table.dtype.kind in "fc" else np.zeros(table.shape, dtype=bool)
    in_y, can_omit = np.isnan(y), y.ndim == 1 and table.shape[-1:] == y.shape
    if not (can_omit and nan_policy == "omit"):
        in_x, in_y = _unmasked(in_x, mask), _unmasked(in_y, mask)
    if not (in_x.any() or in_y.any()):
        return None
    if nan_policy == "raise":
        raise ValueError("The input contains nan values; pass `nan_policy='omit'` to drop them.")
    if not can_omit:
        raise ValueError(
            "`nan_policy='omit'` needs a 1-D `ydata`, and an `xdata` whose last axis matches it; "
            f"their shapes are {y.shape} and {table.shape}. Mask the NaN in `ydata` instead."
        )
    kept = ~(in_x.reshape(-1, len(y)).any(axis=0) | in_y)
    if not kept.any():
        raise ValueError("Every point has a NaN in `xdata` or `ydata`, so none is left to fit.")
    return kept


def _spread(sigma: Array) -> Array:
    if sigma.ndim < 2:
        spread = np.abs(sigma)
        if np.count_nonzero(spread > 0) < spread.size:
            raise ValueError("`sigma` contains zero or NaN; give each point a positive error.")
        return spread
    try:
        return cholesky(real_array(sigma, "sigma"), lower=True)
    except LinAlgError:
        raise ValueError("A 2-D `sigma` is a covariance, and must be positive definite.") from None


class Residuals(Aliased):
    """The weighted ``f - y``. Unlike a closure, it can be sent to other processes."""

    aliases = "f", "p0"
    skips_small_loop = True

    def __init__(self, f: Callable[..., Any], data: Data) -> None:
        self.f, self.data = f, data
        self._is_weighted = bool(data.spread.ndim or data.spread != 1)
        self._plain_shape = data.y.shape if data.y.ndim == 1 and not data.packing else None
        self._first_mask: Any = None
        self.is_plain = True  # Whether `f` has only returned float arrays that match a flat y.

    def __call__(self, params: Array) -> Array:
        data = self.data
        values = self.f(data.x, *params.flat)  # An array itself is slow to unpack.
        if not self._needs_no_conversion(values):
            return self._from_any_form(values, is_complex_step=params.dtype.kind == "c")
        return data.whitened(values - data.y) if self._is_weighted else values - data.y

    def at_each(self, probes: Array) -> Array:
        """Return a row of residuals for each probe, quickly; NaN unless the model is plain."""
        rows, x = np.empty((len(probes), self.data.y.size)), self.data.x
        for k in range(len(probes)):
            values = self.f(x, *probes[k].flat)
            rows[k] = values if self._needs_no_conversion(values) else np.nan
        rows -= self.data.y
        return self.data.whitened(rows.T).T if self._is_weighted else rows

    def _needs_no_conversion(self, values: Any) -> bool:
        is_float = type(values) is np.ndarray and values.dtype is FLOAT
        return is_float and values.shape == self._plain_shape

    def _from_any_form(self, output: Any, is_complex_step: bool) -> Array:
        if output is None:
            raise ValueError("`f` returned None; it must return real numbers, or complex ones.")
        data, packing, self.is_plain = self.data, self.data.packing, False
        output = in_unit(output, None, "`f(xdata)`", "`ydata`")
        allow_complex = is_complex_step or packing is None or packing.is_complex
        values = self._aligned(number_copy(output, "f(xdata)", allow_complex=allow_complex))
        residuals = data.whitened((values - data.y).ravel())
        if getattr(output, "dtype", None) in (np.float32, np.complex64):
            # The solver sizes its difference steps by the precision of this type.
            residuals = residuals.astype(np.complex64 if values.dtype.kind == "c" else np.float32)
        if isinstance(output, np.ma.MaskedArray) and data.spread.ndim < 2:
            if self._first_mask is None:  # The start decides which points are left out.
                is_masked = np.ma.getmaskarray(output) * (1 + 1j if packing else 1)
                self._first_mask = self._aligned(is_masked).real.ravel() != 0
            return np.ma.array(residuals, mask=np.broadcast_to(self._first_mask, residuals.shape))
        return residuals

    def _aligned(self, values: Array) -> Array:
        """Return the model's values in the form of y."""
        y, packing = self.data.y, self.data.packing
        shape = packing.shape if packing else y.shape
        if values.shape != shape and values.size != 1 and (packing or y.size != 1):
            if values.squeeze().shape != tuple(length for length in shape if length != 1):
                raise ValueError(
                    f"`f` returned shape {values.shape}, but `ydata` has shape {shape}; it must "
                    "return one value for each point."
                )
            values = values.reshape(shape)
        return packing.vector(np.broadcast_to(values, shape)) if packing else values


@dataclass(frozen=True, eq=False)
class ResidualJacobian:
    jac: Callable[..., Any]
    data: Data
    is_transposed: bool

    def __call__(self, params: Array) -> Array:
        given, y, packing = self.jac(self.data.x, *params.flat), self.data.y, self.data.packing
        given = np.transpose(given) if self.is_transposed else given
        m = packing.size if packing else y.size if y.size > 1 else np.size(given) // len(params)
        rows = as_dense(checked_jacobian(given, (m, len(params)), allow_complex=True))
        return self.data.whitened(packing.rows(rows) if packing else rows)
