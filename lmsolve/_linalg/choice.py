"""Choose dense, sparse or matrix-free algebra, from the first Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.fill import MOST_STORED, profile
from lmsolve._linalg.iterative import IterativeSystem
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._linalg.sparse import SparseSystem
from lmsolve._linalg.system import System, Unfinished
from lmsolve._types import Matrix

_SMALL = 40_000  # Entries: below this, sparse bookkeeping costs more than dense arithmetic.


class Algebra(NamedTuple):
    """A kind of system, and how to bring each Jacobian to the storage that it takes."""

    system: type[System]
    stored: Callable[[Matrix], Matrix]


def choose_algebra(jacobian: Matrix) -> Algebra:
    if isinstance(jacobian, np.ndarray):
        return Algebra(DenseSystem, as_dense)
    m, n = jacobian.shape
    if not sp.issparse(jacobian):
        if min(m, n) <= 300 and m * n <= 2_000_000:
            return Algebra(DenseSystem, as_dense)
        return Algebra(IterativeSystem, _unchanged)
    if m * n <= max(_SMALL, 5 * jacobian.nnz):
        return Algebra(DenseSystem, as_dense)
    if n <= 200:
        return Algebra(DenseSystem, sp.csr_array)
    return Algebra(_by_fill(jacobian), sp.csr_array)


def _by_fill(jacobian: sp.csr_array) -> type[System]:
    m, n = jacobian.shape
    norms = column_norms(jacobian)
    scale = norms + (norms == 0)
    system = SparseSystem(jacobian, scale)
    if system.products <= max(MOST_STORED, 30 * jacobian.nnz):
        envelope = profile(system.hessian)
        if envelope.stays_sparse:
            return SparseSystem
        fallback = SparseSystem if envelope.has_small_separators else None
    else:
        fallback = None
    try:  # A well-conditioned system needs no factors at all.
        probe = np.random.default_rng(0).standard_normal(m)
        IterativeSystem(jacobian, scale).by_lsmr(0.0, probe, 1e-6, min(n // 10, 200))
    except Unfinished:
        return fallback or (DenseSystem if n * n <= MOST_STORED else IterativeSystem)
    return IterativeSystem


def _unchanged(jacobian: Matrix) -> Matrix:
    return jacobian
