"""Foresee what it takes to factorise ``J.T @ J``, with or without constraint rows, unformed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.sparse_patterns import repeats_last_row
from lmsolve._linalg.symbolic_analysis import factor_entries
from lmsolve._linalg.timings import BLOCKED, CALL, GATHERED, SCALAR, STREAMED, product_seconds
from lmsolve._memory import fits
from lmsolve._types import Array, Matrix

SHORT_ROW = 20  # Entries. Its outer product is small enough to add to any matrix.
_MOST_LONG_ROWS = 3000
MESH_WIDTH = 4  # Times the root of n: the envelope of a planar mesh.
_TANGLED = 0.2  # Of n. Only a random graph has so wide an envelope, and no order helps it.
_DENSE_ROW = 10  # Times the root of n, as in minimum-degree orders.
_HUB_FILL = 3
_TALL = 10  # Rows for each column, of which many are then likely to be alike.
_NARROW = 24  # An envelope that no ordering is worth improving on.
_LONG_SEPARATOR = 200
_COPIES = 4  # Of a matrix: itself, a shifted copy, its factor, and room to work.


class Factoring(NamedTuple):
    """Seconds to form the matrix, to factorise it, and to solve once; inf if it cannot fit."""

    form: float
    factor: float
    solve: float
    is_dense: bool
    width: float = 0.0  # Of the envelope, which is about the size of the separators.
    scalar_factor: float = math.inf  # For a solver that has no dense kernels.

    @property
    def total(self) -> float:
        return self.form + self.factor


def factoring(
    jacobian: Matrix, rows: Sequence[Matrix] = (), alone: Factoring | None = None
) -> Factoring:
    """Return the costs for the better of dense and sparse factors; `alone` is without the rows."""
    dense, (m, n) = _dense(jacobian, rows), jacobian.shape
    is_array = isinstance(jacobian, np.ndarray)
    if not (sp.issparse(jacobian) or (is_array and is_wide(m, n))):
        return dense
    sparse = _sparse([jacobian, *rows], alone.width if alone else None)
    if is_array or sparse.form + 3 * sparse.factor <= dense.form + 3 * dense.factor:
        return sparse
    return dense._replace(width=sparse.width, scalar_factor=sparse.scalar_factor)


def is_wide(m: int, n: int) -> bool:
    """Whether a dense Jacobian is best kept as a few long rows beside a diagonal."""
    return n > max(3 * m, 200)


def suits_fronts(matrix: sp.csr_array) -> bool:
    """Whether a symmetric matrix has separators so long that dense kernels pay."""
    degrees = np.diff(matrix.indptr)
    if not degrees.mean() > 4 or degrees.max() > max(20 * np.median(degrees), 50):
        return False
    if (envelope := _envelope(matrix) / 2) <= _LONG_SEPARATOR:  # Its square's is twice its own.
        return False
    is_grid = degrees.max() == np.median(degrees)
    return is_grid or _analysed_width(matrix, 2 * envelope) > envelope


def long_rows(matrix: sp.csr_array) -> Array:
    """Return which rows to keep apart, since they are few and would fill the factor in."""
    lengths = np.diff(matrix.indptr).astype(float)
    most = min(_MOST_LONG_ROWS, matrix.shape[1] / 3)
    for longest in (SHORT_ROW, math.sqrt(10 * max(matrix.nnz, 1000))):
        if np.count_nonzero(is_long := lengths > longest) <= most:
            # The rows of a network's hubs are long, but add little more than the others do.
            squares = lengths * lengths
            return is_long & (squares[is_long].sum() > _HUB_FILL * squares[~is_long].sum())
    return np.zeros(len(lengths), dtype=bool)


def _dense(jacobian: Matrix, rows: Sequence[Matrix]) -> Factoring:
    m, n = jacobian.shape
    entries = n * n * _COPIES
    if isinstance(jacobian, np.ndarray) or sp.issparse(jacobian):
        form = gram_seconds(jacobian)
    else:
        form = min(m, n) * product_seconds(jacobian) + BLOCKED * m * n * n / 2
        entries += 2 * m * n
    if not fits(8 * entries):
        return Factoring(math.inf, math.inf, math.inf, True)
    factor = 10 * CALL + BLOCKED * n**3 / 5 + 10 * STREAMED * n * n
    scalar = SCALAR * (n**3 / 6 + sum(_products(part) / 2 for part in rows))
    factor += sum(map(gram_seconds, rows))
    return Factoring(form, factor, 3 * CALL + STREAMED * n * n, True, n, scalar)


def gram_seconds(matrix: Matrix) -> float:
    blocked = BLOCKED * matrix.shape[0] * matrix.shape[1] ** 2 / 2
    return blocked if isinstance(matrix, np.ndarray) else 3 * GATHERED * _products(matrix)


def _products(matrix: Matrix) -> float:
    if isinstance(matrix, np.ndarray):
        return float(matrix.size) * matrix.shape[1]
    return float(np.sum(np.diff(matrix.indptr) ** 2.0))


def _sparse(parts: list[Matrix], own_width: float | None) -> Factoring:
    n, short, long = parts[0].shape[1], [], []
    for part in parts:
        if isinstance(part, np.ndarray):
            long.append(part)
        elif (is_long := long_rows(part)).any():
            short.append(part[~is_long])
            long.append(part[is_long])
        else:
            short.append(part)
    count, stored = sum(part.shape[0] for part in long), sum(part.size for part in long)
    products, width = sum(map(_products, short)), 0.0
    if own_width is not None and sp.issparse(parts[0]) and not any(part.nnz for part in short[1:]):
        width = own_width
    elif products > sum(part.nnz for part in short):
        width = _envelope(short[0] if len(short) == 1 else sp.vstack(short, format="csr"))
        if len(parts) == 1 and MESH_WIDTH * math.sqrt(n) < width < _TANGLED * n:
            width = min(width, _analysed_width(abs(short[0]).T @ abs(short[0]), width))
    if width > _NARROW and len(short) == 2 and _products(short[0]) == short[0].nnz:
        # Beside a diagonal, the variables can be eliminated first, which leaves only the rows.
        height = short[1].shape[0]
        width = min(width, _envelope(sp.csr_array(short[1].T)) * math.sqrt(height / n))
    entries = n + min(n * width, 8 * width**2 + 30 * n)
    if not fits(12 * _COPIES * (entries + stored + count**2 + min(products, 2 * n * width))):
        return Factoring(math.inf, math.inf, math.inf, False)
    core, core_solve = _factor_seconds(n, width), 10 * CALL + 2 * GATHERED * entries
    coupling = count * stored + count**3 / 3
    factor = core + BLOCKED * coupling + count * core_solve * (width > 0)
    scalar = core + SCALAR * coupling / 2
    if not width and count and all(map(sp.issparse, long)):  # Only rows that meet are coupled.
        uses = np.bincount(sp.vstack(long, format="csr").indices)
        scalar = core + SCALAR * (float(uses @ uses) + count**3 / 3) / 2
    elif stored < 3 * count * width:
        # A minimum-degree order eliminates such rows early, and they fill the rest in.
        scalar = _factor_seconds(n, min(n / 2, count * width))
    form, solve = 200 * CALL + 3 * GATHERED * products, core_solve + 4 * STREAMED * stored
    return Factoring(form, factor, solve, False, width, scalar)


def has_dense_row(matrix: sp.csr_array) -> bool:
    return bool(np.diff(matrix.indptr).max() > _DENSE_ROW * math.sqrt(matrix.shape[1]))


def has_cheap_lu(matrix: sp.csr_array) -> bool:
    """Whether a square matrix fills in no worse than a planar mesh does."""
    n = matrix.shape[0]
    if has_dense_row(matrix):
        return False
    widest, width = MESH_WIDTH * math.sqrt(n), _envelope(matrix, MESH_WIDTH * math.sqrt(n))
    if widest < width < _TANGLED * n:
        width = _analysed_width(abs(matrix) + abs(matrix).T, width)
    return width <= widest


def _analysed_width(symmetric: Matrix, envelope: float) -> float:
    """Return the width of a mesh that takes as long to factorise.

    An envelope overstates the fill of a network a hundredfold.
    """
    n = symmetric.shape[0]
    entries = factor_entries(symmetric, sp.csr_array((0, n)), n * envelope)
    return (1.5 * entries**2 / n / 5) ** (1 / 3)


def _factor_seconds(n: int, width: float) -> float:
    """A minimum-degree order does as well as the envelope on a band, and far better on a mesh."""
    flops = min(n * width**2 / 2, 5 * width**3 + 10 * n * width)
    return 100 * CALL + 20 * GATHERED * n + SCALAR * flops


def _envelope(rows: sp.csr_array, enough: float = _NARROW) -> float:
    """Return the mean width of the envelope of ``rows.T @ rows``, in a good order."""
    if rows.shape[0] > _TALL * rows.shape[1] and (repeats := repeats_last_row(rows)).any():
        rows = rows[~repeats]
    (m, n), by_columns = rows.shape, sp.csc_array(rows)
    degrees = np.diff(by_columns.indptr)
    # A variable in very many rows goes last, where it adds one to the width.
    is_hub = degrees > max(20 * np.median(degrees[degrees > 0] if rows.nnz else 0), 50)
    if is_hub.any():
        rest = sp.csr_array(by_columns[:, ~is_hub])
        return _envelope(rest, enough) + int(is_hub.sum())
    width = _width(rows, by_columns, np.arange(n))
    if width <= max(enough, np.diff(rows.indptr).max()):
        return width
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # Its import is slow.

    indices = np.concatenate([by_columns.indices + n, rows.indices])
    indptr = np.concatenate([by_columns.indptr, rows.indptr[1:] + rows.nnz])
    graph = sp.csr_array((np.ones(len(indices), dtype=bool), indices, indptr), (n + m, n + m))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return min(width, _width(rows, by_columns, np.argsort(order[order < n])))


def _width(rows: sp.csr_array, by_columns: sp.csc_array, place: Array) -> float:
    first = _least(by_columns, _least(rows, place, len(place)), len(place))
    return float(np.maximum(place - first, 0).mean())


def _least(matrix: Matrix, values: Array, default: int) -> Array:
    """Return the least of `values` over the entries of each compressed row or column."""
    least, filled = np.full(len(matrix.indptr) - 1, default), np.flatnonzero(np.diff(matrix.indptr))
    if len(filled):
        least[filled] = np.minimum.reduceat(values[matrix.indices], matrix.indptr[filled])
    return least
