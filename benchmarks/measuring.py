"""Measure time and memory."""

import resource
import statistics
import sys
import tracemalloc
from functools import wraps
from time import perf_counter, sleep

from scipy.sparse.linalg import LinearOperator

from benchmarks.limits import limited

SETTLE = 0.03  # Seconds for one BLAS's spinning threads to rest before the next contender.
LONG_RUN = 0.75  # A run this long is timed once: warming up would change little.
REPEAT_FOR = 0.09
FRESH_PROCESS_LIMIT = 120.0


def once(call):
    """Return the seconds that a call takes, and its result."""
    sleep(SETTLE)
    start = perf_counter()
    result = call()
    return perf_counter() - start, result


def repeated(call, first):
    """Return the median time of a call, given that of a first run, which warmed it up."""
    if first >= LONG_RUN:
        return first
    times = []
    while len(times) < 3 or sum(times) < REPEAT_FOR:
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
        if sum(times) > LONG_RUN:
            break
    return statistics.median(times)


def timed(call):
    """Return the typical time of a call, and its result."""
    first, result = once(call)
    return repeated(call, first), result


class Stopwatch:
    """Adds up the time inside the functions that it watches, and their operators' products."""

    def __init__(self):
        self.seconds = 0.0

    def watch(self, function):
        @wraps(function)  # A model's signature names its parameters.
        def watched(*args):
            start = perf_counter()
            value = function(*args)
            self.seconds += perf_counter() - start
            if isinstance(value, LinearOperator):
                products = self.watch(value.matvec), self.watch(value.rmatvec)
                return LinearOperator(value.shape, *products, dtype=value.dtype)
            return value

        return watched


def timed_with_share(call):
    """Time `call(watch)`; also return the share inside what it watched, or None if nothing."""
    shares = []

    def run():
        stopwatch, start = Stopwatch(), perf_counter()
        result = call(stopwatch.watch)
        shares.append(stopwatch.seconds / (perf_counter() - start))
        return result

    seconds, result = timed(run)
    return seconds, statistics.median(shares) or None, result


def traced(call):
    """Return the peak bytes of Python objects and NumPy arrays made by a call, and its result."""
    tracemalloc.start()
    try:
        result = call()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def peak_resident():
    """Return this process's peak bytes, with those of compiled libraries, which `traced` misses."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(function, *args):
    # A spawned child would inherit its parent's peak; one from the fork server does not.
    return limited(FRESH_PROCESS_LIMIT, function, *args, start_method="forkserver")
