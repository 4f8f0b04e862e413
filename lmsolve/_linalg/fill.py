"""Foresee how much a sparse symmetric matrix fills in when it is factorised."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmsolve._types import Array

MOST_STORED = 100_000_000  # Entries of a dense or banded factor: 800 MB.
_MOST_HUBS = 3000


class Profile(NamedTuple):
    """The envelope of a matrix in a good order, less any hubs: rows far fuller than the rest."""

    order: Array
    bandwidth: int
    mean_width: float
    has_hubs: bool
    degree: float

    @property
    def stays_sparse(self) -> bool:
        """Whether the graph is like a tree or a planar mesh, which minimum degree orders well."""
        return self.degree <= 4 or self.mean_width <= 4 * np.sqrt(len(self.order))

    @property
    def suits_band(self) -> bool:
        """Whether to pay for the zeros in a band: LAPACK's flops are far cheaper than sparse ones."""
        return (
            not self.has_hubs
            and self.bandwidth <= 4 * self.mean_width + 8
            and (self.degree > 4 or self.bandwidth <= 32)
            and self.bandwidth * len(self.order) <= MOST_STORED
        )


def profile(matrix: sp.csr_array) -> Profile:
    degrees = np.diff(matrix.indptr)
    hubs = degrees > max(20 * np.median(degrees), 50)
    has_hubs = 0 < np.count_nonzero(hubs) <= _MOST_HUBS
    if has_hubs:
        matrix = matrix[~hubs][:, ~hubs]
    n = matrix.shape[0]
    orders = np.arange(n), reverse_cuthill_mckee(matrix, symmetric_mode=True)
    order, widths = min(((o, _widths(matrix, o)) for o in orders), key=lambda pair: pair[1].max())
    return Profile(order, int(widths.max()), float(widths.mean()), has_hubs, matrix.nnz / n)


def _widths(matrix: sp.csr_array, order: Array) -> Array:
    place = np.argsort(order)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    first = place.copy()
    first[filled] = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    return np.maximum(place - first, 0)
