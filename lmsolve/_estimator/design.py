"""Turn the data into the matrices that all the targets share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._estimator.reduction import Table, Triangle, shifts, triangle
from lmsolve._linalg.matrices import as_dense
from lmsolve._types import Array, Matrix

_MOST_DENSE_RIDGE = 1000  # Coefficients.
_WIDE = 4  # With more coefficients than this for each row, a dense ridge would dwarf the data.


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


def reduced_rows(
    X: Matrix, Y: Array, weights: Array | None, has_intercept: bool, may_reduce: bool
) -> Table | Triangle:
    """`may_reduce` allows other rows with the same sum of squares to stand for those of X."""
    roots = None if weights is None else np.sqrt(weights)
    table = Table(X, Y, roots, has_intercept, *shifts(X, Y, weights, has_intercept))
    return (may_reduce and triangle(table)) or table


def make_design(rows: Table | Triangle, abs_term: str | None, alpha: float) -> Design:
    x_offset, y_offset, width, roots = rows.x_shift, rows.y_shift, rows.width, None
    if isinstance(rows, Table):
        (A, targets), roots = rows.whole(), rows.roots
    else:
        top = rows.top
        if rows.has_ones:  # Only the first row holds the intercept, which can always satisfy it.
            x_offset = x_offset + top[0, 1:width] / top[0, 0]
            y_offset = y_offset + top[0, width:] / top[0, 0]
            top, width = top[1:, 1:], width - 1
        top = top if len(top) else np.zeros((1, top.shape[1]))
        A, targets = top[:, :width], top[:, width:]
    n, B = len(x_offset), None
    if abs_term == "identity":
        B = sp.diags_array(np.ones(n) if roots is None else roots, format="csr")
    elif abs_term == "columns":
        n //= 2
        A, B = A[:, :-n], A[:, -n:]
        B = joined([[sp.csr_array((len(targets), A.shape[1] - n)), B]], like=B)
    if alpha:
        ridge = np.sqrt(alpha) * sp.eye_array(n, A.shape[1], k=A.shape[1] - n, format="csr")
        is_wide = n > max(_MOST_DENSE_RIDGE, _WIDE * len(targets))
        A = joined([[A], [ridge]], like=ridge if is_wide else A)
        B = None if B is None else joined([[B], [sp.csr_array(ridge.shape)]], like=A)
        targets = np.vstack([targets, np.zeros((n, len(y_offset)))])
    return Design(A, B, targets, n, x_offset, y_offset)


def joined(blocks: list[list[Matrix]], like: Matrix) -> Matrix:
    """Return the block matrix, sparse if `like` is."""
    if sp.issparse(like):
        return sp.block_array([list(map(sp.csr_array, row)) for row in blocks], format="csr")
    return np.block([list(map(as_dense, row)) for row in blocks])
