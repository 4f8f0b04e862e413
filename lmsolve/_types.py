"""Type aliases, constants and small functions that every layer shares."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A dense array, a SciPy sparse array or a LinearOperator: whatever supports `@` and `.T`.
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)
HUGE = 1e150  # Its square is still finite.
FLOAT = np.dtype(float)
TINY = float(np.finfo(float).tiny)


def sizes_or_one(x: Array) -> Array:
    """Return the size of each entry. A zero says nothing of its variable's units, and gets 1."""
    return np.abs(x) + (x == 0)


def irregular(n: int) -> Array:
    """Return a fixed vector, with entries up to 1, that shares no structure with a matrix."""
    return np.sin(np.arange(1.0, n + 1) ** 2)


def inner(a: Array, b: Array) -> float:
    """Return ``a @ b`` without waking the BLAS's threads, which cost more than they save here."""
    return float(a.dot(b) if len(a) < 8192 else np.einsum("i,i->", a, b))


def norm(vector: Array) -> float:
    return math.sqrt(inner(vector, vector))
