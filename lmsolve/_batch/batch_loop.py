"""Levenberg-Marquardt in a trust region, for a block of fits in step with each other.

It has none of the single solver's remedies, and gives up on a fit that would need one.
"""

import numpy as np

from lmsolve._batch.batch_objective import Objectives
from lmsolve._batch.stacks import diagonals, dots, solved, times
from lmsolve._minimiser import trust_rules as rules
from lmsolve._minimiser.saddles import moves_from_a_start
from lmsolve._minimiser.trust_rules import LESS_CAUTION, LONGEST_STEP, MORE_CAUTION
from lmsolve._status import Status
from lmsolve._tolerances import NO_GAIN
from lmsolve._types import EPS, TINY, Array

_MOST_ITERATIONS = 100
_MOST_DAMPINGS = 8  # Tries at a step that is short enough.
_RIDGE = 1e-13  # Keeps every Hessian definite, beside columns of length 1.
_FORESIGHT = 1e-3  # The least share of a step's predicted decrease that the next should keep.
_PROJECTED_ZERO = 1e-12  # Of the distance by which a start was projected.
_SHORTEST_PROBE, _LONGEST_PROBE = 16 * EPS, 1e-6  # Of a variable's size, whatever its effect.
_LONGER_PROBE = 30  # A probe that should have been so much longer is taken again.
_WINDOW, _DRIFT = 6, 1e-6  # So many steps that gain this share of the cost are a drift.
_FADED, _LEAP = 0.01, 1e8  # Of a column's greatest length, and times the parameter.
_MODEL_ROUNDING = 8 * EPS  # Of the terms in the model.


