"""Directions that keep linear equalities."""

import numpy as np
from scipy.linalg import lapack

from lmsolve._types import Array

_DEPENDENT = 1e-13  # A pivot below this, of rows whose entries are at most 1, is rounding.
_WHOLE = 1e-14  # So is such a distance from a whole number.


def null_space_basis(rows: Array, preference: Array | float = 1.0) -> tuple[Array, Array]:
    """Return the free variables, and a row for each that moves it by 1 and keeps ``rows @ x``.

    The entries of `rows` are at most 1. The basic variables, which follow, are those of high
    `preference`. Unlike an orthogonal basis, this leaves unrelated variables alone.
    """
    n = rows.shape[1]
    if not rows.size:
        return np.arange(n), np.eye(n)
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
        # Whole numbers are made exact, so that twins stay equal and other variables stay put.
        whole = response.round()
        directions[:, basic] = np.where(np.abs(response - whole) < _WHOLE, whole, response)
    return free, directions


def free_directions(rows: Array, preference: Array | float = 1.0) -> Array:
    """Return the same directions, each with a largest entry of 1."""
    directions = null_space_basis(rows, preference)[1]
    return directions / np.abs(directions).max(axis=1, keepdims=True, initial=0.0)
