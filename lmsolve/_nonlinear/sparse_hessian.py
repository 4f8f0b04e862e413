"""The smooth constraints' sparse Jacobian in one fixed pattern, and the Hessian of their sum.

Second derivatives come from differences of the Jacobian's own entries. Only the entries that have
been seen to change count, and columns that share no such row are probed together.
"""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.sparse_patterns import row_of_entries, same_pattern
from lmsolve._nonlinear.smooth_constraints import Constraints
from lmsolve._residuals.column_groups import colours
from lmsolve._residuals.probers import within_bounds
from lmsolve._types import Array, irregular

_LONGEST_ROW = 60  # Entries that change. A longer row is taken to have a diagonal Hessian.
_SURVEY_STEP = 1e-2  # Of each variable's size, to see which entries change.
# The step, and the share of an entry by which it must change, with `jac` and with differences.
_EXACT, _DIFFERENCED = (1e-7, 1e-13), (1e-4, 1e-5)


class SparseDerivatives:
    def __init__(self, constraints: Constraints, x: Array, values: Array) -> None:
        self._constraints, self._box = constraints, constraints.convex.polyhedron
        self._step, self._noise = _DIFFERENCED if constraints.differences else _EXACT
        self.pattern = sp.csr_array((len(values), len(x)))
        self._is_curved = np.zeros(0, dtype=bool)  # For each entry of the pattern.
        self._last: Array | None = None
        self._plan: _Plan | None = None
        self._is_surveyed = False

    def jacobian(self, x: Array, values: Array) -> Array:
        """Return the entries in the order of `pattern`, which is replaced if it must grow."""
        entries = self._entries(x, values)
        if self._last is not None and len(self._last) == len(entries):
            self._note_changes(self._last, entries)
        self._last = entries
        return entries

    def hessian(self, x: Array, entries: Array, multipliers: Array, sizes: Array) -> sp.coo_array:
        """Return the upper triangle, whose repeated entries add up. `entries` are those at x."""
        given, multipliers = self._constraints.given_hessian(x, multipliers)
        upper = sp.coo_array((len(x), len(x))) if given is None else sp.triu(given, format="coo")
        if not multipliers.any() or not self._surveyed(x, entries, sizes):
            return upper
        plan = self._plan = self._plan or _Plan(self.pattern, self._is_curved)
        targets, changes = self._targets(x, self._step * sizes), []
        for moves in plan.probes:
            probed = self._entries(np.where(moves, targets, x))
            if len(probed) != len(entries):
                return upper
            changes.append(probed - entries)
        steps = np.where(targets == x, np.inf, targets - x)
        data = np.ravel(changes)[plan.source] * multipliers[plan.row] / steps[plan.second]
        data[~np.isfinite(data)] = 0.0
        if not upper.nnz:
            return sp.coo_array((data, (plan.first, plan.second)), shape=upper.shape)
        places = np.append(plan.first, upper.row), np.append(plan.second, upper.col)
        return sp.coo_array((np.append(data, upper.data), places), shape=upper.shape)

    def _surveyed(self, x: Array, entries: Array, sizes: Array) -> bool:
        """Look once for entries that change, and return whether `entries` still fit the pattern."""
        if not self._is_surveyed and len(entries) == self.pattern.nnz:
            probed = self._entries(self._targets(x, _SURVEY_STEP * sizes * irregular(len(x))))
            if len(probed) == len(entries):
                self._note_changes(entries, probed)
                self._is_surveyed = True
        return len(entries) == self.pattern.nnz

    def _targets(self, x: Array, steps: Array) -> Array:
        return within_bounds(x, steps, self._box.lb, self._box.ub)

    def _note_changes(self, old: Array, new: Array) -> None:
        is_new = (np.abs(new - old) > self._noise * np.abs(new)) & ~self._is_curved
        if is_new.any():
            self._is_curved, self._plan = self._is_curved | is_new, None

    def _entries(self, x: Array, values: Array | None = None) -> Array:
        jacobian = self._constraints.sparse_jacobian(x, values)
        if same_pattern(jacobian, self.pattern):
            return jacobian.data
        keys, known = _keys(jacobian), _keys(self.pattern)
        if not np.isin(keys, known).all():
            old, known, n = known, np.union1d(known, keys), len(x)
            starts = np.searchsorted(known, n * np.arange(jacobian.shape[0] + 1))
            self.pattern = sp.csr_array((np.ones(len(known)), known % n, starts), jacobian.shape)
            is_curved = np.full(len(known), len(old) > 0)  # An entry that appears has changed.
            is_curved[np.searchsorted(known, old)] = self._is_curved
            self._is_curved, self._plan = is_curved, None
        return np.bincount(np.searchsorted(known, keys), jacobian.data, len(known))


class _Plan:
    """Entry k of the Hessian is that of constraint `row` in the variables `first` and `second`."""

    def __init__(self, pattern: sp.csr_array, is_curved: Array) -> None:
        entry = np.flatnonzero(is_curved)
        row, column = row_of_entries(pattern)[entry], pattern.indices[entry]
        is_long = (np.bincount(row, minlength=pattern.shape[0]) > _LONGEST_ROW)[row]
        long = entry[is_long], row[is_long], column[is_long]
        entry, row, column = entry[~is_long], row[~is_long], column[~is_long]
        curved = sp.csr_array((np.ones(len(row)), (row, column)), shape=pattern.shape)
        colour, is_used = colours(curved), np.bincount(column, minlength=pattern.shape[1]) > 0
        self.probes = [is_used & (colour == k) for k in range(colour[column].max(initial=-1) + 1)]
        # Pair each entry with itself and with those after it in its row.
        counts = curved.indptr[row + 1] - np.arange(len(row))
        one = np.arange(len(row)).repeat(counts)
        other = one + np.arange(len(one)) - (np.cumsum(counts) - counts).repeat(counts)
        source = colour[column[other]] * pattern.nnz + entry[one]
        self.source = np.append(source, len(self.probes) * pattern.nnz + long[0])
        self.row = np.append(row[one], long[1])
        self.first, self.second = np.append(column[one], long[2]), np.append(column[other], long[2])
        if len(long[0]):
            self.probes.append(np.ones(pattern.shape[1], dtype=bool))


def _keys(matrix: sp.csr_array) -> Array:
    return row_of_entries(matrix) * matrix.shape[1] + matrix.indices
