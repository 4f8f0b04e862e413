"""True bounds on what an inexact step has left to gain."""

import numpy as np

from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.system import System
from lmsolve._programs.program import Program, Step
from lmsolve._types import EPS, Array

_SMALL, _LARGE = 100, 500  # Variables; a singular value decomposition is free, or still affordable.
_LEAST_CURVATURE = 1e-18


def is_enough(step: Step, model: Program) -> bool:
    return step.gap <= max(model.accuracy * gain(step), model.negligible)


def gain(step: Step) -> float:
    """Return the decrease of the damped model."""
    return step.decrease - 0.5 * step.damping * step.length**2


def with_gap(step: Step, model: Program, gap: float) -> Step:
    """Give the step this gap, but no more than the cost that is left, and none for rounding."""
    left = float(
        np.hypot(np.linalg.norm(model.residual + step.image), np.sqrt(step.damping) * step.length)
    )
    blur = 16 * EPS * float(np.abs(model.system.scale * step.x).sum())
    gap = min(gap, 0.5 * left * left)
    return step._replace(gap=gap if gap > blur * (left + blur) else 0.0)


class Certifier:
    """Check a gap that rests on a guess at the curvature, where that guess may mislead."""

    def __init__(self) -> None:
        self._pair: tuple[System, DenseSystem] | None = None

    def svd(self, system: System) -> tuple[Array, Array, Array]:
        if isinstance(system, DenseSystem):
            return system.svd
        if self._pair is None or self._pair[0] is not system:
            self._pair = system, DenseSystem(system.jacobian, system.scale)
        return self._pair[1].svd

    def checked(
        self,
        step: Step,
        model: Program,
        weights: Array,
        blur: Array | float = 0.0,
        doubt: float = 0.0,
    ) -> Step:
        """Return the step with a gap that can be trusted.

        `weights` say how much shorter each column is than those that the set ties it to. The step's
        normal, scaled, may be off by `blur`, and its multipliers may hide a decrease of `doubt`.
        """
        m, n = model.system.jacobian.shape
        may_be_last = gain(step) <= 1e-6 * (model.residual @ model.residual)
        is_affordable = min(m, n) <= _LARGE and m * n <= 10 * _LARGE**2
        if not (is_affordable and (weights.max() > 100 or (may_be_last and n <= _SMALL))):
            return with_gap(step, model, step.gap)
        # By weak duality, an error e in the optimality conditions costs at most e' inv(H) e / 2.
        error = model.system.gradient(model.residual + step.image) + step.damping * step.p
        if step.normal is not None:
            error += step.normal / model.system.scale
        _, values, right = self.svd(model.system)
        along, floor = right @ error, step.damping + _LEAST_CURVATURE
        across = error - along @ right
        doubt += 0.5 * float(np.sum(((right * blur) ** 2).sum(axis=1) / (values**2 + floor)))
        doubt += 0.5 * float(along @ (along / (values**2 + floor)) + across @ across / floor)
        return with_gap(step, model, step.gap + doubt)
