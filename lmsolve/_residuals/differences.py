"""Difference Jacobians whose step sizes follow the residuals' response, not the units of x.

A step starts at a fixed fraction of its variable. That fails for a variable that is zero, or far
smaller than its effect warrants, so each signal is compared with the residuals' rounding. It fails
too for one that is far larger than the scale on which it acts, so strong signals are tested.
"""

import math

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import column_norms, without_columns
from lmsolve._residuals.column_groups import ColumnGroups
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS
from lmsolve._residuals.probers import Prober, Quotients, signed_quotients
from lmsolve._residuals.residual_function import ResidualFunction
from lmsolve._residuals.step_ceiling import StepCeiling
from lmsolve._residuals.step_ladder import NO_SLOPE, BestSteps, best_steps
from lmsolve._residuals.step_search import COARSE, StepSearch, broken_columns
from lmsolve._residuals.variable_extents import Extents
from lmsolve._types import Array, Matrix

_MOST_ROUNDS = 10
_NEAR = 100  # Forward steps. Over so many, a slope keeps about six of its eight digits.
_SINGLE = float(np.finfo(np.float32).eps)
_WEAKEST = 1.4  # A signal of the ideal share, raised to this power, loses 40% of its digits.
_SEEN_THROUGH = 1e-2  # An error that shows a slope, and is small enough to descend by.
_DRIFT = 10  # A factor on a signal, which costs its quotient little.
_BEHIND = -0.25  # A step on the other side, as a share of the first.
_COMPLEX_STEP, _LEAST_COMPLEX_STEP = 1e-20, 1e-60  # Nothing cancels, so only underflow limits them.


