"""Soft thresholding to a given sum, on which several projections rest."""

import numpy as np

from lmsolve._types import Array


def onto_simplex(v: Array, total: Array) -> Array:
    """Return for each row the nearest x with ``x >= 0`` and its own positive ``sum(x)``."""
    shifted = v - v.max(axis=1, keepdims=True)  # Exact for what stays positive, however far v is.
    candidates = shifted
    if len(v) == 1:  # The threshold is at least this floor, so a long row need not all be sorted.
        floor = max(-total[0], (shifted.sum() - total[0]) / v.size)
        candidates = shifted.compress(shifted[0] >= floor * (1 + 1e-9), axis=1)
    top, ranks = np.sort(candidates)[:, ::-1], np.arange(1, candidates.shape[1] + 1)
    counts = ((top.cumsum(axis=1) - total[:, None]) / ranks).argmax(axis=1) + 1
    shifted -= (((top * (ranks <= counts[:, None])).sum(axis=1) - total) / counts)[:, None]
    return np.maximum(shifted, 0.0, out=shifted)


def within_sum(magnitudes: Array, total: Array) -> Array:
    """Return for each row of numbers >= 0 the nearest such whose sum is at most its total."""
    is_over = magnitudes.sum(axis=1) > total
    if not is_over.any():
        return magnitudes
    return np.where(is_over[:, None], onto_simplex(magnitudes, total), magnitudes)
