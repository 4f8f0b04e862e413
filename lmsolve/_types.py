"""Type aliases, constants and the inner product that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A dense array, a SciPy sparse array or a LinearOperator: whatever supports `@` and `.T`.
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
EQUALITY_PROMISE = 1e-12  # How closely `fun` sees an equality hold, relative to its terms.


def inner(a: Array, b: Array) -> float:
    """Return ``a @ b`` without waking the BLAS's threads, which cost more than they save here."""
    return float(a.dot(b) if len(a) < 8192 else np.einsum("i,i->", a, b))
