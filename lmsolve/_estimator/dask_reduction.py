"""Reduce a Dask array where its chunks lie, and predict from one lazily."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from lmsolve._batch.dask_fits import is_lazy
from lmsolve._checks import real_array
from lmsolve._estimator.reduction import Table, Triangle, merged, shifts, whole_triangle
from lmsolve._types import Array, Matrix

_FAN_IN = 8  # Triangles in one merge.


def reduce_chunks(X: Any, Y: Any, weights: Any, has_intercept: bool) -> Triangle:
    """Make one pass over X. Only triangles leave the workers, and they are merged in a tree."""
    import dask
    import dask.array as da

    X = _with_whole_rows(X)

    def pieces(array: Any) -> Any:
        split = da.rechunk if is_lazy(array) else da.from_array
        # Optimised apart, the graphs of X and of a y made from it would each load X.
        return split(array, (X.chunks[0], *array.shape[1:])).to_delayed(optimize_graph=False).flat

    shares = [None] * X.numblocks[0] if weights is None else pieces(weights)
    rows = zip(pieces(X), pieces(Y), shares, strict=True)
    parts = [dask.delayed(_reduced)(*each, has_intercept) for each in rows]
    while len(parts) > 1:
        groups = [parts[first : first + _FAN_IN] for first in range(0, len(parts), _FAN_IN)]
        parts = [dask.delayed(_merged)(*group) for group in groups]
    if (found := parts[0].compute()) is None:
        raise ValueError("`sample_weight` must not be all zero.")
    return found


def can_predict_lazily(X: Any) -> bool:
    """Rows of unknown count that are split along the columns too may not line up."""
    return is_lazy(X) and X.ndim == 2 and (X.numblocks[1] == 1 or not np.isnan(X.shape[0]))


def predict_chunks(X: Any, multipliers: Array, intercept: Any) -> Any:
    X, shape = _with_whole_rows(X), multipliers.shape[:-1]
    return X.map_blocks(
        _predicted,
        multipliers.copy(),
        np.copy(intercept),
        chunks=(X.chunks[0], *shape),
        drop_axis=[] if shape else [1],
        meta=np.empty((0, *shape)),
    )


def _with_whole_rows(X: Any) -> Any:
    if X.numblocks[1] == 1:
        return X
    return X.rechunk({1: -1} if np.isnan(X.shape[0]) else {0: "auto", 1: -1})


def _checked(X: Matrix) -> Matrix:
    X = check_array(X, accept_sparse="csr", ensure_min_samples=0, input_name="X")
    return sp.csr_array(X, dtype=float, copy=True) if sp.issparse(X) else X


def _reduced(X: Matrix, Y: Array, weights: Array | None, has_intercept: bool) -> Triangle | None:
    """Return None for rows that count for nothing."""
    X, Y, roots = _checked(X), real_array(Y, "y"), None
    if weights is not None:
        if ((weights := real_array(weights, "sample_weight")) < 0).any():
            raise ValueError("`sample_weight` must have no negative weight.")
        roots = np.sqrt(weights)
    if not (len(Y) if roots is None else roots.any()):
        return None
    return whole_triangle(Table(X, Y, roots, has_intercept, *shifts(X, Y, weights, has_intercept)))


def _merged(*parts: Triangle | None) -> Triangle | None:
    given = [part for part in parts if part is not None]
    return merged(given) if given else None


def _predicted(X: Matrix, multipliers: Array, intercept: Array) -> Array:
    return _checked(X) @ multipliers.T + intercept
