"""Fit a Dask array chunk by chunk, when the results are computed."""

import sys
from functools import partial
from typing import Any

import numpy as np

from lmsolve._batch.blocks import fit_arrays
from lmsolve._batch.job import Job
from lmsolve._batch.result import record_type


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
            return array, None
        array = array[(None,) * (ydata.ndim - array.ndim)]
        chunks = [ydata.chunks[k] if array.shape[k] == ydata.shape[k] else -1 for k in leading]
        shaped = da.rechunk if is_lazy(array) else da.from_array
        return shaped(array, (*chunks, -1)), (*leading, last)

    return da.blockwise(
        partial(fit_arrays, job),
        leading,
        *aligned(ydata),
        *aligned(starts),
        *aligned(sigma),
        concatenate=True,
        align_arrays=False,
        token="fit_many",
        meta=np.empty((0,) * last, record_type(len(job.names))),
    )
