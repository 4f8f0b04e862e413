"""Find a Jacobian's pattern by probing.

A residual that does not depend on the variables that moved is unchanged to the last bit. So the
columns are cut into ever smaller blocks, and blocks that no row has in common are probed together.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.sparse_patterns import row_of_entries
from lmsolve._memory import fits
from lmsolve._residuals.column_groups import colours
from lmsolve._types import Array

_BATCH = 32  # Probes whose residuals are held at once.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MOST_COMPLETION = 3  # The factor by which a row may be lengthened.
_PARTS = 4  # Of a block.
# The search may take this share of one dense Jacobian's calls, or all of them if it is promising.
_BLIND_SHARE, _PROMISING_FILL = 0.1, 0.7
_HOPELESS_FILL, _MANY_BLOCKS = 0.9, 48
_STEADY, _ENTRY_BYTES = 0.8, 12  # A fill that keeps this share of the last will fall no more.
_DENSE_ROW_FILL, _LEAST_BLOCKS_FOR_DENSE, _MOST_DENSE_ROWS = 0.75, 32, 0.05


class Pattern(NamedTuple):
    entries: sp.csr_array  # The dense rows are empty here.
    dense_rows: Array


def find_pattern(
    changes: Callable[[Iterable[Array]], Array], rows: Array, n: int
) -> Pattern | None:
    """Return the pattern of the masked rows, or None if it is too full to repay the search.

    `changes` takes masks of the variables to move, and returns which rows changed for each.
    """
    m, width, spent = len(rows), _PARTS ** math.ceil(math.log(n, _PARTS) - 1e-9), 0
    # Rows that have so far responded alike are of one kind, and share a row of `blocks`.
    kind, blocks = rows.astype(np.intp), sp.csr_array(np.array([[False], [True]]))
    is_dense, is_promising, fill = np.zeros(m, dtype=bool), False, 1.0
    while width > 1 and blocks.nnz:
        colour, width = colours(blocks), width // _PARTS
        parts = np.arange(count := -(-n // width))
        probe_of = np.unique(
            colour[parts // _PARTS] * _PARTS + parts % _PARTS, return_inverse=True
        )[1]
        spent += probe_of.max() + 1
        if spent > (n if is_promising else max(_BLIND_SHARE * n, _PARTS + _PARTS**2)):
            return None
        has_changed = _responses(changes, probe_of[np.arange(n) // width])
        kind, blocks = _refined(kind, blocks, has_changed, probe_of)
        lengths = np.diff(blocks.indptr)
        is_full = (lengths >= _DENSE_ROW_FILL * count) & (count >= _LEAST_BLOCKS_FOR_DENSE)
        if 0 < np.count_nonzero(is_full[kind]) <= _MOST_DENSE_ROWS * m:
            is_dense |= is_full[kind]
            blocks, lengths = without_rows(blocks, is_full), lengths * ~is_full
        last, fill = fill, lengths[kind].sum() / (np.count_nonzero(rows) * count)
        is_too_large = fill > _STEADY * last and not fits(_ENTRY_BYTES * fill * m * n)
        if (fill > _HOPELESS_FILL or is_too_large) and count >= _MANY_BLOCKS:
            return None
        is_promising = fill < _PROMISING_FILL and count > _PARTS
    blocks.resize((blocks.shape[0], n))
    return Pattern(_with_faint_entries(blocks)[kind], is_dense)


def _responses(changes: Callable[[Iterable[Array]], Array], probe_of: Array) -> Array:
    count = probe_of.max() + 1
    batches = np.split(np.arange(count), range(_BATCH, count, _BATCH))
    return np.vstack([changes(probe_of == k for k in batch) != 0 for batch in batches])


def _refined(
    kind: Array, blocks: sp.csr_array, has_changed: Array, probe_of: Array
) -> tuple[Array, sp.csr_array]:
    """Split each kind of row by its responses, and keep the parts of its blocks that changed it."""
    marks = kind.astype(np.uint64)
    for first in range(0, len(has_changed), 8):  # A hash, which the checks stand behind.
        eight = has_changed[first : first + 8].view(np.uint8)
        marks = marks * _MIXER + (eight << np.arange(len(eight), dtype=np.uint8)[:, None]).sum(
            0, np.uint8
        )
    _, examples, new_kind = np.unique(marks, return_index=True, return_inverse=True)
    parents = blocks[kind[examples]]
    row = row_of_entries(parents).repeat(_PARTS)
    part = (_PARTS * parents.indices[:, None] + np.arange(_PARTS)).ravel()
    is_kept = (part < len(probe_of)) & has_changed[probe_of.take(part, mode="clip"), examples[row]]
    starts = np.append(0, np.cumsum(np.bincount(row[is_kept], minlength=len(examples))))
    entries = np.ones(starts[-1], dtype=bool), part[is_kept], starts
    return new_kind, sp.csr_array(entries, shape=(len(examples), len(probe_of)))


def _with_faint_entries(pattern: sp.csr_array) -> sp.csr_array:
    """Complete each row that is most of a longer one, which costs no probes.

    The terms that it lacks have often only died out, and come back as x moves.
    """
    (m, n), lengths, row = pattern.shape, np.diff(pattern.indptr), row_of_entries(pattern)
    longest = np.zeros(n, dtype=np.int64)
    np.maximum.at(longest, pattern.indices, lengths[row].astype(np.int64) * m + row)
    rarest = np.full(m, np.iinfo(np.int64).max)
    np.minimum.at(
        rarest, row, (np.bincount(pattern.indices) * n)[pattern.indices] + pattern.indices
    )
    other = longest[rarest % n] % m
    is_within = pattern.multiply(pattern[other]).sum(axis=1) == lengths
    is_most = (lengths > 0) & (_MOST_COMPLETION * lengths >= lengths[other])
    return pattern[np.where(is_within & is_most, other, np.arange(m))]


def without_rows(pattern: sp.csr_array, dropped: Array) -> sp.csr_array:
    pattern = pattern.copy()
    pattern.data &= ~dropped[row_of_entries(pattern)]
    pattern.eliminate_zeros()
    return pattern
