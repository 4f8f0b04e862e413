"""Sparse Jacobians by differences: columns that share no row are probed together."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.sparse_patterns import repeats_last_row, row_of_entries
from lmsolve._residuals.grouped_moves import Moves, NoRoom
from lmsolve._residuals.probers import Prober, Quotients, extrapolated, second_targets
from lmsolve._types import Array


def colours(pattern: sp.csr_array) -> Array:
    """Return a greedy colouring of the columns, in which those of a row all differ."""
    lengths, places = np.diff(pattern.indptr), np.zeros(pattern.shape[1], dtype=np.intp)
    # In a model of blocks, each column keeps its place in the rows, and that is its colour.
    within = np.arange(pattern.nnz) - pattern.indptr[:-1].repeat(lengths)
    np.maximum.at(places, pattern.indices, within)
    if ((np.diff(places.take(pattern.indices)) > 0) | (within[1:] == 0)).all():
        return places
    by_column = pattern[(lengths > 1) & ~repeats_last_row(pattern)].tocsc()
    starts, entries = by_column.indptr.tolist(), by_column.indices.tolist()
    taken = [0] * by_column.shape[0]  # For each row, a bit for each colour that it has.
    found = []
    for start, stop in pairwise(starts):
        rows, clashes = entries[start:stop], 0
        for row in rows:
            clashes |= taken[row]
        lowest_free = ~clashes & (clashes + 1)
        for row in rows:
            taken[row] |= lowest_free
        found.append(lowest_free.bit_length())
    return np.array(found) - 1


class ColumnGroups:
    """The groups of Curtis, Powell and Reid."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self.assign(pattern)

    def assign(self, pattern: sp.csr_array) -> None:
        self.pattern, self.of_column = pattern, colours(pattern)
        self.count = int(self.of_column.max()) + 1
        self.columns = pattern.indices.astype(np.intp)  # Of each entry.
        self.is_empty = np.bincount(self.columns, minlength=pattern.shape[1]) == 0
        self._places = self.of_column[self.columns] * pattern.shape[0] + row_of_entries(pattern)

    def entries(self, by_group: Array) -> Array:
        """Pick the pattern's entries out of one row of residuals a group."""
        return by_group.take(self._places)

    def matrix(self, entries: Array) -> sp.csr_array:
        return sp.csr_array(
            (entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape
        )


class GroupedProber:
    """Where the set has no room for such probes, `ungrouped` makes a prober to take over."""

    def __init__(self, moves: Moves, groups: ColumnGroups, ungrouped: Callable[[], Prober]) -> None:
        self._moves, self._groups, self._ungrouped = moves, groups, ungrouped
        self._successor: Prober | None = None

    def __call__(
        self, x: Array, f: Array, steps: Array, scheme: str, known: Quotients | None, redo: Array
    ) -> Quotients:
        if self._successor is not None:
            return self._successor(x, f, steps, scheme, known, redo)
        try:
            entries = self._entries(x, f, steps, scheme, known, redo)
        except NoRoom:
            self._successor = self._ungrouped()
            return self(x, f, steps, scheme, known, redo)
        groups, box = self._groups, self._moves.region.polyhedron
        signals = np.sqrt(np.bincount(groups.columns, entries * entries, len(x))) * np.abs(steps)
        signals[(box.lb == box.ub) | groups.is_empty] = np.inf
        return Quotients(groups.matrix(entries), signals)

    def _entries(
        self, x: Array, f: Array, steps: Array, scheme: str, known: Quotients | None, redo: Array
    ) -> Array:
        """Only the groups with a column to redo are probed."""
        groups = self._groups
        is_wanted = np.bincount(groups.of_column[redo], minlength=groups.count) > 0
        entries = self._extrapolated(x, f, steps, scheme, is_wanted)
        if known is None or is_wanted.all():
            return entries
        return np.where(
            is_wanted[groups.of_column].take(groups.columns), entries, known.jacobian.data
        )

    def _extrapolated(
        self, x: Array, f: Array, steps: Array, scheme: str, is_wanted: Array
    ) -> Array:
        moves, region = self._moves, self._moves.region
        base, at_base, steps = moves.room(x, f, steps)
        entries = self._quotients(base, at_base, steps, is_wanted)
        if scheme == "2-point":
            return entries
        if region.is_box:
            others = second_targets(x, x + steps, region.polyhedron.lb, region.polyhedron.ub) - x
        else:  # The whole stencil shrinks toward x, so the shift of its base cancels too.
            base = base if base is x else x + 0.5 * (base - x)
            at_base, others = moves.value(x, f, base), (base + 0.5 * steps) - base
        ratios = (others / steps)[self._groups.columns]
        return extrapolated(entries, self._quotients(base, at_base, others, is_wanted), ratios)

    def _quotients(self, base: Array, at_base: Array, steps: Array, is_wanted: Array) -> Array:
        groups = self._groups
        masks = (groups.of_column == k for k in np.flatnonzero(is_wanted))
        changes = self._moves.changes(base, at_base, steps, masks)
        if not is_wanted.all():
            changes, some = np.zeros((groups.count, len(at_base))), changes
            changes[is_wanted] = some
        entries = groups.entries(changes)
        entries /= np.where(steps == 0, np.inf, steps).take(groups.columns)
        return entries
