"""Reduce the rows of a least-squares problem to a triangle, reading X a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.linalg.lapack import dpocon

from lmsolve._linalg.dense_system import cholesky
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._types import EPS, Array, Matrix

_BLOCK = 100_000  # Entries, so that a block stays in the cache between its copy and its product.
_SAMPLED_ROWS = 100
_WORST_GRAM = 1e7  # The Gram matrix's condition number, which multiplies the rounding in coef.
_SMALL_TRIANGLE = 250_000  # Entries.
_MOST_WORK_ON_SPARSE = 2e10  # Operations of a dense QR.
_MOST_FILL = 4  # Entries of a larger triangle, for each that a sparse X stores.
_MANY_TARGETS, _FEW_ROWS = 100, 5  # Medians are slow, so many targets get a smaller sample.
_OFF_CENTRE = 3  # Median deviations. A column that is centred nearer to zero needs no shift.
_TALL = 4  # The least rows of a block for each column, so that merging blocks costs little.
_COLUMN_ROUNDING = 20 * EPS  # Of a column of length 1.


class Table(NamedTuple):
    """The matrix ``roots * [1, X - x_shift, Y - y_shift]``; the ones are for an intercept."""

    X: Matrix
    Y: Array
    roots: Array | None
    has_ones: bool
    x_shift: Array
    y_shift: Array

    @property
    def width(self) -> int:
        """The number of columns before Y."""
        return self.has_ones + self.X.shape[1]

    def blocks(self, height: int) -> Iterator[Array]:
        """Yield dense blocks of rows, each in the memory of the last."""
        X, m, width = self.X, len(self.Y), self.width
        shape = min(height, m), width + self.Y.shape[1]
        buffer = np.empty(shape, order="C" if sp.issparse(X) or X.flags.c_contiguous else "F")
        for first in range(0, m, height):
            rows, block = slice(first, first + height), buffer[: m - first]
            block[:, 0] = 1.0
            np.subtract(as_dense(X[rows]), self.x_shift, out=block[:, self.has_ones : width])
            np.subtract(self.Y[rows], self.y_shift, out=block[:, width:])
            if self.roots is not None:
                block *= self.roots[rows, None]
            yield block

    def whole(self) -> tuple[Matrix, Array]:
        """Return the columns before Y, stored as X is, and those of Y."""
        m = len(self.Y)
        if not sp.issparse(self.X):
            block = next(self.blocks(m))
            return block[:, : self.width], block[:, self.width :]
        ones = sp.csr_array(np.ones((m, 1)))
        shifted = self.X - ones @ sp.csr_array(self.x_shift[None])
        matrix = sp.hstack([ones, shifted], format="csr") if self.has_ones else shifted
        if self.roots is None:
            return matrix, self.Y - self.y_shift
        return sp.diags_array(self.roots) @ matrix, self.roots[:, None] * (self.Y - self.y_shift)


class Triangle(NamedTuple):
    """It stands for the rows of a table: ``top`` is ``[R, Q.T @ Y]`` for the table's QR factors."""

    top: Array
    has_ones: bool
    x_shift: Array
    y_shift: Array

    @property
    def width(self) -> int:
        return self.has_ones + len(self.x_shift)


