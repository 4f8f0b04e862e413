"""The targets' fits, as calls of the solver."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._batch.curved_domain import domain_of
from lmsolve._batch.linear_targets import solve_targets
from lmsolve._cave import solve_cave
from lmsolve._estimator.design import Design
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._residuals.losses import ROBUST_LOSSES
from lmsolve._sets.base import ConvexSet
from lmsolve._solve.method_options import PAPERS_METHODS
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._tolerances import DENSE_VARIABLES, TIGHT_FTOL
from lmsolve._types import EPS, Array, Matrix

_CONVEX_LOSSES = ("linear", "soft_l1", "huber")
_MOST_TO_BREAK_TIES = 500  # Variables.
_LEAST_TOGETHER = 4  # Targets. Fewer do not repay the set-up.
_MOST_TOGETHER = 200  # Coefficients, beyond which the single solver's overhead no longer matters.
_WEAK_RIDGE = 1e-3  # Of each column's norm.

# With more, the steps may be iterative, and then stop sooner than coefficients need.
_ITERATIVE_MARGIN = 1e-3
_LEAST_CALLS, _CALLS_PER_ITERATION = 2000, 20  # Ample, so that `max_iter` is the limit that binds.


class Problem:
    """It counts the iterations of all its solves in `nit`."""

    def __init__(
        self,
        design: Design,
        target: int,
        sets: list[ConvexSet],
        *,
        weights: Array,
        loss: Any,
        f_scale: float,
        method: str,
        tol: float,
        max_iter: int,
    ) -> None:
        self.A, self.y = design.A, design.targets[:, target]
        self.B: Matrix = design.B
        self.size = self.A.shape[1]
        self.sets = [each.on(slice(self.size - design.n, self.size)) for each in sets]
        self.loss, self._weights = loss, weights
        self.seeks_root = method in PAPERS_METHODS
        self.nit = 0
        tol = max(tol, 4 * EPS)
        self._fatol = tol * float(np.linalg.norm(self.y))
        self._settings: dict[str, Any] = {
            "method": method,
            "f_scale": f_scale,
            "options": {"maxiter": max_iter},
            "max_nfev": _LEAST_CALLS + _CALLS_PER_ITERATION * max_iter,
            **dict.fromkeys(("ftol", "xtol", "gtol"), tol),
        }
        if self.size > DENSE_VARIABLES:
            self._settings["ftol"] = min(tol, max(_ITERATIVE_MARGIN * tol, TIGHT_FTOL))

    def solve_linear(
        self, matrix: Matrix, x0: Array, also: Sequence[ConvexSet] = (), is_cold: bool = False
    ) -> OptimizeResult:
        """Fit ``matrix @ x`` to y. The matrix may have more columns than A, after those of A.

        From a cold start, a robust loss is approached through losses that are easier to minimise.
        """
        losses = [self.loss]
        if is_cold and self.loss != "linear":
            losses[:0] = ["linear"] if self.loss in _CONVEX_LOSSES else ["linear", "soft_l1"]
        sets = [*self.sets, *also]
        m, n = matrix.shape
        if is_cold and m < n <= _MOST_TO_BREAK_TIES and not self.seeks_root:
            # Many x fit equally well. A faint ridge chooses one, which rounding would do otherwise.
            dense = as_dense(matrix)
            damped = np.vstack([dense, np.diag(_WEAK_RIDGE * column_norms(dense))])
            x0 = self._solve(damped, np.append(self.y, np.zeros(n)), x0, sets, "linear").x
        for loss in losses:
            result = self._solve(matrix, self.y, x0, sets, loss)
            x0 = result.x
        return result

    def _solve(
        self, matrix: Matrix, y: Array, x0: Array, sets: list[ConvexSet], loss: Any
    ) -> OptimizeResult:
        result = solve_constrained(
            lambda x: matrix @ x - y,
            x0,
            lambda x: matrix,
            loss=_weighted(loss, self._weights),
            constraints=sets,
            fatol=self._fatol if self.seeks_root else None,
            **self._settings,
        )
        self.nit += result.nit
        return result

    def solve_with_kinks(self, x0: Array, **settings: Any) -> OptimizeResult:
        """Descend on ``A @ x - B @ abs(x) - y`` itself, with restarts if it finds no root."""
        settings = self._settings | settings
        loss = _weighted(self.loss, self._weights)
        result = solve_cave(
            self.A, self.y, self.sets, B=self.B, x0=x0, loss=loss, fatol=self._fatol, **settings
        )
        self.nit += result.nit
        return result


def solve_together(
    design: Design, sets: list[ConvexSet], max_iter: int
) -> tuple[Array, Array, int]:
    """Return the targets that one vectorised linear solve settles, their x, and its steps."""
    is_worthwhile = design.targets.shape[1] >= _LEAST_TOGETHER and design.n <= _MOST_TOGETHER
    if is_worthwhile and isinstance(design.A, np.ndarray) and design.A.shape[1] == design.n:
        with np.errstate(all="ignore"):
            if domain := domain_of(sets, design.n):
                x, steps = solve_targets(domain, design.A, design.targets)
                solved = np.flatnonzero(~np.isnan(x).any(axis=1) & (steps <= max_iter))
                return solved, x[solved], steps
    return np.empty(0, int), np.empty((0, design.n)), 0


def _weighted(loss: Any, weights: Array) -> str | Callable[[Array], Array]:
    """Return ``w * rho(z / w)`` for the data's rows, which hold sqrt(w), and z for the ridge's."""
    if loss == "linear":
        return loss
    rho = loss if callable(loss) else ROBUST_LOSSES[loss]
    m, w = len(weights), weights + (weights == 0)  # A row of no weight has no residual.

    def weighted(z: Array) -> Array:
        values = np.array([z, np.ones(len(z)), np.zeros(len(z))])
        given = np.asarray(rho(z[:m] / w))
        if given.shape != (3, m):
            raise ValueError(
                f"`loss` must return rho and two derivatives, of shape {(3, m)}, not {given.shape}."
            )
        values[:, :m] = given[0] * w, given[1], given[2] / w
        return values

    return weighted
