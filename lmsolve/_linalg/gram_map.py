"""Form ``A.T @ A`` many times for one sparse pattern.

SciPy's product finds the pattern anew each time, and drops the entries that cancel, after which a
factorisation must be ordered again. Here rows with the same columns are multiplied as dense blocks.
"""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.sparse_patterns import repeats_last_row
from lmsolve._memory import fits
from lmsolve._types import Array

_MOST_SHAPES = 40  # Of blocks. With more, each row is a block of its own.
_BYTES_PER_PRODUCT = 48  # While the map is made.


class GramMap:
    def __init__(self, pattern: sp.csr_array, blocks: list[Array]) -> None:
        """Each of `blocks` holds places in the pattern's data, with shape (count, rows, length)."""
        n, self.pattern, self._blocks = pattern.shape[1], pattern, blocks
        columns = [pattern.indices[each[:, 0]].astype(np.int64) for each in blocks]
        keys = np.concatenate([(n * each[:, :, None] + each[:, None]).ravel() for each in columns])
        ordered = np.sort(keys)  # This is several times as quick as `unique` with an inverse.
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        keys, self._places = distinct, np.searchsorted(distinct, keys)
        starts = np.searchsorted(keys, n * np.arange(n + 1))
        self._gram = sp.csr_array((np.ones(len(keys)), keys % n, starts), shape=(n, n))

    def __call__(self, data: Array) -> sp.csr_array:
        products, gram, start = np.empty(len(self._places)), self._gram, 0
        for places in self._blocks:
            blocks, (count, height, length) = data.take(places), places.shape
            out = products[start : (start := start + count * length**2)].reshape(count, length, -1)
            if height == 1:
                np.multiply(blocks.mT, blocks, out=out)
            else:  # A copy keeps NumPy from a routine for symmetric products that is slow to call.
                np.matmul(blocks.mT.copy(), blocks, out=out)
        entries = np.bincount(self._places, products, gram.nnz)
        return sp.csr_array((entries, gram.indices, gram.indptr), shape=gram.shape)


def gram_map(pattern: sp.csr_array) -> GramMap | None:
    """Return None if the map would be empty, or would not fit in memory."""
    lengths = np.diff(pattern.indptr).astype(np.int64)
    for is_first in ~repeats_last_row(pattern), np.ones(len(lengths), dtype=bool):
        firsts = np.flatnonzero(is_first)
        heights, base = np.diff(np.append(firsts, len(lengths))), lengths.max() + 1
        shapes = heights * base + lengths[firsts]
        if len(kinds := np.unique(shapes[lengths[firsts] > 0])) <= _MOST_SHAPES:
            break
    if not (len(kinds) and fits(_BYTES_PER_PRODUCT * np.sum(lengths[firsts] ** 2))):
        return None
    blocks = []
    for kind in kinds.tolist():
        height, length = divmod(kind, int(base))
        starts = pattern.indptr[firsts[shapes == kind]].astype(np.intp)
        blocks.append(starts[:, None, None] + np.arange(height * length).reshape(height, length))
    return GramMap(pattern, blocks)