def shifts(X: Matrix, Y: Array, weights: Array | None, has_intercept: bool) -> tuple[Array, Array]:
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
    if (np.abs(middle) > _OFF_CENTRE * np.median(np.abs(sample - middle), axis=0)).any():
        x_shift[columns] = middle
    few = rows[:: len(rows) // _FEW_ROWS + 1] if Y.shape[1] > _MANY_TARGETS else rows
    return x_shift, np.median(Y[few], axis=0)


def triangle(table: Table) -> Triangle | None:
    """Return None if the table had better stay sparse."""
    m, width, is_sparse = len(table.Y), table.width, sp.issparse(table.X)
    if is_sparse and min(m, width) * width > max(_SMALL_TRIANGLE, _MOST_FILL * table.X.nnz):
        return None
    if m > width and (found := _by_gram(table)) is not None:
        return Triangle(found, table.has_ones, table.x_shift, table.y_shift)
    if is_sparse and m * width * min(m, width) > _MOST_WORK_ON_SPARSE:
        return None
    return without_rounding(Triangle(_by_qr(table), table.has_ones, table.x_shift, table.y_shift))


def whole_triangle(table: Table) -> Triangle:
    """Keep every direction, since other rows may yet show that it is more than rounding."""
    top = _by_gram(table) if len(table.Y) > table.width else None
    top = _by_qr(table) if top is None else top
    return Triangle(top, table.has_ones, table.x_shift, table.y_shift)


def merged(parts: list[Triangle]) -> Triangle:
    """Return the triangle of all the parts' rows, with the shifts of the first."""
    first, tops = parts[0], [part.top.copy() for part in parts]
    if first.has_ones:  # A shift changes only the first row, since no other has any of the ones.
        for part, top in zip(parts, tops, strict=True):
            change = np.append(part.x_shift - first.x_shift, part.y_shift - first.y_shift)
            top[0, 1:] += top[0, 0] * change
    return first._replace(top=qr(np.vstack(tops), mode="raw")[1][: first.width])


def _by_gram(table: Table) -> Array | None:
    """This is several times as fast as QR, but squares the condition number."""
    width = table.width
    with np.errstate(all="ignore"):
        products = _products(table)
    if not np.isfinite(products).all():
        return None
    norms = np.sqrt(products.diagonal())
    is_empty = norms == 0
    norms[is_empty] = 1.0
    gram = products[:, :width] / norms / norms[:, None] + np.diag(is_empty)
    factor = cholesky(gram)
    if factor is None or dpocon(factor, np.linalg.norm(gram, 1))[0] * _WORST_GRAM < 1:
        return None
    targets = np.linalg.solve(factor.T, products[:, width:] / norms[:, None])  # See `cholesky`.
    return np.hstack([factor * (norms * ~is_empty), targets])


def _products(table: Table) -> Array:
    """Return ``M.T @ [M, Y]``, where M is the table's columns before Y."""
    width = table.width
    if sp.issparse(table.X):
        matrix, targets = table.whole()
        return np.hstack([(matrix.T @ matrix).toarray(), matrix.T @ targets])
    if (
        table.roots is None
        and table.X.dtype == float
        and table.X.flags.forc
        and not table.x_shift.any()
    ):
        return _products_in_place(table)
    products = np.zeros((width, width + table.Y.shape[1]))
    for block in table.blocks(max(_BLOCK // products.shape[1], width)):
        if table.Y.shape[1] <= width:  # One symmetric product is cheaper than two.
            products += (block.T @ block)[:width]
        else:
            products += block[:, :width].T @ block
    return products


def _products_in_place(table: Table) -> Array:
    """Take the rows where they lie, so many at a time that both products find them in the cache."""
    X, first = table.X, int(table.has_ones)
    others = np.column_stack([np.ones(len(X)), table.Y - table.y_shift])
    n, height = X.shape[1], max(3 * _BLOCK // X.shape[1], _TALL * X.shape[1])
    gram, mixed = np.zeros((n, n)), np.zeros((others.shape[1], n))
    for start in range(0, len(X), height):
        rows = X[start : start + height]
        gram += rows.T @ rows
        mixed += others[start : start + height].T @ rows
    sums = others[:, 0] @ others
    whole = np.block([[sums[:1], mixed[0], sums[1:]], [mixed[:1].T, gram, mixed[1:].T]])
    return whole[1 - first :, 1 - first :]


def _by_qr(table: Table) -> Array:
    width = table.width
    top = np.empty((0, width + table.Y.shape[1]))
    for block in table.blocks(max(_BLOCK // top.shape[1], _TALL * width)):
        top = qr(np.vstack([top, block]), mode="raw", overwrite_a=True)[1][:width]
    return top


def without_rounding(found: Triangle) -> Triangle:
    """Drop the directions in which X is only rounding, lest huge coefficients fit y with them."""
    top, first, width = found.top, int(found.has_ones), found.width
    # A column is rounded relative to its size before the shift.
    sizes = column_norms(top[:, first:width]) + abs(top[0, 0] * found.x_shift)
    scaled = top[first:, first:width] / (sizes + (sizes == 0))
    basis, values, _ = np.linalg.svd(scaled, full_matrices=False)
    is_real = values > _COLUMN_ROUNDING * np.sqrt(width)
    if is_real.all():
        return found
    return found._replace(top=np.vstack([top[:first], basis[:, is_real].T @ top[first:]]))
