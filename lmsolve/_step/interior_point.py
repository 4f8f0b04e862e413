"""Mehrotra's predictor-corrector method, to find the active sides of a large subproblem."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmsolve._linalg.saddle import SaddleSolver
from lmsolve._step.model import Model
from lmsolve._step.sides import Sides
from lmsolve._types import Array

_MAXITER = 80


class Interior(NamedTuple):
    p: Array
    multipliers: Array
    active: Array  # For each of [p, rows @ p]: 1 on its upper side, -1 on its lower, or 0.
    decrease: float
    gap: float


def central_path(
    model: Model, damping: float, sides: Sides, saddle: SaddleSolver
) -> Iterator[Interior]:
    """Yield ever better points. Side k reads ``sign[k] * v[index[k]] + s[k] = limit[k]``."""
    n, rows, gradient = len(model.x), sides.rows, model.gradient
    is_equality = sides.lower == sides.upper
    above = np.flatnonzero((sides.upper < np.inf) & ~is_equality)
    below = np.flatnonzero((sides.lower > -np.inf) & ~is_equality)
    index, sign = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
    if not len(index):
        return
    limit = np.append(sides.upper[above], -sides.lower[below])
    tied = is_equality[n:]

    def gathered(values: Array) -> Array:
        return np.bincount(index, values, len(is_equality))

    def along_sides(p: Array) -> Array:
        return sign * np.append(p, rows @ p)[index]

    s, z = _start(limit, (sides.upper - sides.lower)[index], gradient)
    p, y, infeasibility = np.zeros(n), np.zeros(len(tied)), 1.0
    first_gap = s @ z
    curved = np.zeros(n)
    for _ in range(_MAXITER):
        force = gathered(sign * z)
        dual_error = curved + gradient + force[:n] + (force[n:] + y) @ rows
        side_error = along_sides(p) + s - limit
        tie_error = np.where(tied, rows @ p - sides.upper[n:], 0.0)
        theta = gathered(z / s)
        delta = np.where(tied, 0.0, 1.0 / theta[n:])
        solve = saddle.factor(damping + theta[:n], delta, ~is_equality[:n])
        target = np.zeros(len(s))
        for is_predictor in True, False:
            push = (target + z * side_error) / s - z
            pushed = gathered(sign * push)
            bottom = np.where(tied, -tie_error, np.where(theta[n:] > 0, -pushed[n:] * delta, 0.0))
            dp, dy = solve(-dual_error - pushed[:n], bottom)
            ds = -side_error - along_sides(dp)
            dz = (target - z * ds) / s - z
            reach = 1.0 / max(np.max(-ds / s), np.max(-dz / z), 1e-3)
            if is_predictor:
                share = min(reach, 1.0)
                centring = ((s + share * ds) @ (z + share * dz) / (s @ z)) ** 3
                target = centring * (s @ z) / len(s) - share * ds * dz
        share = min(0.99 * reach, 1.0)
        if not np.isfinite(dp).all():
            return
        # Tapia's indicator: a side is active if its slack shrinks faster than its multiplier.
        active = np.sign(gathered(sign * (ds / s < dz / z) * z))
        p, s, z, y = p + share * dp, s + share * ds, z + share * dz, y + share * dy * tied
        infeasibility *= 1 - share
        curved = model.system.curve(p) + damping * p
        multipliers = gathered(sign * z) + np.append(np.zeros(n), y)
        decrease = -float(p @ (gradient + 0.5 * curved))
        yield Interior(p, multipliers, active, decrease, s @ z + infeasibility * first_gap)


def _start(limit: Array, widths: Array, gradient: Array) -> tuple[Array, Array]:
    """Return slacks and multipliers of the size of the gradient, with equal products."""
    force = np.sqrt(np.mean(gradient**2)) or 1.0
    slacks = np.maximum(limit, np.minimum(force, 0.5 * widths))
    return slacks, force * np.quantile(slacks, 0.25) / slacks
