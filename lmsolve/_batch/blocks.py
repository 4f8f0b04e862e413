"""Fit arrays that are in memory, a block of series at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeWarning

from lmsolve._batch.fits import record_type
from lmsolve._batch.job import Outcome, SeriesBlock
from lmsolve._checks import number_copy, warn
from lmsolve._types import Array

# Numbers in a block's data and Hessians. That is enough fits to share the cost of each NumPy call
# even in the last iterations, where few are left.
_BLOCK = 400_000
_BLOCKS_A_WORKER = 4  # So that a slow block does not keep the other workers waiting.


class BlockFitter(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    def fit_block(self, block: SeriesBlock, advance: Callable[[int], Any] = int) -> Outcome: ...


def each_block(
    function: Callable[[SeriesBlock], Any], stack: SeriesBlock, n_jobs: int | None
) -> Iterable[Any]:
    """Call `function` on the blocks of a stack, whose arrays broadcast along any leading axes."""
    import joblib  # Kept out of `import lmsolve`.

    count, workers = math.prod(stack.y.shape[:-1]), joblib.effective_n_jobs(n_jobs)
    size = max(_BLOCK // (stack.y.shape[-1] + stack.starts.shape[-1] ** 2), 1)
    if workers == 1:
        return map(function, _blocks(stack, size))
    size = min(size, count // (_BLOCKS_A_WORKER * workers) + 1)
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # This back end can only return them all at the end.
        parallel = joblib.Parallel(n_jobs)
    return parallel(joblib.delayed(function)(block) for block in _blocks(stack, size))


def fit_arrays(
    job: BlockFitter, *arrays: Any, n_jobs: int | None = 1, advance: Callable[[int], Any] = int
) -> Array:
    """Return a record for each series of a stack, with one warning for all that failed."""
    import joblib

    stack, n = SeriesBlock(*arrays), len(job.names)
    count, is_serial = math.prod(shape := stack.y.shape[:-1]), joblib.effective_n_jobs(n_jobs) == 1
    fit = (lambda block: job.fit_block(block, advance)) if is_serial else job.fit_block
    outcomes = each_block(fit, stack, n_jobs)
    records, done, failed, example = np.empty(count, record_type(n)), 0, 0, ""
    for found, reason in outcomes:
        records[done : done + len(found)] = found
        if reason and not example:
            index = np.unravel_index(done + found["success"].argmin(), shape)
            example = f"The first, at {list(map(int, index))}, gave {reason}"
        done, failed = done + len(found), failed + int(np.count_nonzero(~found["success"]))
        if not is_serial:
            advance(len(found))
    if failed:
        message = f"{failed} of {count} series could not be fitted, and have `success` False."
        warn(f"{message} {example}", OptimizeWarning)
    return records.reshape(shape)


def _blocks(stack: SeriesBlock, size: int) -> Iterator[SeriesBlock]:
    """Copy one block at a time, since reshaping could copy a whole array."""
    shape = stack.y.shape[:-1] or (1,)

    def rows(array: Any, index: tuple[Array, ...], width: int = 0) -> Any:
        if array is None:
            return None
        width = width or array.shape[-1]
        picked = np.broadcast_to(np.ma.getdata(array), (*shape, width))[index]
        picked = np.ascontiguousarray(number_copy(picked, "ydata"))
        if np.ma.getmask(array) is np.ma.nomask:
            return picked
        return np.ma.array(
            picked, mask=np.broadcast_to(np.ma.getmask(array), (*shape, width))[index]
        )

    count, m = math.prod(shape), stack.y.shape[-1]
    for first in range(0, count, size):
        index = np.unravel_index(np.arange(first, min(first + size, count)), shape)
        y, starts, x, lb, ub, sizes = (rows(each, index) for each in (*stack[:2], *stack[3:]))
        errors = None if stack.sigma is None else np.ma.filled(rows(stack.sigma, index, m), np.nan)
        yield SeriesBlock(y, np.ma.filled(starts, np.nan), errors, x, lb, ub, sizes)
