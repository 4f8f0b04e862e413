"""Turn the data into the matrices that all the targets share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._estimator.reduction import Table, triangle
from lmsolve._linalg.matrices import as_dense
from lmsolve._types import Array, Matrix

_SAMPLED_ROWS = 100
_MOST_DENSE_RIDGE = 1000  # Coefficients.


class Design(NamedTuple):
    """The weighted residuals ``A @ x - B @ abs(x) - targets[:, k]``, with the ridge rows last.

    x ends with the n coefficients. If there is one more variable, it comes first and is the part
    of the intercept that the offsets leave over.
    """

    A: Matrix
    B: Matrix | None
    targets: Array
    n: int
    x_offset: Array
    y_offset: Array


def make_design(
    X: Matrix,
    Y: Array,
    weights: Array | None,
    abs_term: str | None,
    has_intercept: bool,
    alpha: float,
    may_reduce: bool,
) -> Design:
    """`may_reduce` allows other rows with the same sum of squares to stand for those of X."""
    roots = None if weights is None else np.sqrt(weights)
    table = Table(X, Y, roots, has_intercept, *_shifts(X, Y, weights, has_intercept))
    x_offset, y_offset, width = table.x_shift, table.y_shift, table.width
    top = triangle(table) if may_reduce and abs_term != "identity" else None
    if top is None:
        A, targets = table.whole()
    else:
        if has_intercept:  # Only the first row holds the intercept, which can always satisfy it.
            x_offset = x_offset + top[0, 1:width] / top[0, 0]
            y_offset = y_offset + top[0, width:] / top[0, 0]
            top, width = top[1:, 1:], width - 1
        top = top if len(top) else np.zeros((1, top.shape[1]))
        A, targets = top[:, :width], top[:, width:]
    n, B = X.shape[1], None
    if abs_term == "identity":
        B = sp.diags_array(np.ones(n) if roots is None else roots, format="csr")
    elif abs_term == "columns":
        n //= 2
        A, B = A[:, :-n], A[:, -n:]
        B = joined([[sp.csr_array((len(targets), A.shape[1] - n)), B]], like=B)
    if alpha:
        ridge = np.sqrt(alpha) * sp.eye_array(n, A.shape[1], k=A.shape[1] - n, format="csr")
        is_wide = n > max(_MOST_DENSE_RIDGE, 4 * len(targets))
        A = joined([[A], [ridge]], like=ridge if is_wide else A)
        B = None if B is None else joined([[B], [sp.csr_array(ridge.shape)]], like=A)
        targets = np.vstack([targets, np.zeros((n, Y.shape[1]))])
    return Design(A, B, targets, n, x_offset, y_offset)


def joined(blocks: list[list[Matrix]], like: Matrix) -> Matrix:
    """Return the block matrix, sparse if `like` is."""
    if sp.issparse(like):
        return sp.block_array([list(map(sp.csr_array, row)) for row in blocks], format="csr")
    return np.block([list(map(as_dense, row)) for row in blocks])


def _shifts(X: Matrix, Y: Array, weights: Array | None, has_intercept: bool) -> tuple[Array, Array]:
    """Return a typical row, which the intercept absorbs, so that a huge mean costs no digits.

    The median of a few rows needs no pass over X, and leaves a constant column exactly zero.
    """
    x_shift = np.zeros(X.shape[1])
    if not has_intercept:
        return x_shift, np.zeros(Y.shape[1])
    counted = np.arange(len(Y)) if weights is None else weights.nonzero()[0]
    rows = counted[:: max(len(counted) // _SAMPLED_ROWS, 1)]
    sample, columns = X[rows], np.arange(X.shape[1])
    if sp.issparse(X):  # Shifting any other column would fill it.
        columns = columns[(X != 0).T @ np.ones(len(Y)) > len(Y) / 2]
    sample = as_dense(sample[:, columns]).astype(float)
    middle = np.median(sample, axis=0)
    # Where no column's mean outweighs its spread, X can be used as it is, with no copy.
    if (np.abs(middle) > 3 * np.median(np.abs(sample - middle), axis=0)).any():
        x_shift[columns] = middle
    return x_shift, np.median(Y[rows], axis=0)
