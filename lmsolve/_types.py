"""Type aliases and constants that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A dense array, a SciPy sparse array or a LinearOperator: whatever supports `@` and `.T`.
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
