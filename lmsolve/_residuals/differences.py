"""Difference Jacobians whose step sizes follow the residuals' response, not the units of x.

A step starts at a fixed fraction of its variable. That fails for a variable that is zero, or far
smaller than its effect warrants, so each signal is compared with the residuals' rounding.
"""

import math
from functools import cached_property

import numpy as np

from lmsolve._geometry.polyhedral.local import balanced_units
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import column_norms, without_columns
from lmsolve._residuals.function import ResidualFunction
from lmsolve._residuals.grouping import ColumnGroups
from lmsolve._residuals.probes import Prober, Quotients
from lmsolve._residuals.step_search import COARSE, StepSearch, broken_columns
from lmsolve._types import Array, Matrix

_MOST_ROUNDS = 10
_NEAR = 100  # Forward steps. Over so many, a slope keeps about six of its eight digits.
_SINGLE = float(np.finfo(np.float32).eps)


class Differences:
    def __init__(
        self,
        prober: Prober,
        scheme: str,
        precision: float,
        diff_step: Array | None,
        limits: Polyhedron,
    ) -> None:
        self._prober, self._diff_step, self._limits = prober, diff_step, limits
        self.scheme, self.precision = scheme, precision
        self._floor: Array | None = None  # Steps that served where the usual ones did not.
        self._all = np.ones(len(limits.lb), dtype=bool)

    def sizes(self, x: Array) -> Array:
        """Return the size of each variable, of which its forward step is a fraction."""
        fraction = math.sqrt(self.precision)
        return self._lengths(x, fraction) / fraction

    def hold_between(self, x: Array, other: Array) -> bool:
        """Whether two points are so near that the Jacobian at one will do for the other."""
        if self.scheme != "2-point":
            return False
        lengths = self._lengths(x, math.sqrt(self.precision))
        return not np.count_nonzero(np.abs(other - x) > _NEAR * lengths)

    def _lengths(self, x: Array, fraction: Array | float) -> Array:
        lengths = fraction * np.abs(x)
        if self._floor is not None:
            lengths = np.maximum(lengths, self._floor)
        if np.count_nonzero(lengths) == len(x):
            return lengths
        return np.where(lengths > 0, lengths, fraction * self._units)

    @cached_property
    def _extent(self) -> Array:
        """About how far the bounds, or a row with a limit other than 0, let each variable go."""
        p = self._limits
        extent = np.where(p.ub > p.lb, p.ub - p.lb, np.inf)
        if p.has_rows:
            row, column, value = p.entries
            sides = np.abs(np.nan_to_num([p.lower, p.upper], posinf=0.0, neginf=0.0)).max(axis=0)
            np.minimum.at(extent, column, np.where(sides > 0, sides, np.inf)[row] / np.abs(value))
        return extent

    @cached_property
    def _units(self) -> Array:
        """A first guess at the size of a variable that is zero: 1, unless the set suggests less."""
        p, units = self._limits, np.minimum(self._extent, 1.0)
        if not p.has_rows:
            return units
        balanced = balanced_units(p)
        in_rows = np.bincount(p.entries[1], minlength=len(units)) > 0
        return np.where(in_rows, np.minimum(units, balanced / balanced[in_rows].max()), units)

    def __call__(self, x: Array, f: Array, scheme: str | None = None) -> Matrix:
        scheme = scheme or self.scheme
        natural = self.precision ** (1 / 2 if scheme == "2-point" else 1 / 3)
        fraction = natural if self._diff_step is None else self._diff_step
        steps = np.copysign(self._lengths(x, fraction), x)
        found = self._prober(x, f, steps, scheme, None, self._all)
        effects = found.signals / steps * x
        magnitude = math.sqrt(f.dot(f) + effects.dot(effects))
        is_guess = self._floor is not None or np.count_nonzero(x) < len(x)
        # A signal of `natural * magnitude` is ideal, and this one loses a fifth of its digits.
        if not is_guess and found.signals.min() >= natural**1.4 * magnitude:
            return found.jacobian
        search = StepSearch(x, self.precision, natural, fraction, self._extent, self._units)
        return self._adapted(x, f, scheme, steps, found, search)

    def _adapted(
        self, x: Array, f: Array, scheme: str, steps: Array, found: Quotients, search: StepSearch
    ) -> Matrix:
        usable, may_coarsen = found.jacobian, self.precision < COARSE and self._diff_step is None
        for attempt in range(_MOST_ROUNDS):
            redo = search.judge(x, f, steps, found)
            if may_coarsen and attempt and (suspects := search.lost_shares > COARSE).any():
                may_coarsen = False
                if self._is_straight(x, f, scheme, steps, found, suspects):
                    self.precision, self._floor = _SINGLE, None
                    return self(x, f, scheme)
            if not redo.any():
                break
            steps = np.where(redo, search.proposal(steps, attempt), steps)
            found = self._prober(x, f, steps, scheme, found, redo)
            if not broken_columns(found).any():
                usable = found.jacobian
        floor = np.where(search.served, np.abs(steps), 0.0)
        self._floor = floor if floor.any() else None
        return without_columns(usable, search.has_no_effect)

    def _is_straight(
        self, x: Array, f: Array, scheme: str, steps: Array, found: Quotients, suspects: Array
    ) -> bool:
        """Whether a slope holds behind x too, so that rounding hid it, and no kink or flat spot."""
        behind = self._prober(x, f, np.where(suspects, -0.25, 1) * steps, scheme, found, suspects)
        errors = column_norms(behind.jacobian - found.jacobian)
        return bool((suspects & (errors < 0.1 * column_norms(found.jacobian))).any())


class ComplexStep:
    """The real part of each probe is x itself, so no probe leaves the set."""

    def __init__(self, function: ResidualFunction, groups: ColumnGroups | None, n: int) -> None:
        self._function, self._groups = function, groups
        self._of_column = np.arange(n) if groups is None else groups.of_column

    def __call__(self, x: Array, f: Array) -> Matrix:
        steps = np.maximum(1e-20 * np.abs(x), 1e-60)
        count = self._of_column.max() + 1
        probes = (x + 1j * steps * (self._of_column == k) for k in range(count))
        rows = self._function.imaginary_parts(probes)
        if self._groups is None:
            return rows.T / steps
        return self._groups.matrix(self._groups.entries(rows) / steps[self._groups.pattern.indices])
