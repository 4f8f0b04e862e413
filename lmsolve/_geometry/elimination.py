"""Directions that keep linear equalities."""

import numpy as np
from scipy.linalg import lapack

from lmsolve._types import Array

_DEPENDENT = 1e-13  # A pivot below this, of rows whose entries are at most 1, is rounding.
_NEGLIGIBLE = 1e-14  # So is a response below this, which would move an unrelated variable.


def free_directions(rows: Array, preference: Array | float = 1.0) -> Array:
    """Return a basis of the null space of `rows`, whose entries are at most 1, as rows.

    Each direction moves one free variable and the basic ones, which are those of high `preference`
    where there is a choice. Unlike an orthogonal basis, this leaves unrelated variables alone.
    """
    n = rows.shape[1]
    if not rows.size:
        return np.eye(n)
    preference = np.broadcast_to(preference, n)
    factor, pivots = lapack.dgeqp3(rows * preference)[:2]
    pivots -= 1
    rank = np.count_nonzero(np.abs(factor.diagonal()) > _DEPENDENT)
    basic, free = pivots[:rank], pivots[rank:]
    directions = np.zeros((len(free), n))
    directions[np.arange(len(free)), free] = 1.0
    if rank and len(free):
        response = -lapack.dtrtrs(factor[:rank, :rank], factor[:rank, rank:])[0].T
        response *= preference[basic] / preference[free, None]
        directions[:, basic] = np.where(np.abs(response) < _NEGLIGIBLE, 0.0, response)
    return directions / np.abs(directions).max(axis=1, keepdims=True)
