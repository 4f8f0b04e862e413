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


def choose_algebra(jacobian: Matrix, is_constrained: bool = False) -> Algebra:
    m, n = jacobian.shape
    if isinstance(jacobian, np.ndarray):
        has_no_room_for_hessian = is_constrained and m < n and n * n > 2 * MOST_STORED
        return Algebra(IterativeSystem if has_no_room_for_hessian else DenseSystem, as_dense)
    if not sp.issparse(jacobian):
        is_small = min(m, n) <= 300 and max(m, n) * n <= 2_000_000
        if is_small or (max(m, n) * n <= MOST_STORED / 5 and not _suits_iteration(jacobian)):
            return Algebra(DenseSystem, as_dense)
        return Algebra(IterativeSystem, _unchanged)
    if max(m, n) * n <= max(_SMALL, 5 * jacobian.nnz):
        return Algebra(DenseSystem, as_dense)
    return Algebra(DenseSystem if n <= 200 else _by_fill(jacobian), sp.csr_array)


def _by_fill(jacobian: sp.csr_array) -> type[System]:
    n = jacobian.shape[1]
    system = SparseSystem(jacobian, np.ones(n))
    can_form = system.products <= max(MOST_STORED, 30 * jacobian.nnz)
    envelope = profile(system.hessian) if can_form else None
    if envelope and envelope.stays_sparse:
        return SparseSystem
    if _suits_iteration(jacobian):
        return IterativeSystem
    if envelope and envelope.has_small_separators:
        return SparseSystem
    return DenseSystem if n * n <= MOST_STORED else IterativeSystem


def _suits_iteration(jacobian: Matrix) -> bool:
    """Whether LSMR solves a system in far less time than a dense factorisation would take."""
    m, n = jacobian.shape
    norms, probe = column_norms(jacobian), np.random.default_rng(0).standard_normal(m)
    try:
        IterativeSystem(jacobian, norms + (norms == 0)).by_lsmr(0.0, probe, 1e-6, min(n // 10, 200))
    except Unfinished:
        return False
    return True


def _unchanged(jacobian: Matrix) -> Matrix:
    return jacobian
