"""Linear algebra on stacks of small matrices, where one bad matrix must not stop the others."""

import numpy as np

from lmsolve._types import Array


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each vector by its own matrix, or all of them by one."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return np.einsum("kij,kj->ki", matrices, vectors)


def dots(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def diagonals(matrices: Array) -> Array:
    """Return a view that can be written to."""
    return np.einsum("...ii->...i", matrices)


def outers(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def solved(matrices: Array, sides: Array) -> Array:
    """Return `numpy.linalg.solve`, with NaN for each matrix that is singular."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(matrices).sign[..., None, None] == 0
        regular = np.where(is_singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(is_singular, np.nan, np.linalg.solve(regular, sides))


def inverses(matrices: Array) -> Array:
    return solved(matrices, np.eye(matrices.shape[-1]))
