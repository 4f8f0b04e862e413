"""Check the arguments of `fit_many` at once, so that a mistake is not taken for a failed fit."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from lmsolve._batch.dask_fits import is_lazy
from lmsolve._batch.job import Job, SeriesBlock
from lmsolve._checks import real_copy
from lmsolve._errors import InfeasibleError, TooFewPoints, UnitError
from lmsolve._fitting.fit_data import Residuals, checked_data, model_input
from lmsolve._fitting.parameters import (
    default_start,
    named_limits,
    names_to_fit,
    parameter_names,
    start_and_bounds,
)
from lmsolve._sets.names import positions_of
from lmsolve._sets.normalise import split_sets
from lmsolve._types import Array
from lmsolve._units import require_no_unit

_PAD = "Pad series of unequal length with NaN, and pass `nan_policy='omit'`."


class _Reached(Exception):
    """The solver has accepted every argument, and asks for the model at these parameters."""


def numbers(given: Any, name: str) -> Any:
    """Return a NumPy or Dask array of numbers, with no copy of one that is that already."""
    if is_lazy(inner := getattr(given, "data", None)):  # As in xarray.
        given = inner
    if is_lazy(given):
        if np.isnan(given.shape).any():
            raise ValueError(f"`{name}` has chunks of unknown size; call `compute_chunk_sizes()`.")
    elif not np.ma.isMaskedArray(given):
        if isinstance(given, list | tuple):
            given = [each.compute() if is_lazy(each) else each for each in given]
        has_masks = isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given))
        try:
            given = np.ma.array(given) if has_masks else np.asarray(given)
        except ValueError as error:
            raise ValueError(f"`{name}` must be one array of numbers: {error} {_PAD}") from None
    return given if given.dtype.kind in "biufc" else real_copy(given, name)


def own_xdata(xdata: Any, shape: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """Return each series' `xdata`, flattened along the last axis, and its shape for one."""
    require_no_unit(xdata, "xdata", "With `xdata_per_series`, pass plain numbers.")
    x = numbers(xdata, "xdata")
    own = x.shape[len(shape) :]
    if not own or any(k not in (1, wanted) for k, wanted in zip(x.shape, shape, strict=False)):
        raise ValueError(
            f"With `xdata_per_series`, `xdata` must have the leading axes of `ydata`, {shape}, and "
            f"then its own, not shape {x.shape}."
        )
    if is_lazy(x):
        x = x.rechunk(dict.fromkeys(range(len(shape), x.ndim), -1))
    return x.reshape(*x.shape[: len(shape)], math.prod(own)), own


def own_bounds(
    bounds: Any, names: tuple[str, ...], shape: tuple[int, ...]
) -> tuple[Any, Any] | None:
    """Return lb and ub, with the parameters along the last axis, if the series' bounds differ."""
    if isinstance(bounds, Mapping):
        limits = [
            [numbers(each, "bounds") for each in side] for side in named_limits(bounds, names)
        ]
        if not any(each.ndim for side in limits for each in side):
            return None
        sides = [_stacked(side, "The limits in `bounds`") for side in limits]
    else:
        sides = [bounds.lb, bounds.ub] if isinstance(bounds, Bounds) else bounds
        if not (
            isinstance(sides, tuple | list | np.ndarray)
            and len(sides) == 2
            and max(map(np.ndim, sides)) > 1
        ):
            return None
        sides = [numbers(side, "bounds") for side in sides]
    for side in sides:
        require_broadcast(side, "bounds", (*shape, len(names)), "one box, or one a series")
    lb, ub = (np.broadcast_to(side.astype(float), (*side.shape[:-1], len(names))) for side in sides)
    if not (is_lazy(lb) or is_lazy(ub)) and (lb > ub).any():
        *index, j = np.argwhere(lb > ub)[0].tolist()
        raise InfeasibleError(f"`bounds` leave no value for {names[j]!r} in series {index}.")
    return lb, ub


def _stacked(columns: list[Any], name: str) -> Any:
    try:
        stacked = np.stack(np.broadcast_arrays(*map(np.atleast_1d, columns)), axis=-1)
    except ValueError as error:
        raise ValueError(f"{name} must broadcast together: {error}") from None
    return stacked if any(map(np.ndim, columns)) else stacked[0]


def starts_and_boxes(
    f: Callable[..., Any], p0: Any, bounds: Any, shape: tuple[int, ...]
) -> tuple[Any, tuple[Array, Array], tuple[Any, Any]]:
    """Return the starts, the bounds that the series share, and their own ones or Nones."""
    starts, free = _starts_and_box(f, p0, None)
    names = parameter_names(f, starts.shape[-1])
    if (boxes := own_bounds(bounds, names, shape)) is None:
        return *_starts_and_box(f, p0, bounds), (None, None)
    if p0 is None or isinstance(p0, Mapping):
        starts = np.where([name in (p0 or ()) for name in names], starts, default_start(*boxes))
    return starts, free, boxes


