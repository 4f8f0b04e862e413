"""Test points against a polyhedron, and repair those that miss it by a solver's tolerance."""

from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np

from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import finite
from lmsolve._linalg.dense_system import shifted
from lmsolve._linalg.matrices import scaled
from lmsolve._polyhedra import local_programs
from lmsolve._polyhedra.equality_projection import Equalities
from lmsolve._polyhedra.farkas import least_violating
from lmsolve._polyhedra.row_layout import Layout
from lmsolve._polyhedra.row_margins import AIM, Margins, floored
from lmsolve._tolerances import (
    CANCELLED,
    EQUALITY_GUARANTEE,
    EQUALITY_TOLERANCE,
    FEW_VARIABLES,
    GRAM_FLOOR,
)
from lmsolve._types import EPS, Array, Matrix, norm

_CORRECTIONS = 8  # Each may add rows or hold variables, and a few settle which.
_AMPLIFICATION = 1e5  # A correction that moves x so much more than the rows needed is no repair.
_FEW_ROWS, _SLOW = 0.2, 0.5  # Of the variables, and of the last error: limits for a far point.
_LONG = 1000  # Variables, from which even many rows are worth two such solves.
_PHASE_ONES = 5  # Attempts: the point as it is, and then twice in each of two systems of units.
_PROGRAMS = 3  # Each starts from the last one's answer, whose error it refines.
_HELD_AMPLIFICATION = 1e4  # As `_AMPLIFICATION`, for a program that holds the bounds.


class Feasibility:
    def __init__(self, polyhedron: Polyhedron) -> None:
        self._p = polyhedron
        self._margins, self._has_member = Margins(polyhedron), False

    @property
    def layout(self) -> Layout:
        return self._margins.layout

    def contains(self, x: Array) -> bool:
        p = self._p
        if np.count_nonzero((p.lb <= x) & (x <= p.ub) & np.isfinite(x)) < len(x):
            return False
        if not p.has_rows:
            return True
        excess = p.excess(x)
        if not np.count_nonzero(excess > 0):
            return True
        if np.count_nonzero(excess > EQUALITY_GUARANTEE * (p.abs_rows @ floored(x))):
            return False

        if self._margins.excuses(x):
            return True
        # Only a repair can find out whether the rows at fault have any room.
        scratch = copy(self)
        scratch._margins = deepcopy(self._margins, {id(p): p})
        try:
            scratch.repair(x)
        except (BackendError, InfeasibleError):
            return False
        return scratch._margins.excuses(x)

    def repair(self, x: Array) -> Array:
        """Return a safe point next to x; x itself, with no copy, if it is safe as it is."""
        clipped = self._p.clip(x)
        if np.count_nonzero(clipped != x):
            x = clipped
        if not self._p.has_rows:
            return x
        x = self.twinned(x)
        if not self._margins.is_safe(x):
            x = self._repaired(self._tied(finite(x)))
        self._has_member = True
        return x

    def _repaired(self, x: Array) -> Array:
        """Try ever dearer ways, first for the usual margins and then for what the set allows."""
        # Programs are cheap on a small set, so there the floor is the very last resort.
        is_small = local_programs.suits_daqp(self._p) and not self._margins.has_floors
        floors = (False, True) if is_small and len(x) <= FEW_VARIABLES else (True,)
        # A large set with a known member is not empty, and another method may land nearer.
        for attempt in range(
            1 if self._has_member and not local_programs.suits_daqp(self._p) else _PHASE_ONES
        ):
            if attempt:
                units = self._balanced_units if attempt % 2 else self._natural_units(x)
                x = self._tied(self.twinned(self._phase_one(x, units)))
            best = self._corrected(x, floors[0], hold_bounds=True)
            if self._margins.is_safe(best):
                return best
            for hold_bounds in () if floors[0] else (True, False):
                if (repaired := self._by_programs(x, hold_bounds)) is not None:
                    return repaired
            for has_floor in floors:
                if self._margins.relax_for(best, has_floor):
                    return best
                if self._margins.relax_for(best := self._corrected(best, has_floor), has_floor):
                    return best
                if self._margins.relax_for(best := self._nearer(best, has_floor), has_floor):
                    return best
            x = best
        raise BackendError("No point was found that meets the linear rows to within rounding.")

    def _phase_one(self, x: Array, units: Array) -> Array:
        try:
            return least_violating(self._p, x, units)
        except InfeasibleError:
            if self._has_member:
                return x
            raise

    @cached_property
    def _may_have_twins(self) -> bool:
        return bool(np.count_nonzero(self._p.lower[self._p.is_equality] == 0))

    def twinned(self, x: Array) -> Array:
        """Make entries that must be equal exactly so, as users expect of a symmetric matrix."""
        if not self._may_have_twins:
            return x
        i, j = self.layout.twins
        if not np.count_nonzero(x[i] != x[j]):
            return x
        x = x.copy()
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
        moved[np.abs(moved) < CANCELLED * np.abs(step)] = 0.0  # Only an exact 0 meets an apex.
        return self._tied(self.twinned(self._p.clip(moved)))

    def _corrected(self, x: Array, has_floor: bool, *, hold_bounds: bool = False) -> Array:
        """Return the best point that least squares on the nearly active rows reaches.

        Each variable moves in proportion to its size, and is held once it is on a bound.
        """
        p, aims = self._p, self._margins.aims()
        is_free = (p.lb < x) & (x < p.ub) if hold_bounds else p.lb < p.ub
        is_active, best, least = p.is_equality.copy(), x, np.inf
        for _ in range(_CORRECTIONS):
            if self._margins.is_safe(x):
                return x
            units = floored(x) if has_floor else np.abs(x)
            products, sizes, scales = p.products(x), self._margins.sizes(x), p.abs_rows @ units
            scales += scales == 0
            above, below = products - p.upper + aims * sizes, p.lower - products + aims * sizes
            if not (np.maximum(above, below) < scales).all():
                break
            beyond = np.maximum(np.maximum(above, below), -scales) / scales
            if (worst := max(beyond.max(), EPS)) < least:
                best, least = x, worst
            elif is_active[beyond > 0].all():  # No new row is at fault, and these do not yield.
                break
            is_active |= beyond >= -worst
            rows = is_active.nonzero()[0]
            change = ((np.maximum(below, 0.0) - np.maximum(above, 0.0)) / scales)[rows]
            try:
                move = _least_norm(scaled(p.rows[rows], 1 / scales[rows], units * is_free), change)
            except BackendError:
                break
            if not np.abs(move).max() <= min(_AMPLIFICATION * worst, 1.0):
                break
            x = self._moved(x, units * is_free * move)
            is_free &= (p.lb < x) & (x < p.ub)
        return best

    def _nearer(self, x: Array, has_floor: bool) -> Array:
        """Return x after a program has taken it toward the rows, with no margins."""
        units = floored(x) if has_floor and x.any() else self._natural_units(x)
        found = local_programs.least_norm(
            self._narrowed(self._p, x, units, -EQUALITY_TOLERANCE / 4)
        )
        if found is None:
            return x
        return self._corrected(self._moved(x, units * found), has_floor)

    def _by_programs(self, x: Array, hold_bounds: bool) -> Array | None:
        p = self._p
        if hold_bounds:
            held = (x == p.lb) | (x == p.ub)
            if not held.any():
                return None
            p = replace(p, lb=np.where(held, x, p.lb), ub=np.where(held, x, p.ub))
        # Equalities get a little width, for redundant ones disagree by their rounding.
        aims = np.where(self._margins.shares < 0, -AIM, self._margins.aims())
        for _ in range(_PROGRAMS):
            units = self._natural_units(x)
            around = self._narrowed(p, x, units, aims)
            found = local_programs.least_norm(around)
            if found is None:
                return None
            if hold_bounds and np.abs(found).max() > _HELD_AMPLIFICATION * around.violation(0 * x):
                return None
            x = self._moved(x, units * found)
            if self._margins.is_safe(x):
                return x
        return None

    def _narrowed(self, p: Polyhedron, x: Array, units: Array, aims: Array | float) -> Polyhedron:
        around, divisors = local_programs.magnified(p, x, units)
        inset = aims * self._margins.sizes(x) / divisors
        return replace(around, lower=around.lower + inset, upper=around.upper - inset)

    @cached_property
    def _balanced_units(self) -> Array:
        return local_programs.balanced_units(self._p)

    def _natural_units(self, x: Array) -> Array:
        """Return for each variable the least value at which it would dominate one of its rows."""
        row, column, value = self._p.entries
        sizes = self._margins.sizes(x) + np.maximum(self._p.excess(x), 0.0)
        units = np.full(len(x), np.inf)
        np.minimum.at(units, column, np.where(sizes > 0, sizes, np.inf)[row] / np.abs(value))
        known = np.isfinite(units) & (units > 0)
        if known.all():
            return units
        typical = np.median((units / self._balanced_units)[known]) if known.any() else 1.0
        return np.where(known, units, typical * self._balanced_units)


