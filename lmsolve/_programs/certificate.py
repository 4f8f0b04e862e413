"""Bounds on, and estimates of, what an inexact step has left to gain."""

import math
from typing import NamedTuple

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.matrices import as_dense
from lmsolve._linalg.system import System
from lmsolve._programs.program import Program, Step
from lmsolve._types import EPS, TINY, Array, inner

_SMALL, _LARGE = 100, 500  # Variables; a singular value decomposition is free, or still affordable.
_LEAST_CURVATURE = 1e-18
_CURVATURE_SHARE, _LEAST_GUESSED_CURVATURE = 0.01, 1e-8
_NOISE = 1e-11  # A residual this small, beside its terms, counts as zero.
_ROUNDINGS = 100  # Of x, which a repair may cost however near v is.
_FULL_ACCURACY = 1e-11  # Of a projection's gap, beside its distance times the point's size.


def is_enough(step: Step, program: Program) -> bool:
    return step.gap <= max(program.accuracy * gain(step), program.negligible, step.resolution)


def gain(step: Step) -> float:
    """Return the decrease of the damped model."""
    return step.decrease - 0.5 * step.damping * step.length**2


def with_gap(step: Step, program: Program, gap: float) -> Step:
    """Give the step this gap, but no more than the cost that is left, and none for rounding."""
    left = float(
        np.hypot(np.linalg.norm(program.residual + step.image), np.sqrt(step.damping) * step.length)
    )
    blur = 16 * EPS * float(np.abs(program.system.scale * step.x).sum())
    gap = min(gap, 0.5 * left * left)
    return step._replace(gap=gap if gap > blur * (left + blur) else 0.0)


def first_order_gap(program: Program, error: Array, p: Array, curvature: float) -> float:
    """Estimate what an error in the optimality conditions leaves to gain.

    A share of the curvature along p stands in for the least one. Later steps correct it, since they
    point along whatever the earlier ones left undone.
    """
    size, scaled = inner(error, error), program.x * program.system.scale
    if size <= (20 * EPS) ** 2 * (
        inner(scaled, scaled) + inner(program.gradient, program.gradient)
    ):
        return 0.0
    along = min(curvature / (inner(p, p) + TINY), 1.0)
    return 0.5 * size / max(_CURVATURE_SHARE * along, _LEAST_GUESSED_CURVATURE)


class Proof(NamedTuple):
    gap: float
    resolution: float  # The gap that counts as full accuracy.
    shortfall: float  # The factor by which the errors must still fall.


def projection_gap(
    program: Program, x: Array, normal: Array, slack: float, box: Polyhedron
) -> Proof:
    """Bound ``(v - x) @ (y - x)`` over the set, given that ``normal @ (y - x) <= slack`` on it.

    Only the box around the set can say how far y goes along what the normal leaves of v - x.
    """
    v = program.x
    rest, distance = v - x - normal, math.sqrt(inner(v - x, v - x))
    noise = _NOISE * (np.abs(normal) + 1e-2 * (np.abs(v).max() + np.abs(x).max()))
    reach = np.where(rest > 0, box.ub, box.lb) - x
    is_noise, is_open = np.abs(rest) <= noise, np.isinf(reach)
    unpriced = float((np.abs(rest) / (noise + TINY))[is_open].max(initial=0.0))
    reach[is_open] = 0.0
    gap = max(slack + inner(rest, reach), 0.0)
    size = distance + math.sqrt(inner(x, x))
    resolution = (
        2 * inner(rest * is_noise, reach)
        + (_FULL_ACCURACY * distance + _ROUNDINGS * EPS * size) * size
    )
    shortfall = max(gap / (max(program.negligible, resolution) + TINY), unpriced)
    return Proof(gap if unpriced <= 1 else math.inf, resolution, shortfall)


class Certifier:
    """Check a gap that rests on a guess at the curvature, where that guess may mislead."""

    def __init__(self) -> None:
        self._pair: tuple[System, DenseSystem] | None = None

    def svd(self, system: System) -> tuple[Array, Array, Array]:
        if isinstance(system, DenseSystem):
            return system.svd
        if self._pair is None or self._pair[0] is not system:
            self._pair = system, DenseSystem(as_dense(system.jacobian), system.scale)
        return self._pair[1].svd

    def checked(
        self,
        step: Step,
        program: Program,
        weights: Array,
        blur: Array | float = 0.0,
        doubt: float = 0.0,
    ) -> Step:
        """Return the step with a gap that can be trusted.

        `weights` say how much shorter each column is than those that the set ties it to. The step's
        normal, scaled, may be off by `blur`, and its multipliers may hide a decrease of `doubt`.
        """
        m, n = program.system.jacobian.shape
        may_be_last = gain(step) <= 1e-6 * (program.residual @ program.residual)
        is_affordable = min(m, n) <= _LARGE and m * n <= 10 * _LARGE**2
        if not (is_affordable and (weights.max() > 100 or (may_be_last and n <= _SMALL))):
            return with_gap(step, program, step.gap)
        # By weak duality, an error e in the optimality conditions costs at most e' inv(H) e / 2.
        error = program.system.gradient(program.residual + step.image) + step.damping * step.p
        if step.normal is not None:
            error += step.normal / program.system.scale
        _, values, right = self.svd(program.system)
        along, floor = right @ error, step.damping + _LEAST_CURVATURE
        across = error - along @ right
        doubt += 0.5 * float(np.sum(((right * blur) ** 2).sum(axis=1) / (values**2 + floor)))
        doubt += 0.5 * float(along @ (along / (values**2 + floor)) + across @ across / floor)
        return with_gap(step, program, step.gap + doubt)
