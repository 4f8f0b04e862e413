"""Solve with ``H + diag(theta) + B.T @ B``, the one matrix that splitting factorises."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.factorisers import Solve
from lmsolve._linalg.fill_estimates import long_rows
from lmsolve._linalg.matrices import as_dense
from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._types import Array, Matrix


def penalised_inverse(
    saddle: SaddleSolver, core: Matrix, border: Matrix | None, theta: Array, rows: Sequence[Matrix]
) -> Solve:
    """H is ``core + border.T @ border``, and B is the stack of `rows`."""
    n, long = len(theta), [] if border is None or not border.shape[0] else [border]
    for part in rows:
        if isinstance(core, np.ndarray):
            core = core + as_dense(part.T @ part)
        elif isinstance(part, np.ndarray):
            long.append(part)
        else:
            is_long = long_rows(part)
            long += [part[is_long]] if is_long.any() else []
            short = part[~is_long] if is_long.any() else part
            core = sp.csr_array(core + short.T @ short)
    border = None
    if any(isinstance(part, np.ndarray) for part in long):
        border = np.vstack([as_dense(part) for part in long])
        if 2 * len(border) > n:
            core, border = as_dense(core) + border.T @ border, None
    elif long:
        border = sp.vstack(long, format="csr")
    saddle.load(core, border)
    return saddle.inverse(theta, refinements=0)
