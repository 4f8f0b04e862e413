"""Mehrotra's predictor-corrector method, to find the active sides of a large subproblem."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import Array, inner

_MAXITER = 80


class Interior(NamedTuple):
    p: Array
    multipliers: Array
    active: Array  # For each of [p, rows @ p]: 1 on its upper side, -1 on its lower, or 0.
    decrease: float
    gap: float


class _NewtonDirection(NamedTuple):
    p: Array
    y: Array
    s: Array
    z: Array


class PredictorCorrector:
    """With ``v = [p, rows @ p]``, side k reads ``sign[k] * v[index[k]] + s[k] = limit[k]``.

    Its multiplier is z[k], and those of the equality rows are y.
    """

    def __init__(
        self, subproblem: Subproblem, damping: float, sides: ScaledLimits, saddle: SaddleSolver
    ) -> None:
        self._subproblem, self._damping, self._sides, self._saddle = (
            subproblem,
            damping,
            sides,
            saddle,
        )
        self._is_equality = sides.lower == sides.upper
        above = np.flatnonzero((sides.upper < np.inf) & ~self._is_equality)
        below = np.flatnonzero((sides.lower > -np.inf) & ~self._is_equality)
        self._index = np.append(above, below)
        self._sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._limit = np.append(sides.upper[above], -sides.lower[below])

    def __iter__(self) -> Iterator[Interior]:
        """Yield ever better points."""
        if not len(self._index):
            return
        gradient, n = self._subproblem.gradient, len(self._subproblem.x)
        s, z = self._start()
        p, y, hessp = np.zeros(n), np.zeros(len(self._is_equality) - n), np.zeros(n)
        infeasibility = inner(s, z)  # A measure of it, which shrinks with each step as it does.
        for _ in range(_MAXITER):
            move = _corrected(self._newton(p, y, s, z, hessp + gradient), s, z)
            if not np.isfinite(move.p).all():
                return
            # Tapia's indicator: a side is active if its slack shrinks faster than its multiplier.
            active = np.sign(self._gathered(self._sign * (move.s / s < move.z / z) * z))
            share = min(0.99 * _max_step(s, z, move), 1.0)
            p, y, s, z = (old + share * new for old, new in zip((p, y, s, z), move, strict=True))
            infeasibility *= 1 - share
            hessp = self._subproblem.system.rough_hessp(p) + self._damping * p
            multipliers = self._gathered(self._sign * z)
            multipliers[n:] += y
            decrease = -inner(p, gradient + 0.5 * hessp)
            yield Interior(p, multipliers, active, decrease, inner(s, z) + infeasibility)

    def _start(self) -> tuple[Array, Array]:
        """Start well inside: if H is ill-conditioned, the step is far longer than the slope."""
        force = np.sqrt(np.mean(self._subproblem.gradient**2)) or 1.0
        widths = (self._sides.upper - self._sides.lower)[self._index]
        slacks = np.maximum(self._limit, np.minimum(100 * force, 0.5 * widths))
        return slacks, 0.03 * force * np.quantile(slacks, 0.25) / slacks

    def _newton(
        self, p: Array, y: Array, s: Array, z: Array, slope: Array
    ) -> Callable[[Array], _NewtonDirection]:
        """Factorise, and return the direction toward any given products ``s * z``."""
        n, rows, tied = len(p), self._sides.rows, self._is_equality[len(p) :]
        force = self._gathered(self._sign * z)
        dual_error = slope + force[:n] + (force[n:] + y) @ rows
        side_error = self._along_sides(p) + s - self._limit
        tie_error = np.where(tied, rows @ p - self._sides.upper[n:], 0.0)
        theta = self._gathered(z / s)
        delta = np.where(tied, 0.0, 1.0 / theta[n:])
        solve = self._saddle.factor(self._damping + theta[:n], delta, ~self._is_equality[:n])

        def direction(products: Array) -> _NewtonDirection:
            pushed = self._gathered(self._sign * ((products + z * side_error) / s - z))
            bottom = np.where(delta < np.inf, -pushed[n:] * delta - tie_error, 0.0)
            dp, dy = solve(-dual_error - pushed[:n], bottom)
            ds = -side_error - self._along_sides(dp)
            return _NewtonDirection(dp, dy * tied, ds, (products - z * ds) / s - z)

        return direction

    def _gathered(self, values: Array) -> Array:
        return np.bincount(self._index, values, len(self._is_equality))

    def _along_sides(self, p: Array) -> Array:
        return self._sign * np.concatenate((p, self._sides.rows @ p))[self._index]


def _corrected(newton: Callable[[Array], _NewtonDirection], s: Array, z: Array) -> _NewtonDirection:
    """Return Mehrotra's direction, with one of Gondzio's corrections if that lets it go farther."""
    affine, gap = newton(np.zeros(len(s))), inner(s, z)
    share = min(_max_step(s, z, affine), 1.0)
    mean = (inner(s + share * affine.s, z + share * affine.z) / gap) ** 3 * gap / len(s)
    wanted = mean - affine.s * affine.z
    move = newton(wanted)
    if (max_step := _max_step(s, z, move)) > 0.9:
        return move
    aim = min(1.5 * max_step + 0.2, 1.0)
    products = (s + aim * move.s) * (z + aim * move.z)
    evener = newton(
        wanted + np.maximum(products.clip(0.1 * mean, 10 * mean) - products, -10 * mean)
    )
    return evener if _max_step(s, z, evener) > max_step else move


def _max_step(s: Array, z: Array, move: _NewtonDirection) -> float:
    return 1.0 / max(-(move.s / s).min(), -(move.z / z).min(), 1e-3)
