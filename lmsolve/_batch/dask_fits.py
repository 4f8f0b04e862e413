"""Fit a Dask array chunk by chunk, when the results are computed."""

import sys
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmsolve._batch.blocks import fit_arrays
from lmsolve._batch.fits import record_type
from lmsolve._batch.job import Job
from lmsolve._regions.compile_region import as_it_stands
from lmsolve._sets.normalise import as_sets


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array, which it cannot be unless the caller has imported Dask."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def fit_lazily(job: Job, ydata: Any, starts: Any, sigma: Any) -> Any:
    """Return a Dask array of records, of which each array of `Fits` is one field."""
    import dask.array as da

    last = ydata.ndim - 1
    if ydata.numblocks[last] > 1:  # Each task needs whole series, in chunks that still fit memory.
        ydata = ydata.rechunk(dict.fromkeys(range(last), "auto") | {last: -1})
    leading = tuple(range(last))

    def aligned(array: Any) -> tuple[Any, tuple[int, ...] | None]:
        """Chunk it like `ydata`, but leave the axes along which it is broadcast."""
        if array is None or (array.ndim < 2 and not is_lazy(array)):
            return _kept(array), None
        array = array[(None,) * (ydata.ndim - array.ndim)]
        chunks = [ydata.chunks[k] if array.shape[k] == ydata.shape[k] else -1 for k in leading]
        shaped = da.rechunk if is_lazy(array) else da.from_array
        return shaped(array, (*chunks, -1)), (*leading, last)

    return da.blockwise(
        partial(fit_arrays, _as_given(job)),
        leading,
        *aligned(ydata),
        *aligned(starts),
        *aligned(sigma),
        concatenate=True,
        align_arrays=False,
        token="fit_many",
        meta=np.empty((0,) * last, record_type(len(job.names))),
    )


def _as_given(job: Job) -> Job:
    """Return a job that no later change to the caller's arrays or cvxpy parameters alters."""
    sets = as_sets(job.constraints, allow_nonlinear=True)
    return replace(
        job,
        xdata=_kept(job.xdata),
        constraints=[as_it_stands(each, len(job.names)) for each in sets] or None,
        settings={name: _kept(value) for name, value in job.settings.items()},
    )


def _kept(value: Any) -> Any:
    is_data = isinstance(value, list | tuple | dict) or hasattr(value, "__array__")
    return deepcopy(value) if is_data else value
