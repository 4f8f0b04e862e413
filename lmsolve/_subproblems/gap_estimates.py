"""The gaps that steer an iterative solver: estimates for a step, and a bound for a projection."""

import math
from typing import NamedTuple

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._types import EPS, TINY, Array, inner

_CURVATURE_SHARE, _LEAST_GUESSED_CURVATURE = 0.01, 1e-8
_NOISE = 1e-11  # A residual this small, beside its terms, counts as zero.
_ROUNDINGS = 100  # Of x, which a repair may cost however near v is.
_FULL_ACCURACY = 1e-11  # Of a projection's gap, beside its distance times the point's size.


def gain(step: Step) -> float:
    """Return the decrease of the damped model."""
    return step.decrease - 0.5 * step.damping * step.length**2


def with_gap(step: Step, subproblem: Subproblem, gap: float) -> Step:
    """Give the step this gap, but no more than the cost that is left, and none for rounding."""
    left = float(
        np.hypot(
            np.linalg.norm(subproblem.residual + step.jvp), np.sqrt(step.damping) * step.length
        )
    )
    rounding_error = 16 * EPS * float(np.abs(subproblem.system.scale * step.x).sum())
    gap = min(gap, 0.5 * left * left)
    return step._replace(gap=gap if gap > rounding_error * (left + rounding_error) else 0.0)


def first_order_gap(subproblem: Subproblem, error: Array, p: Array, curvature: float) -> float:
    """Estimate what an error in the optimality conditions leaves to gain.

    A share of the curvature along p stands in for the least one. That is only a guess, which says
    when a proof is worth trying.
    """
    size, scaled = inner(error, error), subproblem.x * subproblem.system.scale
    if size <= (20 * EPS) ** 2 * (
        inner(scaled, scaled) + inner(subproblem.gradient, subproblem.gradient)
    ):
        return 0.0
    along = min(curvature / (inner(p, p) + TINY), 1.0)
    return 0.5 * size / max(_CURVATURE_SHARE * along, _LEAST_GUESSED_CURVATURE)


class ProjectionGap(NamedTuple):
    gap: float
    resolution: float  # The gap that counts as full accuracy.
    shortfall: float  # The factor by which the errors must still fall.


def projection_gap(
    subproblem: Subproblem, x: Array, normal: Array, slack: float, box: Polyhedron
) -> ProjectionGap:
    """Bound ``(v - x) @ (y - x)`` over the set, given that ``normal @ (y - x) <= slack`` on it.

    Only the box around the set can say how far y goes along what the normal leaves of v - x.
    """
    v = subproblem.x
    rest, distance = v - x - normal, math.sqrt(inner(v - x, v - x))
    noise = _NOISE * (np.abs(normal) + 1e-2 * (np.abs(v).max() + np.abs(x).max()))
    room = np.where(rest > 0, box.ub, box.lb) - x
    is_noise, is_open = np.abs(rest) <= noise, np.isinf(room)
    unpriced = float((np.abs(rest) / (noise + TINY))[is_open].max(initial=0.0))
    room[is_open] = 0.0
    gap = max(slack + inner(rest, room), 0.0)
    size = distance + math.sqrt(inner(x, x))
    resolution = (
        2 * inner(rest * is_noise, room)
        + (_FULL_ACCURACY * distance + _ROUNDINGS * EPS * size) * size
    )
    shortfall = max(gap / (max(subproblem.negligible, resolution) + TINY), unpriced)
    return ProjectionGap(gap if unpriced <= 1 else math.inf, resolution, shortfall)
