"""The part of the Hessian that Gauss-Newton leaves out, for problems with large residuals.

The update and its sizing are those of Dennis, Gay and Welsch's NL2SOL.
"""

import numpy as np
from scipy.linalg import lapack

from lmsolve._linalg.dense import DenseSystem, safe_cholesky
from lmsolve._programs.program import Program, Step
from lmsolve._residuals.objective import Iterate
from lmsolve._types import Array


class Secant:
    """It costs nothing until Gauss-Newton is both slow and wrong about the decrease."""

    def __init__(self, is_enabled: bool) -> None:
        self._is_enabled = is_enabled
        self._term: Array | None = None
        self.is_used = False

    def forget(self) -> None:
        self._term, self.is_used = None, False

    def learn(
        self, old: Iterate, new: Iterate, plain: Program, step: Step, was_plain: bool
    ) -> None:
        """Take in a step; `plain` is the Gauss-Newton model at its start, used for it or not."""
        actual = old.cost - new.cost
        if actual > 0.2 * old.cost or not self._is_enabled:
            return self.forget()
        image = step.image if was_plain else plain.system.image(step.p)
        predicted = -plain.gradient.dot(step.p) - 0.5 * image.dot(image)
        if self._term is None:
            if abs(actual - predicted) < 0.1 * predicted:
                return None
            self._term = np.zeros((len(new.x), len(new.x)))
        s, y = new.x - old.x, new.gradient - old.gradient
        wanted = new.gradient - old.jacobian.T @ new.pull
        had = self._term @ s
        bend, true_bend, total_bend = s @ had, s @ wanted, s @ y
        # Use the term if it accounts for most of what Gauss-Newton missed.
        miss = predicted - actual
        self.is_used = bool(abs(miss - 0.5 * (bend or true_bend)) < 0.7 * abs(miss))
        if total_bend > 0:
            sizing = min(abs(true_bend / bend), 1.0) if bend else 1.0
            error, y = wanted - sizing * had, y / total_bend
            half = np.outer(error - 0.5 * (error @ s) * y, y)
            self._term = sizing * self._term + half + half.T
        return None

    def augmented(self, model: Program) -> Program:
        """Return a least-squares model with the same gradient and the fuller Hessian."""
        scale = model.system.scale
        hessian = model.system.hessian + self._term / scale / scale[:, None]
        if (factor := safe_cholesky(hessian)) is not None:
            residual = lapack.dtrtrs(factor, model.gradient, trans=1)[0]
        elif np.isfinite(hessian).all() and hessian.any():
            values, vectors = np.linalg.eigh(hessian)
            if values[0] < -1e-9 * values[-1] and model.system.is_easy(0.0):
                self.is_used = False
                return model
            roots = np.sqrt(np.maximum(np.abs(values), 1e-14 * np.abs(values).max()))
            factor, residual = roots[:, None] * vectors.T, model.gradient @ vectors / roots
        else:
            self.forget()
            return model
        return model._replace(system=DenseSystem(factor * scale, scale), residual=residual)
