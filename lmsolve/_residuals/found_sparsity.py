"""A pattern that was found by probing, and the checks that notice when it grows."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.matrices import column_norms, row_sizes
from lmsolve._residuals.column_groups import ColumnGroups
from lmsolve._residuals.grouped_moves import Moves
from lmsolve._residuals.pattern_search import Pattern, find_pattern, without_rows
from lmsolve._types import Array

_SEARCH_STEP, _ASIDE = 1e-4, 1e-3  # Of each variable's size. A start of zeros hides entries.
_LEAST_SIZE = 1e-6  # Of the size of a variable that is zero.
_SHORTER = 30
_STRETCH, _LEAST_ULPS = 100, 1e3  # The check's steps, beside the differences' and beside rounding.
_MISS, _ROUNDINGS = 1e-4, 20  # A row may miss its check by this share, and by so many roundings.
_WEAK_SHARES, _LONG_STRETCH = (0.05, 0.5), 1e3  # The last check moves the weak variables alone.


class _Linearised(NamedTuple):
    x: Array
    f: Array
    steps: Array  # Those of the differences.
    precision: float
    jacobian: sp.csr_array


class FoundSparsity:
    """Checks each Jacobian along one random direction, and adds the entries that it lacks."""

    def __init__(self, moves: Moves, units: Array) -> None:
        self._moves, self._units = moves, units
        self._rng = np.random.default_rng(0)
        self._dense_rows, self._dense_slopes = np.empty(0, np.intp), np.empty((0, len(units)))
        self._are_linear = True  # The dense rows, whose slopes then need taking only once.
        self._wait = self._patience = 0  # Checks to let pass after a search that found nothing.
        self._last: _Linearised | None = None
        self._failed_rows = np.zeros(0, dtype=bool)  # The rows that failed a check there.
        self.groups: ColumnGroups

    def start(self, x: Array, f: Array, precision: float) -> bool:
        """Search around x, and return whether there is a pattern worth using."""
        moves, sizes = self._moves, self._sizes(x)
        try:
            base = moves.aside(x, _ASIDE * self._random_shares() * np.where(x == 0, sizes, x))
            found = self._search(base, True, sizes, np.ones(len(f), dtype=bool))
            if found is None or self._is_rounded(base, sizes, precision, found):
                return False
        except Exception:  # Dense differences go less far from x, and will raise if they must.
            return False
        self.groups, self._dense_rows = ColumnGroups(found.entries), found.dense_rows.nonzero()[0]
        return True

    def give_up(self) -> None:
        self._moves.give_up()

    def _sizes(self, x: Array) -> Array:
        """A start such as 1e-14 may stand for zero."""
        return np.where(x == 0, self._units, np.maximum(np.abs(x), _LEAST_SIZE * self._units))

    def _is_rounded(self, x: Array, sizes: Array, precision: float, found: Pattern) -> bool:
        """Output with few digits hides entries at random, and does not respond to a short step."""
        room = self._moves.room(x, None, 10 * math.sqrt(precision) * self._random_shares() * sizes)
        is_still = self._moves.changes(*room, [True])[0] == 0
        has_entries = np.diff(found.entries.indptr) > 0
        return not has_entries.any() or bool(is_still[has_entries].mean() > 0.5)

    def checked(
        self, x: Array, f: Array, sizes: Array, precision: float, jacobian: sp.csr_array
    ) -> sp.csr_array | None:
        """Return the Jacobian with its dense rows, or None if the pattern has just grown."""
        steps = math.sqrt(precision) * sizes
        if len(self._dense_rows) and not (len(self._dense_slopes) and self._are_linear):
            self._take_dense_rows(x, f, steps)
        last = self._last = _Linearised(x, f, steps, precision, self.with_dense_rows(jacobian))
        # Each variable has about the same effect, so that no strong one hides another's entry.
        norms = column_norms(last.jacobian)
        wanted = _STRETCH * np.median((norms * steps)[norms > 0] if norms.any() else 1.0) / norms
        longest = np.where(norms > 0, _STRETCH * steps, _SEARCH_STEP * self._sizes(x))
        move = np.minimum(np.maximum(wanted, _LEAST_ULPS * precision * np.abs(x)), longest)
        self._failed_rows = self._missed_rows(last, move)
        if self._failed_rows[self._dense_rows].any() and self._are_linear:
            self._are_linear = False
            return self.checked(x, f, sizes, precision, jacobian)
        self._failed_rows[self._dense_rows], self._wait = False, self._wait - 1
        return None if self._wait < 0 and self._has_grown() else last.jacobian

    def verify_and_extend(self) -> bool:
        """Look closely at the last Jacobian, on which a verdict rests, and mend the pattern."""
        if (last := self._last) is None:
            return False
        signals = column_norms(last.jacobian) * last.steps
        for weak in np.quantile(signals, _WEAK_SHARES):
            self._failed_rows |= self._missed_rows(
                last, _LONG_STRETCH * last.steps * (signals <= weak)
            )
        is_stale = bool(self._failed_rows[self._dense_rows].any() and self._are_linear)
        self._are_linear &= not is_stale
        self._failed_rows[self._dense_rows] = False
        has_grown, self._last = self._has_grown(), None
        return has_grown or is_stale

    def _missed_rows(self, at: "_Linearised", steps: Array) -> Array:
        """Curvature misses a shorter move by a smaller share, and a missing entry does not."""
        is_missed, rounding = np.ones(len(at.f), dtype=bool), _ROUNDINGS * at.precision
        try:
            base, at_base, move = self._moves.room(at.x, at.f, self._random_shares() * steps)
            for tried in move, (base + move / _SHORTER) - base:
                change = self._moves.changes(base, at_base, tried, [True])[0]
                allowed = row_sizes(at.jacobian, _MISS * np.abs(tried) + rounding * np.abs(at.x))
                is_missed &= np.abs(change - at.jacobian @ tried) > allowed + rounding * np.abs(
                    at.f
                )
                if not is_missed.any():
                    break
        except Exception:  # The probe is longer than those that `fun` must stand.
            is_missed[:] = False
        return is_missed

    def _take_dense_rows(self, x: Array, f: Array, steps: Array) -> None:
        base, at_base, steps = self._moves.room(x, f, steps)
        axes = (np.arange(len(x)) == j for j in range(len(x)))
        changes = (self._moves.changes(base, at_base, steps, [axis])[0] for axis in axes)
        slopes = np.array([each[self._dense_rows] for each in changes]).T
        self._dense_slopes = np.where(steps == 0, 0.0, slopes / steps)

    def _has_grown(self) -> bool:
        """Search again after a failed check, if that is still to do."""
        if self._last is None or not (rows := self._failed_rows).any():
            return False
        x, old, self._failed_rows = self._last.x, self.groups.pattern, np.zeros_like(rows)
        # Most alarms are false. After a true one other rows may be about to fail, so search all.
        try:
            found = self._search(x, False, self._sizes(x), rows)
            if not found or found.dense_rows.any() or (old + found.entries).nnz > old.nnz:
                found = self._search(x, False, self._sizes(x), np.ones_like(rows)) or found
        except Exception:
            found = None
        if found is None:  # Those rows depend on too much.
            found = Pattern(sp.csr_array(old.shape, dtype=bool), rows)
        dense_rows = np.union1d(self._dense_rows, found.dense_rows.nonzero()[0])
        entries = without_rows(old + found.entries, np.isin(np.arange(len(rows)), dense_rows))
        if entries.nnz == old.nnz and len(dense_rows) == len(self._dense_rows):
            self._wait = self._patience = 2 * self._patience + 1  # It was a kink, or noise.
            return False
        self.groups.assign(entries)
        self._dense_rows, self._dense_slopes = dense_rows, self._dense_slopes[:0]
        return True

    def _search(self, x: Array, is_first: bool, sizes: Array, rows: Array) -> Pattern | None:
        moves = self._moves
        base, at_base, steps = moves.room(x, None, _SEARCH_STEP * self._random_shares() * sizes)
        if is_first and moves.changes(base, at_base, steps, [False]).any():
            return None  # It is noisy, or undefined here.
        last_bit = 2 * np.spacing(np.abs(at_base))  # A faint term flips it, at random.

        def has_changed(masks: Iterable[Array]) -> Array:
            changes = moves.changes(base, at_base, steps, masks)
            return ~(np.abs(changes, out=changes) <= last_bit)

        return find_pattern(has_changed, rows, len(x))

    def _random_shares(self) -> Array:
        shares = self._rng.uniform(-0.5, 0.5, len(self._units))
        return shares + np.copysign(0.5, shares)

    def with_dense_rows(self, jacobian: sp.csr_array) -> sp.csr_array:
        if not len(self._dense_slopes):
            return jacobian
        placed = sp.eye_array(jacobian.shape[0], format="csc")[:, self._dense_rows]
        return sp.csr_array(jacobian + placed @ sp.csr_array(self._dense_slopes))
