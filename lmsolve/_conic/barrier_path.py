"""Least squares over a conic set by a barrier method, for the problems that Clarabel loses.

Clarabel squares the Jacobian and has one tolerance for all variables. Here each Newton step is a
least-squares problem, solved by a sorted and pivoted QR factorisation, which keeps every row's own
accuracy. Every iterate is inside the set, and the barrier's weight bounds the gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from lmsolve._conic import log_barrier
from lmsolve._conic.lifted_set import LiftedSet
from lmsolve._geometry.null_space import free_directions
from lmsolve._types import TINY, Array

_MOST_ENTRIES = 1_000_000  # Of the dense matrix of a Newton step.
_MOST_STEPS = 300
_CENTRED = 0.3  # A bound on Newton's decrement.


class Centre(NamedTuple):
    x: Array
    bound: float  # No point of the set changes the cost by less.
    nit: int


def is_affordable(lifted_set: LiftedSet) -> bool:
    rows, width = lifted_set.system.A.shape
    return (rows + 2 * width) * width <= _MOST_ENTRIES


class BarrierPath:
    """Minimise the cost ``|residual + matrix @ (y - x)|^2 / 2`` over y in the set."""

    def __init__(
        self, lifted_set: LiftedSet, x: Array, scale: Array, matrix: Array, residual: Array
    ) -> None:
        self._lifted_set, self._matrix, self._residual = lifted_set, matrix, residual
        system, self._origin = lifted_set.system, lifted_set.lifted(x)
        self._cost = 0.5 * float(residual @ residual)
        self._start = self._first_point()
        # The start is within this of the least cost, which is no less than 0.
        self._first_weight = self._cost + abs(self._change(self._start))
        # A faint pull toward x keeps the path from running off along an unbounded set.
        self._proximal_units = system.units_with(100 * np.sqrt(self._first_weight) / scale)
        self._proximal_units[lifted_set.n :] += np.abs(self._start[lifted_set.n :])
        units = system.natural_units
        rows = system.A[: lifted_set.cones.equalities].toarray() * units
        rows /= np.abs(rows).max(axis=1, keepdims=True) + TINY
        ease = self._proximal_units / units
        self._moves = (free_directions(rows, np.maximum(ease / ease.max(), 1e-3)) * units).T
        self._jvps, self._ds = matrix @ self._moves[: lifted_set.n], -(system.A @ self._moves)

    def follow(self, accuracy: float, negligible: float) -> Centre | None:
        """Go on until the gap is that share of the decrease, is negligible, or is rounding."""
        w, weight, found = self._start, self._first_weight, None
        if (factors := self._factors(w)) is None or not self._moves.size:
            return None
        degree = len(factors) + 1
        for nit in range(1, _MOST_STEPS):
            move, tangent, decrement = self._newton(w, weight)
            if not decrement <= _CENTRED:
                if (closer := self._searched(w, move, weight)) is None:
                    break
                w = closer
                continue
            change, away = self._change(w), (w - self._origin) / self._proximal_units
            if away @ away > 2 * degree:  # More than the barrier can push: the cost wants to go on.
                self._proximal_units = self._proximal_units * np.maximum(10 * np.abs(away), 1.0)
                continue
            bound = max(change - weight * (1.5 * degree + away @ away), -self._cost)
            if (safe := self._lifted_set.kept(w)) is not None:
                found = Centre(safe[: self._lifted_set.n].copy(), bound, nit)
            elif found is not None:
                return self._last_safe(found.x, w, bound, nit)
            if found is not None and change - bound <= max(-accuracy * change, negligible):
                break
            w, shrink = self._predicted(w, move, tangent)
            weight *= shrink
        return found

    def _factors(self, w: Array) -> Array | None:
        return log_barrier.factors(self._lifted_set.cones, self._lifted_set.system.slack(w))

    def _jvp(self, move: Array) -> Array:
        return self._matrix @ move[: self._lifted_set.n]

    def _change(self, w: Array) -> float:
        image = self._jvp(w - self._origin)
        return float(image @ (self._residual + 0.5 * image))

    def _first_point(self) -> Array:
        """Go toward the interior point until the residuals change by their own size."""
        inward = (
            self._lifted_set.interior_points_near(self._origin) or [self._lifted_set.interior_point]
        )[0] - self._origin
        share = np.linalg.norm(self._residual) / (np.linalg.norm(self._jvp(inward)) + 1e-150)
        share = min(max(share, 1e-30), 0.5)
        while share < 1 and self._factors(self._origin + 0.1 * share * inward) is None:
            share *= 4
        return self._origin + min(share, 1.0) * inward

    def _newton(self, w: Array, weight: float) -> tuple[Array, Array, float]:
        """Return the move to the path, the move along it to weight 0, and the first one's size."""
        lifted_set, away, root = self._lifted_set, w - self._origin, np.sqrt(weight)
        slopes, bends = log_barrier.slopes_and_bends(
            lifted_set.cones, lifted_set.system.slack(w), self._ds
        )
        rows = np.vstack(
            [self._jvps / root, slopes, self._moves / self._proximal_units[:, None], bends]
        )
        push = np.concatenate(
            [np.ones(len(slopes)), -away / self._proximal_units, np.zeros(len(bends))]
        )
        descent = -(self._residual + self._jvp(away)) / root
        sides = np.column_stack([np.append(descent, push), np.append(0 * descent, -push)])
        order = np.argsort(-np.abs(rows).max(axis=1))
        q, r, pivots = qr(rows[order], mode="economic", pivoting=True, check_finite=False)
        reduced = q.T @ sides[order]
        moves = self._moves[:, pivots] @ solve_triangular(r, reduced, check_finite=False)
        return moves[:, 0], moves[:, 1], float(np.linalg.norm(reduced[:, 0]))

    def _searched(self, w: Array, move: Array, weight: float) -> Array | None:
        """Return a point along `move` that is nearer the path, or None if rounding hides it."""
        residual, here = self._residual + self._jvp(w - self._origin), self._factors(w)
        away = (w - self._origin) / self._proximal_units

        def rise(length: float) -> float:
            if (there := self._factors(point := w + length * move)) is None:
                return np.inf
            # A point that nears a curved boundary too soon can only creep along it.
            if (ratios := there / here).min(initial=1.0) < 0.1:
                return np.inf
            image, shift = self._jvp(point - w), (point - w) / self._proximal_units
            smooth = image @ (residual + 0.5 * image) / weight + shift @ (away + 0.5 * shift)
            return float(smooth - np.log(ratios).sum())

        length = _falling_length(rise)
        return w + length * move if length else None

    def _predicted(self, w: Array, move: Array, tangent: Array) -> tuple[Array, float]:
        """Return a point further along the path, and the factor by which its weight is less."""
        here = self._factors(w)
        assert here is not None
        for shrink in (0.01, 0.05, 0.2):
            there = self._factors(ahead := w + shrink * move + (1 - shrink) * (move + tangent))
            if there is not None and (there > 0.2 * shrink * here).all():
                return ahead, shrink
        return w, 0.2

    def _last_safe(self, x: Array, unsafe: Array, bound: float, nit: int) -> Centre:
        """Return a point between a safe x and one that is within rounding of the boundary."""
        lifted_set = self._lifted_set
        for share in (0.01, 0.04, 0.2):
            if (
                safe := lifted_set.kept(unsafe + share * (lifted_set.lifted(x) - unsafe))
            ) is not None:
                return Centre(safe[: lifted_set.n].copy(), bound, nit)
        return Centre(x, bound, nit)


def _falling_length(rise: Callable[[float], float]) -> float:
    """Return a length near the minimum of a convex function that starts from 0 and falls."""
    length, least = 1.0, rise(1.0)
    while least < 0 and (further := rise(3 * length)) < least:
        length, least = 3 * length, further
    while not least < 0 and length > 1e-12:
        length *= 0.4
        least = rise(length)
    return length if least < 0 else 0.0
