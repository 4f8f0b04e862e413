"""Keep cvxpy's advice on problems that the user did not write from reaching the user."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The filters belong to the process. Two threads that overlapped would restore each other's.
_FILTERS = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield
