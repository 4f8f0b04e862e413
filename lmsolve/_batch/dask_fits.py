"""Fit a Dask array chunk by chunk, when the results are computed."""

import sys
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmsolve._batch.blocks import BlockFitter, fit_arrays
from lmsolve._batch.fits import record_type
from lmsolve._batch.job import Job, SeriesBlock
from lmsolve._regions.compile_region import as_they_stand
from lmsolve._types import Array


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array, which it cannot be unless the caller has imported Dask."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def fit_lazily(job: BlockFitter, stack: SeriesBlock) -> Any:
    """Return a Dask array of records, of which each array of `Fits` is one field."""
    return each_chunk(partial(fit_arrays, job), stack, record_type(len(job.names)))


def each_chunk(
    function: Callable[..., Array], stack: SeriesBlock, dtype: Any, **layout: Any
) -> Any:
    """Return the lazy values of `function`, which takes the arrays of a chunk of the stack."""
    import dask.array as da

    ydata: Any = stack.y
    last = ydata.ndim - 1
    if ydata.numblocks[last] > 1:  # Each task needs whole series, in chunks that still fit memory.
        ydata = ydata.rechunk(dict.fromkeys(range(last), "auto") | {last: -1})
    leading = tuple(range(last))

    def aligned(array: Any, axis: int) -> tuple[Any, tuple[int, ...] | None]:
        """Chunk it like `ydata`, but leave the axes along which it is broadcast."""
        if array is None or (array.ndim < 2 and not is_lazy(array)):
            return _kept(array), None
        array = array[(None,) * (ydata.ndim - array.ndim)]
        chunks = [ydata.chunks[k] if array.shape[k] == ydata.shape[k] else -1 for k in leading]
        shaped = da.rechunk if is_lazy(array) else da.from_array
        return shaped(array, (*chunks, -1)), (*leading, last + axis)

    return da.blockwise(
        function,
        leading,
        *(part for k, each in enumerate((ydata, *stack[1:])) for part in aligned(each, k)),
        concatenate=True,
        align_arrays=False,
        token="fit_many",
        meta=np.empty((0,) * last, dtype),
        **layout,
    )


def as_given(job: Job) -> Job:
    """Return a job that no later change to the caller's arrays or cvxpy parameters alters."""
    return replace(
        job,
        xdata=_kept(job.xdata),
        constraints=as_they_stand(job.constraints, len(job.names)),
        settings={name: _kept(value) for name, value in job.settings.items()},
    )


def _kept(value: Any) -> Any:
    is_data = isinstance(value, list | tuple | dict) or hasattr(value, "__array__")
    return deepcopy(value) if is_data else value
