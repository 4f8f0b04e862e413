"""The map that evaluates difference probes in parallel."""

import multiprocessing
import multiprocessing.pool
import numbers
import pickle
from collections.abc import Callable, Iterable
from typing import Any


class Processes:
    """A map over a pool of our own, which starts at its first use."""

    def __init__(self, count: int | None) -> None:
        self._count = count
        self._pool: multiprocessing.pool.Pool | None = None

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if self._pool is None:
            _require_picklable(function)
            self._pool = multiprocessing.Pool(self._count)
        return self._pool.map(function, items)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()


def parallel_map(workers: Any) -> Callable[..., Any] | None:
    if workers is None or callable(workers):
        return workers
    if not (isinstance(workers, numbers.Integral) and (int(workers) > 0 or workers == -1)):
        raise ValueError(f"`workers` must be a map, a count, or -1 for all cores, not {workers!r}.")
    return None if workers == 1 else Processes(None if workers == -1 else int(workers))


def _require_picklable(function: Callable[[Any], Any]) -> None:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "With a count for `workers`, the function and its arguments go to other processes, "
            f"but they cannot be pickled: {error}. Define the function at the top of a module, or "
            "pass the `map` of a thread pool."
        ) from None
