"""Difference Jacobians whose step sizes follow the residuals' response, not the units of x.

A step starts at a fixed fraction of its variable. That fails for a variable that is zero, or far
smaller than its effect warrants, so each signal is compared with the residuals' rounding.
"""

import math
from functools import cached_property

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._projection.polyhedral.local import balanced_units
from lmsolve._projection.polyhedron import Polyhedron
from lmsolve._residuals.function import ResidualFunction
from lmsolve._residuals.grouping import ColumnGroups
from lmsolve._residuals.probes import Prober, Quotients
from lmsolve._types import Array, Matrix

_MOST_ROUNDS = 10


class Differences:
    def __init__(
        self, prober: Prober, scheme: str, precision: float, diff_step: Array | None, limits: Polyhedron
    ) -> None:
        self._prober, self._diff_step, self._limits = prober, diff_step, limits
        self.scheme, self.precision = scheme, precision
        self._floor: Array | None = None  # Sizes that served where the variable's own did not.
        self._all = np.ones(len(limits.lb), dtype=bool)

    def sizes(self, x: Array) -> Array:
        """Return the size of each variable, of which its step is a fraction."""
        sizes = np.abs(x) if self._floor is None else np.maximum(np.abs(x), self._floor)
        if np.count_nonzero(sizes) == len(x):
            return sizes
        return np.where(sizes > 0, sizes, self._units)

    @cached_property
    def _units(self) -> Array:
        """A first guess at the size of a variable that is zero: 1, unless the set suggests less."""
        p = self._limits
        units = np.where(p.ub > p.lb, np.minimum(p.ub - p.lb, 1.0), 1.0)
        if not p.has_rows:
            return units
        row, column, value = p.entries
        sides = np.abs(np.nan_to_num([p.lower, p.upper], posinf=0.0, neginf=0.0)).max(axis=0)
        np.minimum.at(units, column, np.where(sides > 0, sides, np.inf)[row] / np.abs(value))
        balanced = balanced_units(p)
        in_rows = np.bincount(column, minlength=len(units)) > 0
        return np.where(in_rows, np.minimum(units, balanced / balanced[in_rows].max()), units)

    def __call__(self, x: Array, f: Array, scheme: str | None = None) -> Matrix:
        scheme = scheme or self.scheme
        natural = self.precision ** (1 / 2 if scheme == "2-point" else 1 / 3)
        fraction = natural if self._diff_step is None else self._diff_step
        steps = np.copysign(fraction * self.sizes(x), x)
        found = self._prober(x, f, steps, scheme, None, self._all)
        effects = found.signals / steps * x
        magnitude = math.sqrt(f.dot(f) + effects.dot(effects))
        is_guess = self._floor is not None or np.count_nonzero(x) < len(x)
        # A signal of `natural * magnitude` is ideal, and this one loses a fifth of its digits.
        if not is_guess and found.signals.min() >= natural**1.4 * magnitude:
            return found.jacobian
        return self._adapted(x, f, scheme, steps, found, natural, fraction)

    def _adapted(
        self,
        x: Array,
        f: Array,
        scheme: str,
        steps: Array,
        found: Quotients,
        natural: float,
        fraction: Array | float,
    ) -> Matrix:
        """Search for each variable between a step that was too short and one that was too long."""
        least, most = fraction * np.abs(x), np.maximum(0.1 * np.abs(x), 1.0)
        weak = natural**0.4 * np.minimum(fraction / natural, 1.0)
        short, long = np.zeros(len(x)), np.full(len(x), np.inf)
        usable = found
        for attempt in range(_MOST_ROUNDS):
            lengths, broken = np.abs(steps), _broken_columns(found)
            strength = found.signals / (natural * _magnitudes(found.jacobian, x, f, broken))
            # Residuals with no terms at all have no rounding either.
            strength = np.where(found.signals == 0, 0.0, np.nan_to_num(strength, posinf=1.0))
            too_short = (strength < weak) & (lengths < most) & ~broken
            # After a step that was lost in noise, the rounding is coarser than it seems.
            too_long = (strength > np.where(short > 0, 1e5, 3.0)) & (lengths > 2 * least)
            too_long |= broken
            short, long = np.where(too_short, lengths, short), np.where(too_long, lengths, long)
            redo = (too_short | too_long) & ((long > 30 * short) | broken)
            if not redo.any():
                break
            lost = np.maximum(1e4 * lengths, np.sqrt(lengths * natural))
            wanted = np.where(strength > 10 * natural, lengths * np.sqrt(weak) / strength, lost)
            wanted = np.clip(np.where(broken, 1e-3 * lengths, wanted), least * ~broken, most)
            wanted = np.where((wanted <= short) | (wanted >= long), np.sqrt(short * long), wanted)
            wanted = np.copysign(wanted, steps)
            # Where `fun` is undefined on one side, try the other before a shorter step.
            wanted = np.where(broken, -(wanted if attempt % 2 else steps), wanted)
            steps = np.where(redo, wanted, steps)
            found = self._prober(x, f, steps, scheme, found, redo)
            if not _broken_columns(found).any():
                usable = found
        lengths = np.abs(steps)
        floor = np.where((lengths > 2 * least) & (lengths < 0.5 * most), lengths / fraction, 0.0)
        self._floor = floor if floor.any() else None
        return usable.jacobian


def _broken_columns(found: Quotients) -> Array:
    return np.isnan(found.signals) | ~np.isfinite(found.jacobian.sum(axis=0))


def _magnitudes(jacobian: Matrix, x: Array, f: Array, broken: Array) -> Array:
    """Return for each column the size of the terms in the residuals that it changes."""
    terms = np.abs(f) + np.nan_to_num(row_sizes(jacobian, x * ~broken), posinf=0.0)
    return np.sqrt((jacobian != 0).T @ terms**2)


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