class Differences:
    def __init__(
        self,
        prober: Prober,
        scheme: str,
        precision: float,
        diff_step: Array | None,
        limits: Polyhedron,
    ) -> None:
        self._prober, self._diff_step, self._extents = prober, diff_step, Extents(limits)
        self.scheme, self.precision = scheme, precision
        self._floor: Array | None = None  # Steps that served where the usual ones did not.
        self._adequate: tuple[Array, Array] | None = None  # Signals that need no new search.
        self._ceiling = StepCeiling(prober, self._extents)
        self._all = np.ones(len(limits.lb), dtype=bool)

    def coarsen(self, precision: float) -> None:
        """Take steps that suit more noise than was thought."""
        self.precision, self._ceiling = precision, StepCeiling(self._prober, self._extents)
        self._adequate = None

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

    def __call__(self, x: Array, f: Array, scheme: str | None = None) -> Matrix:
        scheme, forward = scheme or self.scheme, math.sqrt(self.precision)
        natural = forward if scheme == "2-point" else self.precision ** (1 / 3)
        fraction = natural if self._diff_step is None else self._diff_step
        steps = np.copysign(self._lengths(x, fraction), x)
        found = self._prober(x, f, steps, scheme, None, self._all)
        if self._diff_step is None and self._ceiling.mark_suspects(
            f, found, natural / forward, forward
        ):
            tried = np.copysign(self._lengths(x, forward), x)
            is_lowered, is_at_jump = self._ceiling.test(x, f, tried, found, scheme)
            steps = np.copysign(self._lengths(x, fraction), np.where(is_at_jump, -steps, steps))
            for columns, way in (is_lowered, scheme), (is_at_jump, "2-point"):
                found = self._prober(x, f, steps, way, found, columns) if columns.any() else found
        sizes = self._ceiling.sizes(x, fraction)
        effects = found.signals / steps * sizes
        magnitude = math.sqrt(f.dot(f) + effects.dot(effects))
        is_guess = self._floor is not None or np.count_nonzero(x) < len(x)
        if not is_guess and found.signals.min() >= natural**_WEAKEST * magnitude:
            return found.jacobian
        if self._is_as_judged(found):
            return found.jacobian
        search = StepSearch(sizes, self.precision, natural, fraction, self._extents)
        try:
            return self._adapted(x, f, scheme, steps, found, search)
        except DOMAIN_ERRORS:  # The search goes farther than `fun` was ever meant to.
            return found.jacobian

    def _is_as_judged(self, found: Quotients) -> bool:
        """Whether grouped probes responded within the limits that the last search for steps set."""
        if self._adequate is None or isinstance(found.jacobian, np.ndarray):
            return False
        least, most = self._adequate
        return bool(((least <= found.signals) & (found.signals <= most)).all())

    def _lengths(self, x: Array, fraction: Array | float) -> Array:
        lengths = fraction * self._ceiling.sizes(x, fraction)
        if self._floor is not None:
            lengths = np.maximum(lengths, self._floor)
        if np.count_nonzero(lengths) == len(x):
            return lengths
        return np.where(lengths > 0, lengths, fraction * self._extents.units)

    def _adapted(
        self, x: Array, f: Array, scheme: str, steps: Array, found: Quotients, search: StepSearch
    ) -> Matrix:
        usable, may_coarsen = found.jacobian, self.precision < COARSE and self._diff_step is None
        for attempt in range(_MOST_ROUNDS):
            redo = search.judge(f, steps, found)
            if may_coarsen and attempt and (suspects := search.seems_coarse).any():
                may_coarsen = False
                if self._is_straight(x, f, scheme, steps, found, suspects):
                    self.coarsen(_SINGLE)
                    self._floor = None
                    return self(x, f, scheme)
            if not redo.any():
                break
            steps = np.where(redo, search.proposal(steps, attempt), steps)
            found = self._prober(x, f, steps, scheme, found, redo)
            if not broken_columns(found).any():
                usable = found.jacobian
        lengths, is_flat = np.abs(steps), search.has_no_effect
        if (suspects := search.may_have_jumped).any():
            # Rounded output has steps too, but long differences see a slope through them.
            start = BestSteps(usable, lengths, np.full(len(x), np.inf))
            quotients = signed_quotients(self._prober, x, f, steps, scheme)
            usable, lengths, errors = best_steps(
                quotients, x, start, suspects, search.longest, _SEEN_THROUGH
            )
            is_flat = np.where(suspects, errors > NO_SLOPE, is_flat)
        floor = np.where(search.served & ~is_flat, lengths, 0.0)
        if not isinstance(usable, np.ndarray):
            # Among thousands of variables some are always near zero, and a search is dear.
            weak = search.weak_signals(found.signals)
            floor = np.fmax(
                floor, lengths * np.minimum(_DRIFT * weak / found.signals, 1.0) * ~is_flat
            )
            limits = np.fmin(weak, found.signals) / _DRIFT**0.5, _DRIFT**2 * found.signals
            self._adequate = None if is_flat.any() else limits
        self._floor = floor if floor.any() else None
        return without_columns(usable, is_flat)

    def _is_straight(
        self, x: Array, f: Array, scheme: str, steps: Array, found: Quotients, suspects: Array
    ) -> bool:
        """Whether a slope holds behind x too, so that rounding hid it, and no kink or flat spot."""
        steps = np.where(suspects, _BEHIND, 1) * steps
        behind = self._prober(x, f, steps, scheme, found, suspects)
        errors = column_norms(behind.jacobian - found.jacobian)
        return bool((suspects & (errors < NO_SLOPE * column_norms(found.jacobian))).any())


class ComplexStep:
    """The real part of each probe is x itself, so no probe leaves the set."""

    def __init__(self, function: ResidualFunction, groups: ColumnGroups | None) -> None:
        self._function, self._groups = function, groups

    def __call__(self, x: Array, f: Array) -> Matrix:
        steps = np.maximum(_COMPLEX_STEP * np.abs(x), _LEAST_COMPLEX_STEP)
        of_column = np.arange(len(x)) if self._groups is None else self._groups.of_column
        probes = (x + 1j * steps * (of_column == k) for k in range(of_column.max() + 1))
        rows = self._function.imaginary_parts(probes)
        if self._groups is None:
            return rows.T / steps
        return self._groups.matrix(self._groups.entries(rows) / steps[self._groups.pattern.indices])
