"""Find the rows of a polyhedron that have a closed-form projection, however they were declared."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._types import Array


class Layout:
    """The rows, sorted into chains, lone rows and the tangled rest.

    An order row says ``x[i] <= x[j]``. A run is a stretch of order rows that link up, and a chain
    is a run with the same bounds throughout and no variable in any other row. A lone row shares
    no variable with another.
    """

    def __init__(self, polyhedron: Polyhedron) -> None:
        self._polyhedron = p = polyhedron
        row, self._column, self._value = p.entries
        self._starts = row.searchsorted(np.arange(len(p.lower) + 1))
        self._lengths = self._starts[1:] - self._starts[:-1]
        self.is_order = self._lengths == 2
        self.is_exact = self.is_order  # Plain comparisons, which are free of rounding.
        if np.count_nonzero(self.is_order):
            lead = self._value[self._starts[:-1]]
            one_sided_at_zero = (np.minimum(-p.lower, p.upper) == 0) & np.isinf(p.upper - p.lower)
            self.is_order &= one_sided_at_zero & (lead == -self._value[self._starts[1:] - 1])
            self.is_exact = self.is_order & (np.abs(lead) == 1)

    @cached_property
    def runs(self) -> list[tuple[Array, Array]]:
        """The rows of each run, and its variables from the least to the greatest."""
        rows = self.is_order.nonzero()[0]
        if len(rows) == 0:
            return []
        first = self._starts[rows]
        falling = (self._value[first] > 0) != (self._polyhedron.upper[rows] == 0)
        low, high = self._column[first + falling], self._column[first + ~falling]
        forward = high[:-1] == low[1:]
        if np.count_nonzero(forward) == len(forward):  # One `Monotone`, which is the usual case.
            return [(rows, np.concatenate([low[:1], high]))]
        backward = low[:-1] == high[1:]
        ends = ~(forward | backward)
        ends[1:] |= (forward[:-1] & backward[1:]) | (backward[:-1] & forward[1:])
        runs = []
        for start, stop in pairwise([0, *(ends.nonzero()[0] + 1).tolist(), len(rows)]):
            if stop - start == 1 or forward[start]:
                variables = np.concatenate([low[start : start + 1], high[start:stop]])
            else:
                variables = np.concatenate([high[start : start + 1], low[start:stop]])[::-1]
            runs.append((rows[start:stop], variables))
        return runs

    @cached_property
    def parts(self) -> tuple[list[Array], list[int], Array]:
        """The variables of each chain, the lone rows, and the tangled rows."""
        p = self._polyhedron
        uses = np.bincount(self._column, minlength=len(p.lb))
        tangled = np.add.reduceat(uses[self._column], self._starts[:-1]) > self._lengths
        lone = ~tangled
        chains = []
        for rows, variables in self.runs:
            if uses[variables].sum() == 2 * len(rows):
                lb, ub = p.lb[variables], p.ub[variables]
                # Clipping an isotonic fit is exact only if the bounds at the ends imply the rest.
                if lb.argmax() == 0 and ub[::-1].argmin() == 0:
                    chains.append(variables)
                    tangled[rows] = lone[rows] = False
        return chains, lone.nonzero()[0].tolist(), tangled.nonzero()[0]

    @cached_property
    def twin_rows(self) -> Array:
        """The rows that say ``x[i] == x[j]``."""
        p = self._polyhedron
        rows = np.flatnonzero((self._lengths == 2) & (p.lower == 0) & (p.upper == 0))
        return rows[self._value[self._starts[rows]] == -self._value[self._starts[rows] + 1]]

    @cached_property
    def twins(self) -> tuple[Array, Array]:
        """The two variables of each of `twin_rows`."""
        first = self._starts[self.twin_rows]
        return self._column[first], self._column[first + 1]

    def row(self, index: int) -> tuple[Array, Array]:
        """Return the variables of a row, and their coefficients."""
        span = slice(self._starts[index], self._starts[index + 1])
        return self._column[span], self._value[span]
