"""Test points against a polyhedron, and repair those that miss it by a solver's tolerance.

Each row is measured against its size, ``abs(row) @ abs(x)``, so nothing here depends on units.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.equalities import Equalities
from lmsolve._geometry.polyhedral import local
from lmsolve._geometry.polyhedral.layout import Layout
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import NOT_FINITE
from lmsolve._types import EPS, EQUALITY_PROMISE, TINY, Array, Matrix

SPARE = 1.5 * EPS  # An inequality is safe this far inside, and a repair aims `AIM` inside.
AIM = 4 * EPS
EQUALITY_TOLERANCE = 2e-13


class Feasibility:
    def __init__(self, polyhedron: Polyhedron) -> None:
        self._p = polyhedron
        # How far inside each row a point must be. Rows found to have no room join the equalities.
        self._margins = np.where(polyhedron.is_equality, -EQUALITY_TOLERANCE, SPARE)

    @cached_property
    def layout(self) -> Layout:
        """Points that are clear of the inequalities never need this, so it is built late."""
        layout = Layout(self._p)
        self._margins[layout.is_exact] = 0.0
        return layout

    def contains(self, x: Array) -> bool:
        p = self._p
        if np.count_nonzero((p.lb <= x) & (x <= p.ub) & np.isfinite(x)) < len(x):
            return False
        if not p.has_rows:
            return True
        excess = p.excess(x)
        if not np.count_nonzero(excess > 0):
            return True
        allowance = EQUALITY_PROMISE * self._sizes(x)
        if np.count_nonzero(excess > allowance):
            return False
        if np.count_nonzero(excess > allowance * (self._margins < 0)):
            self.settle(x)  # This finds out whether the rows at fault have any room.
            return bool((self._margins[excess > 0] < 0).all())
        return True

    def settle(self, x: Array) -> Array:
        """Return a safe point next to x; x itself, with no copy, if it is safe as it is."""
        clipped = self._p.clip(x)
        if np.count_nonzero(clipped != x):
            x = clipped
        if not self._p.has_rows:
            return x
        x = self.twinned(x)
        if self._is_safe(x):
            return x
        if not np.isfinite(x).all():
            raise BackendError(NOT_FINITE)
        x = self._tied(x)
        if (settled := self._with_margins(x)) is not None:
            return settled
        x = self._without_margins(x)
        if (settled := self._with_margins(x)) is not None:
            return settled
        around, _ = local.magnified(self._p, x, 1e-7 * self._natural_units(x))
        self._margins[local.flat_sides(around)[len(x) :]] = -EQUALITY_TOLERANCE
        if (settled := self._with_margins(x)) is not None:
            return settled
        self._margins[self._shortfall(x) > 0] = -EQUALITY_TOLERANCE
        return x

    def _sizes(self, x: Array) -> Array:
        return self._p.abs_rows.dot(np.abs(x))

    def _shortfall(self, x: Array) -> Array:
        return self._p.excess(x) + self._margins * self._sizes(x)

    def _is_safe(self, x: Array) -> bool:
        return bool(np.count_nonzero(self._shortfall(x) <= 0) == len(self._margins))

    @cached_property
    def _full_aims(self) -> Array:
        # A long sum rounds more, and users will not add it up in our order.
        return AIM + 0.25 * EPS * np.sqrt(np.bincount(self._p.entries[0]))

    def _aims(self) -> Array:
        return self._full_aims * (self._margins > 0)

    @cached_property
    def _may_have_twins(self) -> bool:
        return bool(np.count_nonzero(self._p.lower[self._p.is_equality] == 0))

    def twinned(self, x: Array) -> Array:
        """Make entries that must be equal exactly so, as users expect of a symmetric matrix."""
        if not self._may_have_twins:
            return x
        (i, j), x = self.layout.twins, x.copy()
        x[i] = x[j] = 0.5 * (x[i] + x[j])
        return self._p.clip(x)

    def _tied(self, x: Array) -> Array:
        """Make entries that are out of order equal, without moving any off a bound."""
        p = self._p
        broken = self.layout.is_order & (p.excess(x) > 0)
        if not broken.any():
            return x
        x = x.copy()
        for rows, variables in self.layout.runs:
            if broken[rows].any():
                run, lb, ub = x[variables], p.lb[variables], p.ub[variables]
                ceiling = np.minimum.accumulate(np.where(run == lb, lb, ub)[::-1])[::-1]
                x[variables] = np.minimum(np.maximum.accumulate(run), ceiling)
        return p.clip(x)

    def _moved(self, x: Array, step: Array) -> Array:
        moved = x + step
        moved[np.abs(moved) < 1e-11 * np.abs(step)] = 0.0  # Only an exact 0 meets rows at an apex.
        return self._tied(self.twinned(self._p.clip(moved)))

    def _with_margins(self, x: Array) -> Array | None:
        if self._is_safe(x):
            return x
        settled = self._by_least_squares(x)
        if settled is None:
            settled = self._by_programs(x, hold_bounds=True)
        if settled is None:
            settled = self._by_programs(x, hold_bounds=False)
        return settled

    def _by_least_squares(self, x: Array) -> Array | None:
        """Correct the rows that are nearly active, moving each variable by its own room."""
        p, aims = self._p, self._aims()
        active = np.zeros(len(aims), dtype=bool)
        for _ in range(5):
            products, sizes = p.products(x), self._sizes(x) + TINY
            above, below = products - p.upper + aims * sizes, p.lower - products + aims * sizes
            beyond = np.maximum(above, below)
            if not (beyond < sizes).all():
                return None
            worst = (np.maximum(beyond, 0.0) / sizes).max()
            active |= beyond >= -worst * sizes
            rows = active.nonzero()[0]
            weights = np.minimum(np.abs(x), np.minimum(x - p.lb, p.ub - x))
            scaled, divisors = local.scaled_rows(p.rows[rows], weights)
            change = (np.maximum(below, 0.0) - np.maximum(above, 0.0))[rows]
            if (np.abs(change) > len(x) * divisors).any():
                return None
            try:
                step = weights * _least_norm_solution(scaled, change / divisors)
            except BackendError:
                return None
            if not (np.abs(step) <= 1e5 * worst * np.abs(x)).all():
                return None
            x = self._moved(x, step)
            if self._is_safe(x):
                return x
        return None

    def _by_programs(self, x: Array, *, hold_bounds: bool) -> Array | None:
        p = self._p
        if hold_bounds:
            held = (x == p.lb) | (x == p.ub)
            if not held.any():
                return None
            p = replace(p, lb=np.where(held, x, p.lb), ub=np.where(held, x, p.ub))
        # Equalities get a little width, for redundant ones disagree by their rounding.
        aims = np.where(self._margins < 0, -AIM, self._aims())
        for _ in range(3):
            units = self._natural_units(x)
            around = self._narrowed(p, x, units, aims)
            found = local.least_norm(around)
            if found is None:
                return None
            if hold_bounds and np.abs(found).max() > 1e4 * around.violation(np.zeros(len(x))):
                return None
            x = self._moved(x, units * found)
            if self._is_safe(x):
                return x
        return None

    def _without_margins(self, x: Array) -> Array:
        """Return a point that meets all rows as if they were equalities, or prove there is none."""
        p = self._p
        for attempt in range(12):
            if (p.excess(x) <= EQUALITY_TOLERANCE * self._sizes(x)).all():
                return x
            units = self._balanced_units if attempt % 2 else self._natural_units(x)
            around = self._narrowed(p, x, units, -EQUALITY_TOLERANCE / 4)
            if (found := local.least_norm(around)) is not None:
                x = self._moved(x, units * found)
            elif attempt % 2:
                units = units * around.violation(np.zeros(len(x)))
                around = self._narrowed(p, x, units, -EQUALITY_TOLERANCE / 2)
                vertex = local.linear_program(np.zeros(len(x)), around)
                if vertex.status == local.INFEASIBLE:
                    raise InfeasibleError(
                        "The set is empty: no point meets all the bounds and linear rows together."
                    )
                if vertex.x is not None:
                    x = self._moved(x, units * vertex.x)
        raise BackendError("No point was found that meets the linear rows to within rounding.")

    def _narrowed(self, p: Polyhedron, x: Array, units: Array, aims: Array | float) -> Polyhedron:
        around, divisors = local.magnified(p, x, units)
        inset = aims * self._sizes(x) / divisors
        return replace(around, lower=around.lower + inset, upper=around.upper - inset)

    @cached_property
    def _balanced_units(self) -> Array:
        return local.balanced_units(self._p)

    def _natural_units(self, x: Array) -> Array:
        """Return for each variable the least value at which it would dominate one of its rows."""
        row, column, value = self._p.entries
        sizes = self._sizes(x) + np.maximum(self._p.excess(x), 0.0)
        units = np.full(len(x), np.inf)
        np.minimum.at(units, column, np.where(sizes > 0, sizes, np.inf)[row] / np.abs(value))
        known = np.isfinite(units) & (units > 0)
        if known.all():
            return units
        typical = np.median((units / self._balanced_units)[known]) if known.any() else 1.0
        return np.where(known, units, typical * self._balanced_units)


def _least_norm_solution(rows: Matrix, change: Array) -> Array:
    """Solve ``rows @ z = change`` to a few digits, for rows of size 1 that may be dependent."""
    k, n = rows.shape
    if isinstance(rows, np.ndarray):
        if k > n:
            return np.linalg.lstsq(rows, change, rcond=1e-8)[0]
        gram = rows @ rows.T
        gram.flat[:: k + 1] += 1e-12 * (1.0 + gram.diagonal())
        return np.linalg.solve(gram, change) @ rows
    return Equalities(rows, change, np.ones(n)).nearest(np.zeros(n))
