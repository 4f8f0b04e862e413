"""Difference quotients from probes inside the set, for given step sizes."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region, Stencil
from lmsolve._types import Array, Matrix

_MOST_OF_THE_WAY = 0.9  # To a bound, at which `fun` may be undefined.
_SHRINKINGS = (1e-4, 1e-8)  # Of the steps, in a set that is thin.
_RESOLVED = 1e-11  # A relative step, or singular value, that leaves five digits.

_LOST, _LEAST_STEP = 1e-7, 0.1  # Of the longest step.
_MOST_SHRUNK = 1e6  # Units any further from the steps would spoil the fit's conditioning.

AtEach: TypeAlias = Callable[[Iterable[Array]], Array]  # Returns a row of values for each probe.


class Quotients(NamedTuple):
    jacobian: Matrix
    # The norm of the change in the residuals for each variable's step; inf if it has no probe.
    signals: Array


class Prober(Protocol):
    def __call__(
        self, x: Array, f: Array, steps: Array, scheme: str, known: Quotients | None, redo: Array
    ) -> Quotients:
        """Difference by `scheme`. Only the columns `redo` of `known` need to be taken again."""


def signed_quotients(
    prober: Prober, x: Array, f: Array, signs: Array, scheme: str
) -> Callable[[Array, Array], Matrix]:
    """Return a function from lengths of steps, and a mask of the columns wanted, to quotients."""

    def quotients(lengths: Array, columns: Array) -> Matrix:
        return prober(x, f, np.copysign(lengths, signs), scheme, None, columns).jacobian

    return quotients


def within_bounds(x: Array, steps: Array, lb: Array, ub: Array) -> Array:
    """Return ``x + steps``, with a step flipped, or failing that shortened, where it leaves."""
    ahead, behind = x + steps, x - steps
    leaves = (ahead > ub) | (ahead < lb)
    if not np.count_nonzero(leaves):
        return ahead
    farther = x + _MOST_OF_THE_WAY * (np.where(ub - x >= x - lb, ub, lb) - x)
    return np.where(leaves, np.where((behind > ub) | (behind < lb), farther, behind), ahead)


def second_targets(x: Array, targets: Array, lb: Array, ub: Array) -> Array:
    """Return the mirror images of the targets, or where those leave the box, the midpoints."""
    mirrored = 2 * x - targets
    return np.where((mirrored > ub) | (mirrored < lb), x + 0.5 * (targets - x), mirrored)


def extrapolated(first: Array, second: Array, ratio: Array | float) -> Array:
    """Cancel the leading error of two quotients, whose steps are in the ratio second to first."""
    combined = (second - ratio * first) / (1 - ratio)
    return np.where(np.isfinite(combined), combined, first)


def prober_for(at_each: AtEach, region: Region) -> Prober:
    """Return the prober that moves one variable at a time, as far as the set allows."""
    return (AxisProber if region.is_box else StencilProber)(at_each, region)


class AxisProber:
    """One probe a variable, within a box."""

    def __init__(self, at_each: AtEach, region: Region) -> None:
        self._at_each, self._box = at_each, region.polyhedron
        self._movable = self._box.lb < self._box.ub

    def __call__(
        self, x: Array, f: Array, steps: Array, scheme: str, known: Quotients | None, redo: Array
    ) -> Quotients:
        box = self._box
        targets = within_bounds(x, steps, box.lb, box.ub) if box.has_bounds else x + steps
        columns = (redo & (targets != x)).nonzero()[0]
        rows = self._quotients(x, f, targets, columns)
        # Two sides of a narrow peak would cancel, so the signal is that of one.
        signals = np.sqrt(np.vecdot(rows, rows)) * np.abs(steps[columns])
        if scheme == "3-point":
            others = second_targets(x, targets, box.lb, box.ub)
            ratios = (others - x)[columns] / (targets - x)[columns]
            rows = extrapolated(rows, self._quotients(x, f, others, columns), ratios[:, None])
        if len(columns) == len(x):
            return Quotients(rows.T, signals)
        if known is None:
            known = Quotients(np.zeros((len(f), len(x))), np.where(self._movable, 0.0, np.inf))
        jacobian, all_signals = known.jacobian.copy(), known.signals.copy()
        jacobian[:, columns], all_signals[columns] = rows.T, signals
        return Quotients(jacobian, all_signals)

    def _quotients(self, x: Array, f: Array, targets: Array, columns: Array) -> Array:
        def probe(j: int) -> Array:
            moved = x.copy()
            moved[j] = targets[j]
            return moved

        values = self._at_each(map(probe, columns.tolist())).reshape(-1, len(f))
        return (values - f) / (targets - x)[columns, None]


class StencilProber:
    """Probes that the set lays out. They give the Jacobian along its equalities only."""

    def __init__(self, at_each: AtEach, region: Region) -> None:
        self._at_each, self._region = at_each, region
        p = region.polyhedron
        # The dimension of the set, as far as it is known.
        self._dimension = int(np.count_nonzero(p.lb < p.ub) - np.count_nonzero(p.is_equality))
        self._peak_sizes = np.zeros(len(p.lb))  # The greatest size that each variable has had.

    def __call__(
        self, x: Array, f: Array, steps: Array, scheme: str, known: Quotients | None, redo: Array
    ) -> Quotients:
        steps = np.abs(steps)
        try:
            base, offsets = self._stencil(x, steps)
        except BackendError:  # A variable that is the rounding of a sum gets a step lost in it.
            steps = np.where(steps < _LOST * steps.max(), _LEAST_STEP * steps.max(), steps)
            base, offsets = self._stencil(x, steps)
        signals = np.full(len(x), np.inf)
        if not len(offsets):
            return Quotients(np.zeros((len(f), len(x))), signals)
        units = steps if self._region.is_conic else self._steady_units(x, steps)
        jacobian, changes = self._fitted(x, f, base, base + offsets, units)
        if scheme == "3-point":
            # The whole stencil shrinks toward x, so the shift of its base cancels too.
            nearer, probes = x + 0.5 * (base - x), x + 0.5 * (base + offsets - x)
            nearer, probes = self._inside(nearer), np.array([*map(self._inside, probes)])
            jacobian = extrapolated(jacobian, self._fitted(x, f, nearer, probes, units)[0], 0.5)
        # Each probe speaks for the variable that it moves the most.
        shares = np.abs(offsets) / steps
        leaders = shares.argmax(axis=1)
        np.minimum.at(signals, leaders, np.linalg.norm(changes, axis=1) / shares.max(axis=1))
        return Quotients(jacobian, signals)

    def _inside(self, point: Array) -> Array:
        """A chord of a curved equality is not in the set."""
        return point if self._region.contains(point) else self._region.repair(point)

    def _steady_units(self, x: Array, steps: Array) -> Array:
        """Return units that do not shrink as a variable passes zero on a curved equality.

        The fit shares a slope out evenly in its units, so a tiny one would get a huge column.
        """
        sizes = np.abs(x)
        self._peak_sizes = np.maximum(self._peak_sizes, sizes)
        shrunk = np.divide(self._peak_sizes, sizes, out=np.ones(len(x)), where=sizes > 0)
        return steps * np.minimum(shrunk, _MOST_SHRUNK)

    def _stencil(self, x: Array, steps: Array) -> Stencil:
        """A set that is thin beside the steps looks flat, so look closer before believing that."""
        stencil = self._region.stencil(x, steps)
        if len(stencil.offsets) < self._dimension:
            for shrink in _SHRINKINGS:
                shorter = np.maximum(shrink * steps, np.minimum(steps, _RESOLVED * np.abs(x)))
                if len((closer := self._region.stencil(x, shorter)).offsets) > len(stencil.offsets):
                    stencil = closer
            self._dimension = len(stencil.offsets)
        return stencil

    def _fitted(
        self, x: Array, f: Array, base: Array, probes: Array, steps: Array
    ) -> tuple[Array, Array]:
        moves = (probes - base) / steps
        lengths = np.abs(moves).max(axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        at_base = f if np.array_equal(base, x) else self._at_each([base.copy()])[0]
        changes = self._at_each(probes.copy()) - at_base
        if not np.isfinite(changes).all():
            return np.full((len(f), len(x)), np.nan), changes
        slopes = np.linalg.lstsq(moves / lengths, changes / lengths, rcond=_RESOLVED)[0]
        # The set holds these, and rounding over a tiny step would pass for a huge slope.
        slopes[np.abs(moves / lengths).max(axis=0) < _RESOLVED] = 0.0
        return slopes.T / steps, changes
