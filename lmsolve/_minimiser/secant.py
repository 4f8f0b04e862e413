"""The part of the Hessian that Gauss-Newton leaves out, for problems with large residuals.

The update and its sizing are those of Dennis, Gay and Welsch's NL2SOL.
"""

import numpy as np
from scipy.linalg import lapack

from lmsolve._linalg.dense_system import DenseSystem, flipped_factor, is_indefinite, safe_cholesky
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Iterate
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._types import Array

_MOST_VARIABLES = 1000  # The term is a dense matrix, and so is its factor.
_FAST = 0.2  # While the cost falls by this share, Gauss-Newton is enough (Fletcher and Xu).
_ACCURATE = 0.1  # So it is while it misses the decrease by less than this share.
_UNEXPLAINED = 0.7  # The term is used if it leaves at most this share of Gauss-Newton's miss.


class Secant:
    """It costs nothing until Gauss-Newton is both slow and wrong about the decrease."""

    def __init__(self, work: Workspace) -> None:
        is_dense = work.algebra.system is DenseSystem
        is_dense &= work.models.has_few_variables or work.run.region.is_convex
        self._is_enabled = is_dense and len(work.run.here.x) <= _MOST_VARIABLES
        self._term: Array | None = None
        self._is_used = False

    def forget(self) -> None:
        self._term, self._is_used = None, False

    def learn(
        self, old: Iterate, new: Iterate, plain: Subproblem, step: Step, was_plain: bool
    ) -> None:
        """Take in a step; `plain` is the Gauss-Newton model at its start, used for it or not."""
        actual = old.cost - new.cost
        if actual > _FAST * old.cost or not self._is_enabled:
            return self.forget()
        jvp = step.jvp if was_plain else plain.system.jvp(step.p)
        predicted = -plain.gradient.dot(step.p) - 0.5 * jvp.dot(jvp)
        if self._term is None:
            if abs(actual - predicted) < _ACCURATE * predicted:
                return None
            self._term = np.zeros((len(new.x), len(new.x)))
        s, y = new.x - old.x, new.gradient - old.gradient
        wanted = new.gradient - old.jacobian.T @ new.influence
        had = self._term @ s
        bend, true_bend, total_bend = s @ had, s @ wanted, s @ y
        miss = predicted - actual
        self._is_used = bool(abs(miss - 0.5 * (bend or true_bend)) < _UNEXPLAINED * abs(miss))
        if total_bend > 0:
            sizing = min(abs(true_bend / bend), 1.0) if bend else 1.0
            error, y = wanted - sizing * had, y / total_bend
            half = np.outer(error - 0.5 * (error @ s) * y, y)
            self._term = sizing * self._term + half + half.T
        return None

    def augmented(self, model: Subproblem) -> Subproblem:
        """Return a least-squares model with the same gradient and the fuller Hessian, if wanted."""
        if not self._is_used:
            return model
        scale = model.system.scale
        hessian = model.system.hessian + self._term / scale / scale[:, None]
        if (factor := safe_cholesky(hessian)) is not None:
            residual = lapack.dtrtrs(factor, model.gradient, trans=1)[0]
        elif np.isfinite(hessian).all() and hessian.any():
            values, vectors = np.linalg.eigh(hessian)
            if is_indefinite(values) and model.system.is_easy(0.0):
                self._is_used = False
                return model
            factor, residual = flipped_factor(values, vectors, model.gradient)
        else:
            self.forget()
            return model
        return model._replace(system=DenseSystem(factor * scale, scale), residual=residual)
