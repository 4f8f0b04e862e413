"""Orthogonal distances, by variable projection: each point's x is fitted within the residual.

A point's moves are in units of their own errors, so its cost is ``misfit**2 + moves @ moves``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmsolve._fitting.fit_data import Data
from lmsolve._types import EPS, TINY, Array, sizes_or_one
from lmsolve._units import in_unit, unit_of

# Steps, beside the typical residual. The error of the cost is their square. Slopes are reused up
# to the second, so that the solver's probes cost one call of the model and see no inner iteration.
_CONVERGED, _STALE = 1e-6, 1e-4
_MOST_STEPS = 60
_SHORTEST, _LONGEST = 0.05, 20.0  # The secant's factor on a step of Gauss-Newton.
_BACKTRACK = 0.25
_PROBE = 1e-5  # Of an error in x.
_ROUNDING = 100 * EPS
_TRIAL_MOVE = 0.1  # Of an error in x, in the test of independence.


class Adjustment(NamedTuple):
    """The moves and slopes have a row for each predictor and a column for each point."""

    params: Array
    moves: Array
    slopes: Array  # Of the misfits.
    residuals: Array


class Adjuster:
    """`misfits(x, params)` returns the residuals that an exact x would have."""

    def __init__(self, misfits: Callable[[Any, Array], Array], data: Data) -> None:
        self._misfits, self._unit = misfits, unit_of(data.x)
        self._x = np.asarray(in_unit(data.x, self._unit, "`xdata`", "itself"), dtype=float)
        shape = data.packing.shape if data.packing else data.y.shape
        where: Array = np.arange(self._x.size)
        size = math.prod(shape)
        is_last = self._x.shape[-len(shape) :] == shape
        where = where.reshape(-1, size) if is_last else where.reshape(size, -1).T
        if data.packing and data.packing.kept is not None:
            where = where[:, data.packing.kept]
        assert data.sigma_x is not None
        errors = data.sigma_x.ravel()[where]
        if np.isnan(errors).any():
            raise ValueError("`sigma_x` contains NaN; give each point an error, or 0 if exact.")
        is_used = errors.any(axis=1)
        self._where, self._errors = where[is_used], errors[is_used]
        self._is_in_order = np.array_equal(self._where.ravel(), np.arange(self._x.size))
        self._given = self._x.ravel()[self._where]
        self._units = np.where(self._errors > 0, self._errors, 1.0)
        extents = sizes_or_one(np.ptp(self._given, axis=1))[:, None]
        self._scales = np.minimum(self._errors, extents)
        self._floor = _ROUNDING * np.abs(data.weighted_y)
        self.precision, self._is_checked = EPS, not is_used.any()
        self._best: Adjustment | None = None
        self._last: Adjustment | None = None

    def x_at(self, moves: Array) -> Any:
        return self._placed(self._given + self._errors * moves)

    def _placed(self, entries: Array) -> Any:
        if self._is_in_order:
            x = entries.reshape(self._x.shape).copy()
        else:
            x = self._x.copy()
            x.ravel()[self._where] = entries
        return x if self._unit is None else x * self._unit

    def _at(self, entries: Array, params: Array) -> Array:
        return self._misfits(self._placed(entries), params)

    def adjusted(self, params: Array) -> Adjustment:
        known = [each for each in (self._last, self._best) if each is not None]
        sizes = sizes_or_one(params)

        def distance(other: Adjustment) -> float:
            return np.abs((other.params - params) / sizes).max()

        near = min(known, key=distance, default=None)
        moves = np.zeros(self._errors.shape) if near is None else near.moves
        misfits = self._at(self._given + self._errors * moves, params)
        if near is not None:
            residuals, _, lengths = _linearised(misfits, moves, near.slopes)
            stale = self._tolerance(_STALE, residuals)
            # Slopes from a flat model ask for no step, however far the parameters have gone since.
            is_close = distance(near) <= _STALE or (abs(residuals - near.residuals) <= stale).all()
            if is_close and (lengths <= stale).all():
                return near._replace(residuals=residuals)
            if not np.isfinite(misfits).all():
                moves = moves * np.isfinite(misfits)
                misfits = self._at(self._given + self._errors * moves, params)
        if not np.isfinite(misfits).all():
            return Adjustment(params, moves, moves, misfits)
        if not self._is_checked:
            self._require_independence(params)
        found = self._descend(params.copy(), moves, misfits)
        if near is not None and distance(near) > _STALE and _turns(found.slopes):
            found = self._or_from_the_data(found)
        self._last = found
        if self._best is None or _square(found.residuals) <= _square(self._best.residuals):
            self._best = found
        return found

    def _or_from_the_data(self, found: Adjustment) -> Adjustment:
        """Earlier parameters may have left points on the far side of a peak."""
        params, moves = found.params, 0 * found.moves
        if not np.isfinite(misfits := self._at(self._given, params)).all():
            return found
        other = self._descend(params, moves, misfits)
        is_better = np.abs(other.residuals) < np.abs(found.residuals) - self._tolerance(
            _STALE, found.residuals
        )
        parts = (np.where(is_better, *pair) for pair in zip(other[1:], found[1:], strict=True))
        return Adjustment(params, *parts)

    def _tolerance(self, share: float, residuals: Array) -> Array:
        share = max(share, math.sqrt(self.precision))
        return share * math.sqrt(_square(residuals) / len(residuals)) + self._floor

    def _descend(self, params: Array, moves: Array, misfits: Array) -> Adjustment:
        """Run Gauss-Newton on all the points at once, each with a step length of its own."""
        moves, misfits = moves.copy(), misfits.copy()
        slopes, shares = self._slopes(params, moves, misfits), np.ones(len(misfits))
        residuals, steps, lengths = _linearised(misfits, moves, slopes)
        costs = misfits**2 + _dots(moves, moves)
        for _ in range(_MOST_STEPS):
            is_open = lengths * np.minimum(shares, 1.0) > self._tolerance(_CONVERGED, residuals)
            if not is_open.any():
                break
            entries = self._given + self._errors * (moves + is_open * shares * steps)
            trial, tried = (entries - self._given) / self._units, self._at(entries, params)
            trial_costs = tried**2 + _dots(trial, trial)
            is_taken = is_open & (trial_costs < costs)
            for kept, new in (moves, trial), (misfits, tried), (costs, trial_costs):
                np.copyto(kept, new, where=is_taken)
            last_steps = steps
            if is_taken.any():
                slopes = self._slopes(params, moves, misfits)
                residuals, steps, lengths = _linearised(misfits, moves, slopes)
            square = _dots(last_steps, last_steps)
            secant = shares * square / np.maximum(square - _dots(last_steps, steps), TINY)
            shorter = np.where(is_open, _BACKTRACK * shares, shares)
            shares = np.where(is_taken, secant.clip(_SHORTEST, _LONGEST), shorter)
        # At a kink, or at the edge of the model's domain, the linear model promises too much.
        is_stuck = lengths > self._tolerance(_STALE, residuals)
        residuals[is_stuck] = np.copysign(np.sqrt(costs), residuals)[is_stuck]
        return Adjustment(params, moves, slopes, residuals)

    def _slopes(self, params: Array, moves: Array, misfits: Array) -> Array:
        entries, slopes = self._given + self._errors * moves, np.empty(moves.shape)
        root = math.sqrt(self.precision)
        least = (root if self.precision > EPS else _ROUNDING) * np.abs(entries)
        steps = np.maximum(max(_PROBE, root) * self._scales, least) * (self._errors > 0)

        def quotients(j: int, moves: Array) -> Array:
            probe = entries.copy()
            probe[j] += moves
            return (self._at(probe, params) - misfits) * self._errors[j] / (probe[j] - entries[j])

        for j in range(len(entries)):
            slopes[j] = quotients(j, steps[j])
            # At the upper edge of the model's domain, only a backward probe is defined.
            if not (is_known := np.isfinite(slopes[j]) | (steps[j] == 0)).all():
                slopes[j] = np.where(is_known, slopes[j], quotients(j, -steps[j] * ~is_known))
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _require_independence(self, params: Array) -> None:
        random, base = np.random.default_rng(0), self._at(self._given, params)
        is_moved = random.permutation(len(base)) % 2 == 0
        moves = _TRIAL_MOVE * self._scales * random.uniform(0.5, 1.0, self._scales.shape)
        rounding = _ROUNDING * self.precision / EPS * np.abs(base).max()
        rounding += self._floor.max() * self.precision / EPS
        responds = False
        for half in is_moved, ~is_moved:
            has_changed = np.abs(self._at(self._given + half * moves, params) - base) > rounding
            if has_changed[~half].any():
                raise ValueError(
                    "With `sigma_x`, each value of `f` must depend on its own point of `xdata` "
                    "alone, but moving some points changed the values at others. Replace sums, "
                    "extremes or first entries of `xdata` in the model by constants."
                )
            responds |= has_changed.any()
        self._is_checked = responds  # A flat start shows nothing.


def _linearised(misfits: Array, moves: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Return the residuals that the best moves would leave, the steps there, and their effects."""
    shrink = 1 / np.sqrt(1 + _dots(slopes, slopes))
    residuals = (misfits - _dots(slopes, moves)) * shrink
    steps = slopes * (residuals * -shrink) - moves
    if len(slopes) == 1:
        return residuals, steps, np.abs(steps[0]) / shrink
    return residuals, steps, np.sqrt(_dots(steps, steps) + _dots(slopes, steps) ** 2)


def _turns(slopes: Array) -> bool:
    return bool(((slopes.min(axis=1) < 0) & (slopes.max(axis=1) > 0)).any())


def _dots(a: Array, b: Array) -> Array:
    return a[0] * b[0] if len(a) == 1 else np.einsum("jk,jk->k", a, b)


def _square(residuals: Array) -> float:
    return float(residuals @ residuals)
