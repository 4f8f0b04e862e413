"""Ceres, through `ceres.cc`, which is compiled on first use and called in this process."""

import ctypes
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
from numpy.ctypeslib import ndpointer

from benchmarks.data import Unavailable
from benchmarks.race import thread_pools

SOURCE = Path(__file__).with_suffix(".cc")
LIBRARY = SOURCE.parents[2] / "build" / "ceres" / "bundle.so"
_FLAGS = "-std=c++17 -O3 -DNDEBUG -shared -fPIC -I/usr/include/eigen3 -lceres -lglog"
_MISSING = "not installed: apt-get install g++ libceres-dev"


def _compile():
    LIBRARY.parent.mkdir(parents=True, exist_ok=True)
    draft, log = LIBRARY.with_suffix(".part"), LIBRARY.with_suffix(".log")
    command = ["g++", SOURCE, "-o", draft, *_FLAGS.split()]
    try:
        with log.open("w") as errors:
            subprocess.run(command, check=True, stderr=errors)
    except FileNotFoundError as error:
        raise Unavailable(_MISSING) from error
    except subprocess.CalledProcessError as error:
        raise Unavailable(f"{_MISSING}, or see build/ceres/{log.name}") from error
    draft.replace(LIBRARY)


@cache
def build():
    """Return the compiled function. Call this before the clock starts."""
    if not LIBRARY.exists() or LIBRARY.stat().st_mtime < SOURCE.stat().st_mtime:
        _compile()
    try:
        function = ctypes.CDLL(LIBRARY).adjust_bundle
    except OSError as error:
        raise Unavailable(f"{_MISSING}, or remove build/ceres") from error
    reals, integers = ndpointer(float, flags="C"), ndpointer(np.intc, flags="C")
    function.argtypes = reals, ctypes.c_int, integers, reals, ctypes.c_double, ctypes.c_int
    function.restype = None
    return function


def adjust_bundle(x0, columns, seen, tol=1e-6):
    """A row of `columns` places a sighting's camera, of 9 numbers, and its point in x."""
    x, offsets = x0.copy(), np.ascontiguousarray(columns[:, [0, 9]], np.intc)
    # Ceres has a pool of its own, which gets as many threads as the race allows to BLAS.
    threads = max((pool["num_threads"] for pool in thread_pools().info()), default=1)
    build()(x, len(seen), offsets, np.ascontiguousarray(seen), tol, threads)
    return x
