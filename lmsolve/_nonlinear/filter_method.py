"""A primal-dual interior-point method with a filter line search, after Wächter and Biegler.

Its iterates keep the bounds and need not be feasible, since it calls only the constraints.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmsolve._nonlinear.barrier_problem import (
    GUARANTEED,
    BarrierPoint,
    BarrierProblem,
    NewtonStep,
    QuadraticCost,
)
from lmsolve._types import EPS, TINY, Array, inner

_MOST_ITERATIONS, _MOST_RESTORATION_STEPS, _MOST_RESTORATIONS = 300, 30, 10
FIRST_BARRIER = 1e-2
_LEAST_BARRIER = 1e-20
_CENTRED = 10.0  # Times the barrier parameter: an error at which that is lowered.
_BARRIER_FALL, _FAST = 0.1, 1e-11  # It falls faster from its last value over the second number.
_FAINT, _MOST_BOOST = 1e-2, 1e7  # Multipliers that raise the cost's weight, and by how much.
_PUSH = 1e-2  # The most by which a start is moved off its bounds, in its units.
_TO_BOUNDARY = 0.99
_MOST_DUAL_SPREAD = 1e10  # Between a bound's multiplier and its value on the central path.
_FIRST_SHIFT, _MOST_SHIFT, _SHIFT_RISE, _SHIFT_FALL = 1e-4, 1e12, 8.0, 1 / 3  # For the inertia.
_MARGIN, _ARMIJO = 1e-5, 1e-4  # Of the filter, and of the decrease in the barrier function.
_SMALL_VIOLATION, _S_PHI, _S_THETA = 1e-4, 2.3, 1.1  # The paper's switch to Armijo's rule.
_MOST_CORRECTIONS, _SHORTEST = 3, 1e-4  # Second-order corrections, and a share of the step.
_FEASIBLE = 1e-13  # Of a row's terms.
_NEARLY_FEASIBLE = 1e-7  # A scaled error below which those are worth checking.
_FLAT_STEPS, _FLAT = 6, 100.0  # So many values within so many wanted gaps end a solve.
_SADDLE = 1e-3  # A shift that more than a flat direction needed.
_RESTORED = 0.3  # The share of the errors that a restoration leaves.
_STALLED, _STALL_STEPS = 0.7, 8  # So many of its steps must bring the errors to this share.


class Solution(NamedTuple):
    x: Array
    values: Array
    normal: Array  # The rows' term in the gradient of the quadratic.
    bound_forces: Array
    gap: float
    nit: int
    may_be_saddle: bool


class FilterMethod:
    """Its multipliers carry over from one call to the next, as a warm start."""

    def __init__(self, problem: BarrierProblem, x: Array, values: Array) -> None:
        self._problem = problem
        problem.rescale(x, values)
        lower, upper = problem.lower, problem.upper
        self._sides = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self._index = np.concatenate(self._sides)
        self._sign = np.repeat([1.0, -1.0], list(map(len, self._sides)))
        self._limit = np.append(lower[self._sides[0]], upper[self._sides[1]])
        self._y, self._z = np.zeros(len(problem.weights)), np.zeros(len(self._index))
        self._weight = self._shift = self._last_shift = 0.0
        self._boost = 1.0
        self._filter: list[tuple[float, float]] = []

    def toward_feasibility(self, x: Array, values: Array, barrier: float) -> BarrierPoint:
        """Take Newton's steps of least length toward the constraints, as far as they go."""
        here = self._restored(self._start(x, values, barrier), barrier, 0.0)[0]
        return self._on_bounds(here, _NEARLY_FEASIBLE)

    def minimise(
        self,
        quadratic: QuadraticCost,
        x: Array,
        values: Array,
        expected: float,
        enough: Callable[[float], float],
    ) -> Solution | None:
        """Solve from x. `expected` is about the decrease, if the last solution is a good start.

        `enough` takes the quadratic's value, and returns the gap at which to stop.
        """
        problem, count = self._problem, max(len(self._index), 1)
        if not (is_warm := expected < math.inf and self._weight > 0):
            self._y[:], self._z[:], self._weight = 0.0, 0.0, self._weight_for(quadratic, x)
            # A barrier that outweighs the whole cost would send the iterates far afield.
            wanted = FIRST_BARRIER**2 * len(self._index) / (self._weight * quadratic.cost + TINY)
            self._boost = min(max(wanted, 1.0), _MOST_BOOST) if quadratic.cost else 1.0
            self._weight *= self._boost
        weight, given, restorations = self._weight, quadratic, 0
        quadratic, self._filter = given.times(weight), []
        barrier = min(max(weight * expected / count, _LEAST_BARRIER), FIRST_BARRIER)
        here, is_done, last_shortfall = self._start(x, values, barrier), False, math.inf
        is_centred, is_near, recent = False, True, deque[float](maxlen=_FLAT_STEPS)
        for nit in range(_MOST_ITERATIONS):
            if not problem.linearise(here):
                return None
            slope, value = self._slope(quadratic, here), quadratic.value(here.x)
            wanted = weight * enough(value / weight)
            recent.append(value / weight)
            # Rounding, or the errors of differences, may keep the last digits from settling.
            is_flat = len(recent) == _FLAT_STEPS and weight * np.ptp(recent) <= _FLAT * wanted
            is_done |= is_flat and count * barrier <= _FLAT * wanted
            if is_done and np.abs(here.errors).max() < _NEARLY_FEASIBLE:
                shortfall = problem.shortfall(here)
                if shortfall <= (_FEASIBLE if shortfall < 0.5 * last_shortfall else GUARANTEED):
                    return self._solution(here, nit)
                last_shortfall = shortfall
            least = max(wanted / count, _LEAST_BARRIER) if len(self._index) else math.inf
            if barrier > least and (
                is_centred or (is_near and self._error(here, slope, barrier) <= _CENTRED * barrier)
            ):
                barrier = max(
                    barrier * min(_BARRIER_FALL, math.sqrt(_FAST * barrier / least)), least
                )
                self._filter, is_done, is_centred = [], False, False
                if (factor := self._boosted()) > 1:
                    weight, quadratic = self._weight, given.times(self._weight)
                    slope, barrier = factor * slope, factor * barrier
                    value, wanted, least = factor * value, factor * wanted, factor * least
            newton = self._newton(here, quadratic, slope, barrier)
            there = newton and self._line_search(here, quadratic, newton, barrier)
            if newton and there:
                # The first step knows no multipliers, and so no curvature.
                is_done = newton.decrement <= wanted and barrier <= least and (nit > 0 or is_warm)
                # The errors of differences put a floor under the gradient, but not under this.
                is_centred = newton.decrement <= _CENTRED * barrier
                is_near = newton.decrement <= count * barrier
            elif (restorations := restorations + 1) <= _MOST_RESTORATIONS:
                target = _RESTORED * float(np.abs(here.errors).sum())
                there, is_restored = self._restored(here, barrier, target)
                there, is_done, self._y[:] = there if is_restored else None, False, 0.0
            if not there:
                return None
            here = there
        return None

    def _weight_for(self, quadratic: QuadraticCost, x: Array) -> float:
        """Return the factor that gives the quadratic a slope and a curvature of about 1."""
        units = self._problem.units
        curvatures = (quadratic.core.diagonal() + (quadratic.border**2).sum(axis=0)) * units**2
        typical = float(np.median(curvatures[curvatures > 0])) if curvatures.any() else 0.0
        return 1 / (max(typical, 0.01 * float(np.abs(quadratic.slope(x) * units).max())) or 1.0)

    def _boosted(self) -> float:
        """Raise the weight if the forces are faint, as under a penalty on high derivatives."""
        force = max(np.abs(self._y).max(initial=0.0), self._z.max(initial=0.0))
        if not 0 < force < _FAINT:
            return 1.0
        factor = min(1 / force, _MOST_BOOST / self._boost)
        self._boost, self._weight = factor * self._boost, factor * self._weight
        self._y, self._z = factor * self._y, factor * self._z
        return factor

    def _start(self, x: Array, values: Array, barrier: float) -> BarrierPoint:
        problem, index = self._problem, self._index
        v, widths = problem.unknowns(x, values), (problem.upper - problem.lower)[self._index]
        push = np.minimum(min(math.sqrt(barrier), _PUSH), _PUSH * widths)
        push = np.maximum(np.minimum(push, barrier / self._z), 4 * EPS * np.abs(self._limit))
        sides = np.split(np.arange(len(index)), [len(self._sides[0])])
        for side, keep in zip(sides, (np.maximum, np.minimum), strict=True):
            v[index[side]] = keep(v[index[side]], (self._limit + self._sign * push)[side])
        self._z = np.maximum(self._z, barrier / self._gaps(v))
        return problem.trial(v)

    def _gaps(self, v: Array) -> Array:
        return np.maximum(
            self._sign * (v[self._index] - self._limit), EPS * np.abs(self._limit) + 1e-100
        )

    def _gathered(self, by_side: Array) -> Array:
        return np.bincount(self._index, by_side, len(self._problem.lower))

    def _slope(self, quadratic: QuadraticCost, here: BarrierPoint) -> Array:
        problem = self._problem
        on_x = (quadratic.slope(here.x) * problem.units)[problem.free]
        return np.append(on_x, np.zeros(len(problem.slacked)))

    def _error(self, here: BarrierPoint, slope: Array, barrier: float) -> float:
        dual = slope + self._problem.forces(self._y) - self._gathered(self._sign * self._z)
        size = max(1.0, 0.01 * float(np.abs(self._y).mean()))
        products = np.abs(self._gaps(here.v) * self._z - barrier).max(initial=0.0)
        return float(max(np.abs(dual).max() / size, np.abs(here.errors).max(), products))

    def _newton(
        self,
        here: BarrierPoint,
        quadratic: QuadraticCost | None,
        slope: Array,
        barrier: float,
        slack: float = 0.0,
    ) -> NewtonStep | None:
        """Without a quadratic, it gives the least step, which may miss the rows by `slack`."""
        problem, gaps = self._problem, self._gaps(here.v)
        y = self._y if quadratic else np.zeros(len(self._y))
        solver, n = problem.matrix(here, quadratic, y), len(problem.free)
        stiffness = self._gathered(self._z / gaps) + (0.0 if quadratic else 1.0)
        slope = slope - self._gathered(self._sign * barrier / gaps)
        shift, long = 0.0, quadratic.border.shape[0] if quadratic else 0
        while shift < _MOST_SHIFT:
            corner, on_slacks = np.full(len(y), -slack), stiffness[n:] + shift + EPS
            corner[problem.slacked] -= 1 / on_slacks
            if solver.factor(np.concatenate([stiffness[:n] + shift, corner, np.zeros(long)])):
                self._shift, self._last_shift = shift or self._shift, shift
                return NewtonStep(problem, solver, here, slope, y, on_slacks, long)
            shift = _SHIFT_RISE * shift or _SHIFT_FALL * self._shift or _FIRST_SHIFT
        return None

    def _longest(self, gaps: Array, changes: Array, barrier: float) -> float:
        rate = float((-changes / gaps).max(initial=0.0))
        return min(max(_TO_BOUNDARY, 1 - barrier) / rate, 1.0) if rate > 0 else 1.0

    def _line_search(
        self, here: BarrierPoint, quadratic: QuadraticCost, newton: NewtonStep, barrier: float
    ) -> BarrierPoint | None:
        def merits(at: BarrierPoint) -> tuple[float, float]:
            logs = barrier * float(np.log(self._gaps(at.v)).sum())
            return float(np.abs(at.errors).sum()), quadratic.value(at.x) - logs

        def longest(move: Array) -> float:
            return self._longest(gaps, self._sign * move[self._index], barrier)

        # Theta is the violation and phi the barrier function, as in the paper.
        (theta, phi), gaps = merits(here), self._gaps(here.v)
        fall = -inner(newton.slope, newton.move)
        rounding = 10 * EPS * (abs(phi) + inner(np.abs(newton.slope), np.abs(here.v)))
        noise = 10 * EPS * len(here.errors)

        def is_acceptable(at: BarrierPoint, share: float) -> bool:
            new_theta, new_phi = merits(at)
            if not new_theta < max(theta, 1.0) / _SMALL_VIOLATION:
                return False
            if new_theta <= noise and abs(fall) <= 100 * rounding:
                return True
            if any(new_theta >= t and new_phi >= p for t, p in self._filter):
                return False
            if theta <= _SMALL_VIOLATION and fall > 0 and share * fall**_S_PHI > theta**_S_THETA:
                return new_phi <= phi - _ARMIJO * share * fall + rounding
            corner = (1 - _MARGIN) * theta, phi - _MARGIN * theta + rounding
            if new_theta <= corner[0] or new_phi <= corner[1]:
                self._filter += [corner] if theta > noise else []
                return True
            return False

        share = first = longest(newton.move)
        while share >= _SHORTEST * first:
            there = self._problem.trial(here.v + share * newton.move)
            if is_acceptable(there, share):
                return self._moved(here, there, newton.move, share * newton.y_move, barrier)
            errors, last = share * here.errors + there.errors, math.inf
            for _ in range(_MOST_CORRECTIONS if share == first else 0):
                if not theta <= (size := float(np.abs(there.errors).sum())) < 0.99 * last:
                    break
                move, y_move = newton.toward(errors)
                there = self._problem.trial(here.v + (part := longest(move)) * move)
                if is_acceptable(there, share):
                    return self._moved(here, there, move, part * y_move, barrier)
                errors, last = part * errors + there.errors, size
            share *= 0.5
        return None

    def _moved(
        self, here: BarrierPoint, there: BarrierPoint, move: Array, y_move: Array, barrier: float
    ) -> BarrierPoint:
        z, gaps = self._z, self._gaps(here.v)
        z_move = (barrier - z * self._sign * move[self._index]) / gaps - z
        central = barrier / self._gaps(there.v)
        z = z + self._longest(z, z_move, barrier) * z_move
        self._z = np.clip(z, central / _MOST_DUAL_SPREAD, central * _MOST_DUAL_SPREAD)
        self._y = self._y + y_move
        return there

    def _restored(
        self, here: BarrierPoint, barrier: float, target: float
    ) -> tuple[BarrierPoint, bool]:
        """Lower the errors to the target, or to rounding, by damped steps; say if they are."""
        problem, slack, sizes = self._problem, 0.0, [inner(here.errors, here.errors)]
        for _ in range(_MOST_RESTORATION_STEPS):
            if not problem.linearise(here):
                break
            errors = np.abs(here.errors)
            if errors.max() < _NEARLY_FEASIBLE and problem.shortfall(here) <= _FEASIBLE:
                return here, True
            if len(sizes) > 1 and errors.sum() <= target:
                return here, True
            if len(sizes) > _STALL_STEPS and sizes[-1] > _STALLED**2 * sizes[-1 - _STALL_STEPS]:
                break
            # The barrier must fade with the errors, or it would keep the steps long.
            faint, gaps = min(barrier, sizes[-1] / len(errors)), self._gaps(here.v)
            self._z = np.maximum(min(barrier, math.sqrt(sizes[-1])), faint) / gaps
            there = None
            while there is None and slack < _MOST_SHIFT:
                if not (newton := self._newton(here, None, np.zeros(len(here.v)), faint, slack)):
                    return here, False
                longest = self._longest(gaps, self._sign * newton.move[self._index], 1.0)
                for share in longest * 0.5 ** np.arange(4):
                    trial = problem.trial(here.v + share * newton.move)
                    size = inner(trial.errors, trial.errors)
                    if size < (1 - _ARMIJO * share) * sizes[-1]:
                        there = trial
                        break
                if there is None and errors.max() < _NEARLY_FEASIBLE:
                    return here, True
                is_good = there is not None and share > 0.2
                slack = 0.01 * slack if is_good else max(100 * slack, 1e-8)
            if there is None:
                break
            here, sizes = there, [*sizes, size]
        return here, False

    def _on_bounds(self, here: BarrierPoint, near: Array | float) -> BarrierPoint:
        """Put the variables that are so near to bounds exactly there, if the rows allow it."""
        problem, v = self._problem, here.v.copy()
        if not (is_held := (self._gaps(v) < near) & (self._index < len(problem.free))).any():
            return here
        v[self._index[is_held]] = self._limit[is_held] - _PUSH * self._sign[is_held]
        held = problem.trial(v)
        return held if problem.shortfall(held) <= 10 * _FEASIBLE else here

    def _solution(self, here: BarrierPoint, nit: int) -> Solution:
        problem, n = self._problem, len(self._problem.free)
        normal = (self._y * problem.weights) @ problem.rows / self._weight
        forces = np.zeros(len(here.x))
        forces[problem.free] = (
            -self._gathered(self._sign * self._z)[:n] / problem.units[problem.free]
        )
        gap = inner(self._gaps(here.v), self._z) / self._weight
        is_concave = self._last_shift > _SADDLE
        here = self._on_bounds(here, np.minimum(self._z, _NEARLY_FEASIBLE))
        return Solution(here.x, here.values, normal, forces / self._weight, gap, nit, is_concave)
