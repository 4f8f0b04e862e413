"""Foresee how much a sparse symmetric matrix fills in when it is factorised."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._types import Array

MOST_STORED = 100_000_000  # Entries of a dense factor: 800 MB.
_MOST_HUBS = 3000


class Profile(NamedTuple):
    """The envelope of a matrix in a good order, less any hubs: rows far fuller than the rest.

    Its mean width is about the size of the separators, which become dense blocks of the factor.
    """

    size: int
    width: float
    has_hubs: bool
    degree: float

    @property
    def stays_sparse(self) -> bool:
        """Whether the graph is like a tree or a planar mesh."""
        return self.degree <= 4 or self.width <= 4 * np.sqrt(self.size)

    @property
    def has_small_separators(self) -> bool:
        return self.width <= min(self.size / 8, 2500)

    @property
    def suits_fronts(self) -> bool:
        return self.degree > 4 and self.width > 200 and not self.has_hubs


def profile(matrix: sp.csr_array) -> Profile:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degrees = np.diff(matrix.indptr)
    hubs = degrees > max(20 * np.median(degrees), 50)
    has_hubs = 0 < int(hubs.sum()) <= _MOST_HUBS
    if has_hubs:
        matrix = matrix[~hubs][:, ~hubs]
    n = matrix.shape[0]
    width = _widths(matrix, reverse_cuthill_mckee(matrix, symmetric_mode=True)).mean()
    return Profile(n, float(width), has_hubs, matrix.nnz / n)


def _widths(matrix: sp.csr_array, order: Array) -> Array:
    place = np.argsort(order)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    first = place.copy()
    first[filled] = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    return np.maximum(place - first, 0)