def _starts_and_box(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Any, tuple[Array, Array]]:
    """Return the starts, with the parameters along the last axis, and the bounds."""
    if p0 is None or isinstance(p0, Mapping):
        start, lb, ub = start_and_bounds(f, p0 and dict.fromkeys(p0, 0.0), bounds)
        if not p0:
            return start, (lb, ub)
        columns = list(start)
        for j, value in zip(
            positions_of(p0, names_to_fit(f, p0), "`p0`"), p0.values(), strict=True
        ):
            columns[j] = numbers(value, "p0")
        starts = _stacked(columns, "The values of `p0`")
    else:
        starts = np.atleast_1d(numbers(p0, "p0"))
        if starts.shape[-1] == 1:
            with suppress(ValueError):  # Unless `f` does not name its parameters.
                starts = np.broadcast_to(starts, (*starts.shape[:-1], len(names_to_fit(f, {}))))
        _, lb, ub = start_and_bounds(f, np.zeros(starts.shape[-1]), bounds)
    if starts.dtype.kind == "c":
        raise ValueError("`p0` must be real, not complex; split it into real and imaginary parts.")
    return starts, (lb, ub)


def require_broadcast(given: Any, name: str, shape: tuple[int, ...], wanted: str) -> None:
    with suppress(ValueError):
        if np.broadcast_shapes(given.shape, shape) == shape:
            return
    raise ValueError(f"`{name}` has shape {given.shape}, but must broadcast to {shape}: {wanted}.")


def rehearse(job: Job, stack: SeriesBlock, has_shared: bool) -> None:
    """Start a fit of zeros with all that the series share, and stop it when it calls the model."""
    ydata, starts, sigma = stack[:3]
    x = None if stack.x is None else np.ones(stack.x.shape[-1])
    y = np.zeros(ydata.shape[-1], complex if ydata.dtype.kind == "c" else float)
    start = np.ones(len(job.names))
    if starts.size and not is_lazy(starts):
        first = real_copy(starts[(0,) * (starts.ndim - 1)], "p0")
        start = first if starts.ndim == 1 else np.where(np.isfinite(first), first, start)
    may_omit = job.nan_policy == "omit" or np.ma.isMaskedArray(ydata) or is_lazy(ydata)
    if sigma is not None and (sigma.ndim > 1 or is_lazy(sigma) or (sigma.ndim and may_omit)):
        sigma = np.ones((), sigma.dtype) * (1 + 1j if sigma.dtype.kind == "c" else 1)

    def stop(xdata: Any, *params: float) -> None:
        raise _Reached(params)

    try:
        job.fit_one(stop, SeriesBlock(y, start, sigma, x))
    except _Reached as reached:
        start = np.array(reached.args[0])
    except TooFewPoints:
        if has_shared or stack.lb is not None:  # Then fewer parameters may be free.
            return
        raise
    except InfeasibleError:
        if (starts.ndim > 1 or is_lazy(starts)) and split_sets(job.constraints)[1]:
            return  # The search was local, so another series' start may do better.
        raise
    _require_arguments(job.f, len(start))
    if ydata.ndim > 1 and x is None and getattr(job.xdata, "shape", None) == ydata.shape:
        _require_shared_xdata(job, start, len(y))
    if ydata.size and not is_lazy(ydata) and stack.lb is None and not is_lazy(stack.x):
        own = None if stack.x is None else stack.x[(0,) * (stack.x.ndim - 1)]
        xdata = job.xdata_of(SeriesBlock(y, start, sigma, own))
        data = checked_data(
            xdata, y, None, *((job.check_finite, job.nan_policy) if x is None else (False, None))
        )
        try:
            with np.errstate(all="ignore"):
                values = job.single_f(data.x, *start)
        except UnitError:
            raise
        except Exception:  # That may be the first series' fault alone.
            return
        Residuals(lambda *_: values, data)(start)


def _require_shared_xdata(job: Job, start: Array, points: int) -> None:
    """`xdata` may have the shape of `ydata` by chance, as a table of predictors."""
    try:
        with np.errstate(all="ignore"):
            values = job.single_f(model_input(job.xdata), *start)
    except Exception:  # The fits will report it.
        return
    if np.shape(values) == job.xdata.shape and np.size(values) != points:
        raise ValueError(
            f"`f` returns shape {job.xdata.shape}, but a series has {points} points. If `xdata` "
            "has a part for each series, pass `xdata_per_series=True`."
        )


def _require_arguments(f: Callable[..., Any], n: int) -> None:
    try:
        with suppress(ValueError):  # Some built-in functions have no signature.
            inspect.signature(f, follow_wrapped=False).bind(*range(n + 1))
    except TypeError as error:
        raise TypeError(
            f"`f` cannot take xdata and {n} parameters ({error}); `p0` must have an entry for each "
            "along its last axis."
        ) from None