def held_and_corrected(p: Polyhedron, x: Array) -> Array | None:
    """Return a point near a far x that needs only a repair, if a few linear solves find one.

    Each moves onto the rows that have been broken, and holds the variables that it had to clip.
    """
    x, is_free, is_active, last = p.clip(x), p.lb < p.ub, p.is_equality.copy(), np.inf
    lengths, widths = p.abs_rows @ np.ones(len(x)), p.ub - p.lb
    # A narrow variable, such as a limited control, leaves the move to the wide ones.
    units = np.minimum(widths / (widths.max(where=widths < np.inf, initial=0.0) or 1.0), 1.0)
    is_long = len(x) >= _LONG and np.count_nonzero(units < 1) > 0
    for tried in range(_CORRECTIONS):
        products = p.products(x)
        change = (np.clip(products, p.lower, p.upper) - products) / lengths
        if (np.abs(change) * lengths <= CANCELLED * (p.abs_rows @ np.abs(x))).all():
            return x
        is_active |= change != 0
        rows, error = is_active.nonzero()[0], norm(change)
        is_dear = len(rows) > _FEW_ROWS * len(x) and (tried > 1 or not is_long)
        if is_dear or not error < _SLOW * last:
            return None
        units = units * is_free
        moved = x + units * _least_norm(
            scaled(p.rows[rows], 1 / lengths[rows], units), change[rows]
        )
        x, last = p.clip(moved), error
        is_free &= x == moved
    return None


def _least_norm(rows: Matrix, change: Array) -> Array:
    """Solve ``rows @ z = change`` to a few digits, for rows of size 1 that may be dependent."""
    k, n = rows.shape
    if not isinstance(rows, np.ndarray):
        return Equalities(rows, change, np.ones(n), np.ones(k)).nearest(np.zeros(n))
    if k > n:
        return np.linalg.solve(shifted(rows.T @ rows, GRAM_FLOOR), change @ rows)
    return np.linalg.solve(shifted(rows @ rows.T, GRAM_FLOOR), change) @ rows
