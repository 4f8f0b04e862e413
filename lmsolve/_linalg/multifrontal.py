"""Sparse Cholesky for large meshes, in dense fronts, so that the arithmetic is LAPACK's.

QDLDL works a column at a time, which is quicker only while the separators are short.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from lmsolve._errors import BackendError
from lmsolve._linalg.factorisers import BREAKDOWN, Solve, by_columns
from lmsolve._linalg.nested_dissection import dissect
from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._types import Array


class _Front(NamedTuple):
    node: int
    own: slice  # Its variables, in the order of elimination.
    boundary: Array  # The later variables that they touch, fill included.
    entries: slice
    places: Array  # Of its entries, in the flattened front.
    children: list[
        tuple[int, Array]
    ]  # Each child's node, and where its boundary lies in this front.


class Multifrontal:
    def __init__(self, pattern: sp.csr_array) -> None:
        node = dissect(pattern)
        self._order = np.argsort(-node, kind="stable")
        place = np.argsort(self._order)
        row, column = place[row_of_entries(pattern)], place[pattern.indices]
        lower = np.flatnonzero(row >= column)
        self._source = lower[np.argsort(column[lower], kind="stable")]
        self._row, self._column = row[self._source], column[self._source]
        self._fronts = self._analysed(np.bincount(node))

    def _analysed(self, counts: Array) -> list[_Front]:
        fronts: dict[int, _Front] = {}
        stop = 0
        for node in range(len(counts) - 1, 0, -1):
            children = [fronts[child] for child in (2 * node, 2 * node + 1) if child in fronts]
            own = slice(stop, stop := stop + counts[node])
            if not (counts[node] or children):
                continue
            entries = slice(*np.searchsorted(self._column, [own.start, stop]))
            touched = np.concatenate([self._row[entries], *(child.boundary for child in children)])
            boundary = np.unique(touched[touched >= stop])
            index = np.append(np.arange(own.start, stop), boundary)
            rows, columns = (
                np.searchsorted(index, self._row[entries]),
                self._column[entries] - own.start,
            )
            links = [(child.node, np.searchsorted(index, child.boundary)) for child in children]
            fronts[node] = _Front(node, own, boundary, entries, columns * len(index) + rows, links)
        return list(fronts.values())

    def factor(self, matrix: sp.csr_array, diagonal: Array, free: Array) -> Solve:
        is_free = free[self._order]
        values = matrix.data[self._source] * (is_free[self._row] & is_free[self._column])
        pivots = np.where(is_free, diagonal[self._order], 1.0)
        updates: dict[int, Array] = {}
        blocks = []
        for front in self._fronts:
            k, size = front.own.stop - front.own.start, len(front.boundary)
            flat = np.zeros((k + size) ** 2)
            flat[front.places] = values[front.entries]
            flat[: k * (k + size + 1) : k + size + 1] += pivots[front.own]
            for child, where in front.children:
                np.add.at(
                    flat,
                    (where[:, None] * (k + size) + where).ravel(),
                    updates.pop(child).ravel("F"),
                )
            whole = flat.reshape((k + size, k + size), order="F")
            updates[front.node] = whole[k:, k:]
            if not k:
                continue
            corner, failed = lapack.dpotrf(whole[:k, :k], lower=True, clean=False)
            if failed:
                raise BackendError(BREAKDOWN)
            below = whole[k:, :k]
            if size:
                below = blas.dtrsm(1.0, corner, below, side=1, lower=True, trans_a=True)
                updates[front.node] = blas.dsyrk(-1.0, below, 1.0, whole[k:, k:], lower=True)
            blocks.append((front.own, front.boundary, corner, below))
        return by_columns(lambda rhs: self._solve(blocks, rhs * free))

    def _solve(self, blocks: list[tuple[slice, Array, Array, Array]], rhs: Array) -> Array:
        v = rhs[self._order]
        for own, boundary, corner, below in blocks:
            v[own] = blas.dtrsv(corner, v[own], lower=True)
            if len(boundary):
                v[boundary] -= blas.dgemv(1.0, below, v[own])
        for own, boundary, corner, below in reversed(blocks):
            if len(boundary):
                v[own] -= blas.dgemv(1.0, below, v[boundary], trans=True)
            v[own] = blas.dtrsv(corner, v[own], lower=True, trans=True)
        solution = np.empty(len(v))
        solution[self._order] = v
        return solution