class Descents:
    """Each array has a row for each fit. `status` stays FAILED for one that is given up."""

    def __init__(self, objectives: Objectives, starts: Array, sizes: Array | None = None) -> None:
        """`sizes` are the variables' own, where the starts are not the user's and may be tiny."""
        self.objectives, self.domain = objectives, objectives.domain
        count, n = len(starts), len(self.domain.free)
        self.x = self.domain.project(starts)
        self.values, self.cost = objectives.evaluate(np.arange(count), self.x)
        self.status = np.full(count, Status.FAILED)
        self.hessian, self._gradient = np.zeros((count, n, n)), np.zeros((count, n))
        # A start of zero says nothing about a variable's size, nor does one projected to zero.
        guess = np.minimum(self.domain.ub - self.domain.lb, 1.0)
        is_zero = np.abs(self.x) <= _PROJECTED_ZERO * np.abs(self.x - starts).max(
            axis=1, keepdims=True
        )
        self._first_sizes = np.where(is_zero, guess, np.abs(self.x))
        if sizes is not None:
            self._first_sizes = np.fmax(self._first_sizes, sizes)
        self.steps = np.sqrt(EPS) * self.sizes(np.arange(count))  # Of the differences.
        self.magnitude = np.zeros(count)  # Of the terms in the model, which its rounding follows.
        self._scale, self._radius = np.zeros((count, n)), np.zeros(count)
        self._damping, self._caution = np.zeros(count), np.ones(count)
        self._last_decrease = np.zeros(count)  # Of the last step, if it was undamped and kept it.
        self._warm = self.domain.cold_starts(count)

    def run(self, ftol: float, xtol: float, max_nfev: float) -> None:
        self._ftol, self._xtol = ftol, xtol
        fits = self._linearise(np.isfinite(self.cost).nonzero()[0])
        self._first_trust(fits)
        first_cost, earlier_cost = self.cost.copy(), self.cost.copy()
        for iteration in range(int(min(_MOST_ITERATIONS, max_nfev - 1))):
            if not len(fits):
                break
            trial, move = self._step(fits)
            curvature = dots(move, times(self.hessian[fits], move))
            predicted_decrease = -dots(self._gradient[fits], move) - 0.5 * curvature
            values, cost = self.objectives.evaluate(fits, trial)
            ratio = np.where(
                predicted_decrease > 0, (self.cost[fits] - cost) / predicted_decrease, -np.inf
            )
            self.status[fits] = self._verdicts(fits, move, predicted_decrease, ratio)
            is_open = (self.status[fits] < 0) & np.isfinite(predicted_decrease)
            self._last_decrease[fits] = np.where(
                (self._damping[fits] == 0) & (ratio > 0.5), predicted_decrease, 0
            )
            self._update_trust(fits, move, curvature, predicted_decrease, ratio)
            is_taken = ratio > rules.LEAST_RATIO
            moved = fits[is_taken]
            self.x[moved], self.cost[moved] = trial[is_taken], cost[is_taken]
            self.values[moved] = values[is_taken]
            self._adapt_steps(moved := fits[is_open & is_taken])
            fits = np.union1d(self._linearise(moved), fits[is_open & ~is_taken])
            if (iteration + 1) % _WINDOW == 0:
                fits, earlier_cost = self._without_drifters(fits, earlier_cost), self.cost.copy()
        self.has_descended = self.cost < (1 - NO_GAIN) * first_cost
        unfinished = fits[self.has_descended[fits]]
        self.status[unfinished[self.objectives.is_empty(unfinished, self.cost)]] = Status.BUDGET
        has_stayed = (self.status > 0) & ~self.has_descended
        self._give_up_saddles(has_stayed.nonzero()[0])
        if self.objectives.loss is not None or self.objectives.is_counts:
            self._with_true_curvature((self.status >= 0).nonzero()[0])

    def _with_true_curvature(self, fits: Array) -> None:
        """The covariance wants the loss's own curvature, or Fisher's information."""
        self._caution[:], self.objectives.is_fisher = 0.0, True
        self._linearise(fits)

    def linearised(self) -> tuple[Array, Array]:
        """Return the covariance's Hessians, and the gradients, at the starts."""
        self._with_true_curvature(fits := np.isfinite(self.cost).nonzero()[0])
        if self.objectives.is_differenced:
            first = self.steps[fits]
            self._adapt_steps(fits)
            self._linearise(fits[(self.steps[fits] > _LONGER_PROBE * first).any(axis=1)])
        return self.hessian, self._gradient

    def _without_drifters(self, fits: Array, earlier_cost: Array) -> Array:
        """Fitted to noise alone, a parameter may drift to infinity while the cost stands still."""
        gains = earlier_cost[fits] - self.cost[fits]
        slow = fits[(gains > 0) & (gains <= _DRIFT * self.cost[fits])]
        drifters = slow[self.objectives.is_empty(slow, self.cost)]
        self.status[drifters] = Status.FTOL
        return self._leap(np.setdiff1d(fits, drifters, assume_unique=True))

    def _leap(self, fits: Array) -> Array:
        """In noise alone, send a parameter to infinity at once if its best value is beyond that.

        The model is then linear in its reciprocal, whose step passes zero if its own exceeds it.
        """
        norms = np.sqrt(diagonals(self.hessian)[fits])
        is_faded = norms < _FADED * self._scale[fits]
        chosen = np.flatnonzero(is_faded.any(axis=1))
        chosen = chosen[self.objectives.is_empty(fits[chosen], self.cost)]
        rows, norms, free = fits[chosen], norms[chosen] + TINY, self.domain.free
        if not len(rows):
            return fits
        scaled = self.hessian[rows] / norms[:, None] / norms[..., None] + _RIDGE * np.eye(len(free))
        move = -solved(scaled, (self._gradient[rows] / norms)[..., None])[..., 0] / norms
        x = self.x[rows]
        growth = np.where(is_faded[chosen] & (x[:, free] != 0), move / x[:, free], 0.0)
        most = growth.max(axis=1, keepdims=True)
        move = np.where(growth == most, _LEAP * x[:, free], move / most)
        is_beyond = most[:, 0] > 1
        rows, x = rows[is_beyond], (x + move @ self.domain.basis.T)[is_beyond]
        x = self.domain.part(rows).project(x)
        values, cost = self.objectives.evaluate(rows, x)
        is_lower = cost < self.cost[rows]
        rows = rows[is_lower]
        self.x[rows], self.values[rows], self.cost[rows] = (
            x[is_lower],
            values[is_lower],
            cost[is_lower],
        )
        self._damping[rows], self._last_decrease[rows], self._radius[rows] = 0.0, 0.0, np.inf
        self._adapt_steps(rows)
        return np.union1d(np.setdiff1d(fits, rows, assume_unique=True), self._linearise(rows))

    def sizes(self, fits: Array) -> Array:
        """Return a large move in each free variable: one that changes some variable by its size."""
        sizes = np.maximum(np.abs(self.x[fits]), self._first_sizes[fits])
        basis = np.abs(self.domain.basis)
        if np.count_nonzero(basis) == basis.shape[1]:
            return sizes[:, self.domain.free]
        return (sizes[:, :, None] * np.where(basis > 0, 1 / basis, 0.0)).max(axis=1)

    def _give_up_saddles(self, fits: Array) -> None:
        """A start that is stationary may be a maximum, which the single solver can leave."""
        for move in moves_from_a_start(len(self.domain.free)) if len(fits) else ():
            x = self.domain.part(fits).project(
                self.x[fits] + move * self.sizes(fits) @ self.domain.basis.T
            )
            is_lower = self.objectives.evaluate(fits, x)[1] < (1 - NO_GAIN) * self.cost[fits]
            self.status[fits[is_lower]] = Status.FAILED

    def _linearise(self, fits: Array) -> Array:
        """Return the fits whose derivatives are finite."""
        x = self.x[fits]
        hessian, self._gradient[fits] = self.objectives.linearise(
            fits, x, self.values, self.steps[fits], self._caution[fits]
        )
        self.hessian[fits], norms = hessian, np.sqrt(diagonals(hessian))
        self._scale[fits] = np.maximum(self._scale[fits], norms)
        effects = norms * x[:, self.domain.free]
        self.magnitude[fits] = self._signal(fits) + np.sqrt(dots(effects, effects))
        return fits[np.isfinite(self.magnitude[fits])]

    def _signal(self, fits: Array) -> Array:
        return self.objectives.data_norms[fits] + np.sqrt(2 * self.cost[fits])

    def _adapt_steps(self, fits: Array) -> None:
        """Balance rounding against curvature, by each variable's effect on the residuals."""
        ideal = self._signal(fits)[:, None] * np.sqrt(EPS / diagonals(self.hessian)[fits])
        sizes = self.sizes(fits)
        self.steps[fits] = np.fmin(ideal, _LONGEST_PROBE * sizes).clip(_SHORTEST_PROBE * sizes)

    def _first_trust(self, fits: Array) -> None:
        """Start as the single solver does, so that both tend to the same local minimum."""
        # A variable with no effect yet is measured by its size.
        unseen = np.sqrt(2 * self.cost[fits, None]) / self.sizes(fits)
        scale = self._scale[fits] = np.where(self._scale[fits] > 0, self._scale[fits], unseen)
        size = np.linalg.norm(scale * self.x[fits][:, self.domain.free], axis=1)
        residual = np.sqrt(2 * self.cost[fits])
        slope = np.linalg.norm(self._gradient[fits] / scale, axis=1)
        self._radius[fits], self._damping[fits] = rules.first_of_each(size, residual, slope)

    def _step(self, fits: Array) -> tuple[Array, Array]:
        """Return points within the radius and the moves to them, raising the damping as needed."""
        trial, left = np.empty((len(fits), self.x.shape[1])), np.arange(len(fits))
        moves = np.empty((len(fits), len(self.domain.free)))
        for _ in range(_MOST_DAMPINGS):
            rows = fits[left]
            x, hessian, scale = self.x[rows], self.hessian[rows], self._scale[rows]
            diagonals(hessian)[:] += (self._damping[rows, None] + _RIDGE) * scale**2
            found, self._warm[rows] = self.domain.part(rows).minimise(
                x, hessian, self._gradient[rows], self._warm[rows]
            )
            trial[left], moves[left] = found, (found - x)[:, self.domain.free]
            length = np.sqrt(dots(moves[left] ** 2, scale**2))
            is_long = length > LONGEST_STEP * self._radius[rows]
            if not is_long.any():
                break
            left, rows, length = left[is_long], rows[is_long], length[is_long]
            curvature = dots(moves[left], times(self.hessian[rows], moves[left]))
            wanted = rules.damping_for_each(
                self._damping[rows], length, curvature, self._radius[rows]
            )
            self._damping[rows] = np.maximum(wanted, 2 * self._damping[rows])
        return trial, moves

    def _verdicts(self, fits: Array, move: Array, predicted_decrease: Array, ratio: Array) -> Array:
        """Judge each fit by its undamped step. A damped one is short for other reasons."""
        cost, rounding = self.cost[fits], _MODEL_ROUNDING * self.magnitude[fits]
        noise_floor = NO_GAIN * cost * self.objectives.is_differenced + rounding * np.sqrt(cost)
        # If the steps keep shrinking so fast, the next will offer too little to need a Jacobian.
        shrinkage = np.where(ratio > 0.5, predicted_decrease / self._last_decrease[fits], 1.0)
        offer = predicted_decrease * np.fmin(np.maximum(shrinkage, _FORESIGHT), 1.0)
        is_flat = (offer <= self._ftol * cost) | (
            (predicted_decrease <= noise_floor) & (ratio < rules.POOR)
        )
        unseen = rounding[:, None] / self._scale[fits]
        small = self._xtol * np.abs(self.x[fits][:, self.domain.free]) + unseen
        is_short = (np.abs(move) <= small).all(axis=1)
        return np.select(
            [self._damping[fits] > 0, is_flat & is_short, is_flat, is_short],
            [Status.FAILED, Status.FTOL_AND_XTOL, Status.FTOL, Status.XTOL],
            Status.FAILED,
        )

    def _update_trust(
        self, fits: Array, move: Array, curvature: Array, predicted_decrease: Array, ratio: Array
    ) -> None:
        length = np.sqrt(dots(move**2, self._scale[fits] ** 2))
        damping = self._damping[fits]
        self._radius[fits], self._damping[fits] = rules.next_of_each(
            self._radius[fits], damping, length, curvature, ratio
        )
        # A damped step with nothing to offer may be at the minimum. Only an undamped one can tell.
        noise = _MODEL_ROUNDING * self.magnitude[fits] * np.sqrt(self.cost[fits])
        spent = fits[(damping > 0) & (predicted_decrease <= self._ftol * self.cost[fits] + noise)]
        self._damping[spent], self._radius[spent] = 0.0, np.inf
        factor = np.select(
            [ratio < rules.POOR, ratio > rules.GOOD], [MORE_CAUTION, LESS_CAUTION], 1.0
        )
        self._caution[fits] = np.minimum(self._caution[fits] * factor, 1.0)
