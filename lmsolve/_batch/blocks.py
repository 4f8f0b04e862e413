"""Fit arrays that are in memory, a block of series at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from lmsolve._batch.fits import record_type
from lmsolve._batch.job import Job, Outcome, SeriesBlock
from lmsolve._checks import number_copy, warn
from lmsolve._types import Array

# Numbers in a block's data and Hessians. That is enough fits to share the cost of each NumPy call
# even in the last iterations, where few are left.
_BLOCK = 400_000
_BLOCKS_A_WORKER = 4  # So that a slow block does not keep the other workers waiting.


def fit_arrays(
    job: Job,
    ydata: Array,
    starts: Array,
    sigma: Array | None,
    n_jobs: int | None = 1,
    advance: Callable[[int], Any] = int,
) -> Array:
    """Return a record for each series, with one warning for all that failed."""
    import joblib  # Kept out of `import lmsolve`.

    shape, n = ydata.shape[:-1], len(job.names)
    count, workers = math.prod(shape), joblib.effective_n_jobs(n_jobs)
    size = max(_BLOCK // (ydata.shape[-1] + n * n), 1)
    if workers > 1:
        size = min(size, count // (_BLOCKS_A_WORKER * workers) + 1)
    blocks = _blocks(ydata, starts, sigma, size)
    outcomes: Iterable[Outcome]
    if workers > 1:
        try:
            parallel = joblib.Parallel(n_jobs, return_as="generator")
        except ValueError:  # This back end can only return them all at the end.
            parallel = joblib.Parallel(n_jobs)
        outcomes = parallel(joblib.delayed(job.fit_block)(block) for block in blocks)
    else:
        outcomes = (job.fit_block(block, advance) for block in blocks)

    records, done, failed, example = np.empty(count, record_type(n)), 0, 0, ""
    for found, reason in outcomes:
        records[done : done + len(found)] = found
        if reason and not example:
            index = np.unravel_index(done + found["success"].argmin(), shape)
            example = f"The first, at {list(map(int, index))}, gave {reason}"
        done, failed = done + len(found), failed + int(np.count_nonzero(~found["success"]))
        if workers > 1:
            advance(len(found))
    if failed:
        message = f"{failed} of {count} series could not be fitted, and have `success` False."
        warn(f"{message} {example}", OptimizeWarning)
    return records.reshape(shape)


def _blocks(ydata: Array, starts: Array, sigma: Array | None, size: int) -> Iterator[SeriesBlock]:
    """Copy one block at a time, since reshaping could copy a whole array."""
    shape = ydata.shape[:-1] or (1,)

    def rows(array: Array, width: int, index: tuple[Array, ...]) -> Array:
        picked = np.broadcast_to(np.ma.getdata(array), (*shape, width))[index]
        picked = np.ascontiguousarray(number_copy(picked, "ydata"))
        if np.ma.getmask(array) is np.ma.nomask:
            return picked
        return np.ma.array(
            picked, mask=np.broadcast_to(np.ma.getmask(array), (*shape, width))[index]
        )

    count, m = math.prod(shape), ydata.shape[-1]
    for first in range(0, count, size):
        index = np.unravel_index(np.arange(first, min(first + size, count)), shape)
        errors = None if sigma is None else np.ma.filled(rows(sigma, m, index), np.nan)
        guesses = np.ma.filled(rows(starts, starts.shape[-1], index), np.nan)
        yield SeriesBlock(rows(ydata, m, index), guesses, errors)
