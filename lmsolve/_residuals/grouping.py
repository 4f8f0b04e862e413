"""Sparse Jacobians by differences: columns that share no row are probed together."""

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.factors import row_of_entries
from lmsolve._residuals.function import ResidualFunction
from lmsolve._residuals.probes import (
    Quotients,
    StencilProber,
    extrapolated,
    second_targets,
    within_bounds,
)
from lmsolve._types import Array

_MOST_UNGROUPED = 2000  # Variables for which a dense Jacobian is a fair last resort.


class ColumnGroups:
    """A greedy colouring of the pattern's columns (Curtis, Powell and Reid)."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self.pattern = pattern
        self.rows = row_of_entries(pattern)
        by_column = pattern.tocsc()
        starts, entries = by_column.indptr.tolist(), by_column.indices.tolist()
        # For each row, a bit for each group that has an entry there.
        taken = [0] * pattern.shape[0]
        groups = []
        for j in range(pattern.shape[1]):
            rows, clashes = entries[starts[j] : starts[j + 1]], 0
            for row in rows:
                clashes |= taken[row]
            lowest_free = ~clashes & (clashes + 1)
            for row in rows:
                taken[row] |= lowest_free
            groups.append(lowest_free.bit_length() - 1)
        self.of_column = np.array(groups)
        self.count = max(groups) + 1

    def entries(self, by_group: Array) -> Array:
        """Pick the pattern's entries out of one row of residuals a group."""
        return by_group[self.of_column[self.pattern.indices], self.rows]

    def matrix(self, entries: Array) -> sp.csr_array:
        return sp.csr_array(
            (entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape
        )


class GroupedProber:
    """It keeps the bounds and inequalities of a polyhedron, but may leave the equalities."""

    def __init__(self, function: ResidualFunction, region: Region, groups: ColumnGroups) -> None:
        self._function, self._region, self._groups = function, region, groups
        self._ungrouped: StencilProber | None = None

    def __call__(
        self, x: Array, f: Array, steps: Array, scheme: str, known: Quotients | None, redo: Array
    ) -> Quotients:
        if self._ungrouped is not None:
            return self._ungrouped(x, f, steps, scheme, known, redo)
        p, columns = self._region.polyhedron, self._groups.pattern.indices
        if p.is_equality.all():
            base, targets = x, within_bounds(x, steps, p.lb, p.ub)
            nearer, others = x, second_targets(x, targets, p.lb, p.ub)
        elif room := self._with_room(x, np.minimum(np.abs(steps), 0.5 * (p.ub - p.lb))):
            base, targets = room
            nearer, others = x + 0.5 * (base - x), x + 0.5 * (targets - x)
        elif len(x) <= _MOST_UNGROUPED:
            self._ungrouped = StencilProber(self._function, self._region)
            return self(x, f, steps, scheme, known, redo)
        else:
            raise BackendError("The set is too thin to hold grouped probes; pass `jac`.")
        entries = self._quotients(x, f, base, targets)
        if scheme == "3-point":
            ratios = ((others - nearer) / (targets - base))[columns]
            entries = extrapolated(entries, self._quotients(x, f, nearer, others), ratios)
        signals = np.sqrt(np.bincount(columns, entries**2, len(x))) * np.abs(steps)
        signals[(p.lb == p.ub) | (np.bincount(columns, minlength=len(x)) == 0)] = np.inf
        return Quotients(self._groups.matrix(entries), signals)

    def _with_room(self, x: Array, steps: Array) -> tuple[Array, Array] | None:
        where = self._groups.of_column, np.arange(len(x))
        room = self._region.room_for(x, sp.csr_array((steps, where)))
        return room and (room[0], room[0] + room[1] * steps)

    def _quotients(self, x: Array, f: Array, base: Array, targets: Array) -> Array:
        groups = self._groups
        at_base = f if base is x else self._function.at_each([base.copy()])[0]
        probes = (np.where(groups.of_column == k, targets, base) for k in range(groups.count))
        changes = groups.entries(self._function.at_each(probes) - at_base)
        taken = (targets - base)[groups.pattern.indices]
        return np.where(taken != 0, changes / taken, 0.0)
