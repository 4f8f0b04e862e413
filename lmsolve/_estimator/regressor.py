"""`CAVERegressor`."""

import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from lmsolve._batch.dask_fits import is_lazy
from lmsolve._checks import real_array
from lmsolve._estimator import estimator_arguments
from lmsolve._estimator.dask_reduction import can_predict_lazily, predict_chunks, reduce_chunks
from lmsolve._estimator.design import make_design, reduced_rows
from lmsolve._estimator.estimator_constraints import checked_sets, may_score_poorly
from lmsolve._estimator.reduction import Table, Triangle, without_rounding
from lmsolve._estimator.sign_search import fit_with_abs
from lmsolve._estimator.target_fits import Problem, solve_together
from lmsolve._sets.names import with_positions
from lmsolve._solve.method_options import PAPERS_METHODS
from lmsolve._status import Status
from lmsolve._types import Array
from lmsolve._units import require_no_unit

# The checked y, the model, the rows to fit, and the weights that a robust loss needs.
_Reading = tuple[Any, str | None, Table | Triangle, Array]


class CAVERegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression, or an absolute value equation, with constrained coefficients.

    With r the residuals and w the sample weights, it minimises
    ``sum(w * f_scale**2 * rho((r / f_scale)**2)) + alpha * sum(coef**2)``.

    Parameters
    ----------
    constraints : set or list of sets
        The set for the coefficients of each target, as for `solve_constrained`. `.on(names)`
        selects a DataFrame's columns.
    abs_term : {"auto", "identity", "columns"} or None
        The model. None is ``X @ coef + intercept``. "identity" is ``X @ coef - abs(coef)``, for a
        square X. "columns" is ``A @ coef - B @ abs(coef) + intercept``, where X is ``[A, B]``.
        "auto" is "identity", with a warning, if X is square, and otherwise None.
    fit_intercept : bool
        The intercept is never constrained or penalised. "identity" has none.
    alpha : float
        The ridge penalty, as in `sklearn.linear_model.Ridge`.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        The function rho, as for `solve_constrained`.
    f_scale : float
        The size of residual at which a robust loss starts to discount.
    method : {"lm", "ilmm-ip", "ilmm-ep"}
        The last two are for equations, and converge only where the fit can be exact.
    tol : float
        The solver's `ftol`, `xtol` and `gtol`. A fit is exact if ``norm(r) <= tol * norm(y)``.
    max_iter : int
        The most iterations of one solve. A robust loss or an absolute value takes several solves.
    warm_start : bool
        Whether to start from the last fit, if that has the same shape.

    Attributes
    ----------
    coef_ : ndarray, shape (n,) or (n_targets, n)
        n is the number of features, or half of it under "columns".
    intercept_ : float or ndarray, shape (n_targets,)
    abs_term_ : str or None
        The model that was fitted.
    n_iter_ : int or ndarray, shape (n_targets,)
        The iterations of all solves together; at least 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names for its columns.

    Examples
    --------
    >>> from lmsolve import CAVERegressor, Simplex
    >>> X, y = [[1, 0], [0, 1], [2, 1], [1, 3]], [1.25, 1.75, 2.25, 3.5]
    >>> model = CAVERegressor(Simplex()).fit(X, y)
    >>> model.coef_.round(6), round(model.intercept_, 6)
    (array([0.25, 0.75]), 1.0)
    """

    __module__ = "lmsolve"

    def __init__(
        self,
        constraints: Any = None,
        *,
        abs_term: str | None = "auto",
        fit_intercept: bool = True,
        alpha: float = 0.0,
        loss: Any = "linear",
        f_scale: float = 1.0,
        method: str = "lm",
        tol: float = 1e-12,
        max_iter: int = 1000,
        warm_start: bool = False,
    ) -> None:
        self.constraints = constraints
        self.abs_term = abs_term
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.loss = loss
        self.f_scale = f_scale
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients, with a `ConvergenceWarning` if the solver falls short.

        Parameters
        ----------
        X : array_like, sparse array or Dask array, shape (n_samples, n_features)
            With the linear loss, a tall Dask array is reduced chunk by chunk.
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array_like, shape (n_samples,)
            Each multiplies its row's loss, so a weight of 2 is the same as a repeated row.

        Raises
        ------
        InfeasibleError
            If the set is empty.
        """
        estimator_arguments.check_parameters(self.get_params(deep=False))
        require_no_unit(X, "X", _IN_ONE_UNIT)
        require_no_unit(y, "y", _IN_ONE_UNIT)
        sets = checked_sets(self.constraints)
        if self._can_stay_chunked(X, y):
            y, abs_term, rows, weights = self._read_chunks(X, y, sample_weight)
        else:
            y, abs_term, rows, weights = self._read(X, y, sample_weight)
        design = make_design(rows, abs_term, self.alpha)
        if hasattr(self, "feature_names_in_"):
            sets = with_positions(sets, list(self.feature_names_in_[: design.n]))
        count = design.targets.shape[1]
        settings = {name: getattr(self, name) for name in _SOLVER_SETTINGS}

        # Each row is a target's intercept, less the offsets' share, and then its coefficients.
        found, counts = np.zeros((count, 1 + design.n)), np.ones(count, dtype=int)
        coef = found[:, 1:]

        def offsets() -> Array:
            return design.y_offset - _column_factors(coef, abs_term) @ design.x_offset

        is_warm = self.warm_start and np.atleast_2d(getattr(self, "coef_", [])).shape == coef.shape
        if is_warm:
            coef[:] = self.coef_
            found[:, 0] = (self.intercept_ - offsets()) * (design.A.shape[1] > design.n)
        left = np.arange(count)
        if abs_term is None and self.loss == "linear" and self.method not in PAPERS_METHODS:
            solved, solutions, steps = solve_together(design, sets, self.max_iter)
            coef[solved], counts[solved], left = solutions, steps, np.delete(left, solved)
        for target in left.tolist():
            x = found[target, -design.A.shape[1] :]
            problem = Problem(design, target, sets, weights=weights, **settings)
            if abs_term is None:
                result = problem.solve_linear(design.A, x, is_cold=not is_warm)
            else:
                result = fit_with_abs(problem, x, is_cold=not is_warm)
            if not result.success:
                self._warn(result, f" of target {target}" if y.ndim == 2 else "")
            x[:], counts[target] = result.x, max(problem.nit, 1)

        intercept = found[:, 0] + offsets()
        self.abs_term_ = abs_term
        self.coef_: Array = coef.copy() if y.ndim == 2 else coef[0].copy()
        self.intercept_: Any = intercept if y.ndim == 2 else intercept.item()
        self.n_iter_ = counts if y.ndim == 2 else counts.item()
        return self

    def _can_stay_chunked(self, X: Any, y: Any) -> bool:
        if not is_lazy(X) or X.ndim != 2 or y is None or sp.issparse(y):
            return False
        return self.loss == "linear" and X.shape[0] > X.shape[1] > 0  # Not if a size is unknown.

    def _read(self, X: Any, y: Any, sample_weight: Any) -> _Reading:
        X, y = validate_data(self, X, y, accept_sparse="csr", multi_output=True, y_numeric=True)
        if sp.issparse(X):  # SciPy would put the caller's entries in order, in place.
            X = sp.csr_array(X, dtype=float, copy=not X.has_canonical_format)
        Y = real_array(y.toarray() if sp.issparse(y) else y, "y").reshape(X.shape[0], -1)
        weights = estimator_arguments.checked_weights(sample_weight, len(Y))
        abs_term = estimator_arguments.chosen_abs_term(self.abs_term, X.shape)
        has_intercept = bool(self.fit_intercept) and abs_term != "identity"
        may_reduce = self.loss == "linear" and abs_term != "identity"
        rows = reduced_rows(X, Y, weights, has_intercept, may_reduce)
        return y, abs_term, rows, np.broadcast_to(1.0, len(Y)) if weights is None else weights

    def _read_chunks(self, X: Any, y: Any, sample_weight: Any) -> _Reading:
        validate_data(self, X, skip_check_array=True)
        if is_lazy(y) and np.isnan(y.shape).any():
            y = y.compute()
        m, y = X.shape[0], y if is_lazy(y) else real_array(y, "y")
        if y.ndim not in (1, 2) or y.shape[0] != m or y.size == 0:
            raise ValueError(f"`y` has shape {y.shape}, but must have a row for each of X's {m}.")
        if not (is_lazy(sample_weight) and sample_weight.shape == (m,)):
            sample_weight = estimator_arguments.checked_weights(sample_weight, m)
        abs_term = estimator_arguments.chosen_abs_term(self.abs_term, X.shape)
        Y = y if y.ndim == 2 else y[:, None]
        rows = without_rounding(reduce_chunks(X, Y, sample_weight, bool(self.fit_intercept)))
        return y, abs_term, rows, np.empty(0)

    def predict(self, X: Any) -> Any:
        """Return the model's value for each row of X, with a column a target if y had them.

        For a Dask array the result is one too, and nothing runs until it is computed.
        """
        check_is_fitted(self, "coef_")
        require_no_unit(X, "X", _IN_ONE_UNIT)
        if can_predict_lazily(X) and self.abs_term_ != "identity":
            validate_data(self, X, skip_check_array=True, reset=False)
            return predict_chunks(X, _column_factors(self.coef_, self.abs_term_), self.intercept_)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        linear = X @ _column_factors(self.coef_, self.abs_term_).T + self.intercept_
        if self.abs_term_ != "identity":
            return linear
        if X.shape[0] != X.shape[1]:
            raise ValueError(
                'Under abs_term="identity" row i subtracts abs(coef_[i]), so X must have '
                f"{X.shape[1]} rows, not {X.shape[0]}. To predict other rows, fit X = [A, B] with "
                'abs_term="columns", or a linear model with abs_term=None.'
            )
        return linear - np.abs(self.coef_).T

    def _warn(self, result: OptimizeResult, which: str) -> None:
        reason = result.message
        if result.status == Status.BUDGET:
            reason = f"It stopped at max_iter={self.max_iter}; raise `max_iter` or `tol`."
        if self.method in PAPERS_METHODS:
            reason += ' This method needs an exact fit; use method="lm" for least squares.'
        warnings.warn(
            f"The fit{which} did not converge. {reason}", ConvergenceWarning, stacklevel=3
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = may_score_poorly(self.constraints)
        return tags


_IN_ONE_UNIT = "Pass plain numbers, in the same units to `fit` and `predict`."
_SOLVER_SETTINGS = ("loss", "f_scale", "method", "tol", "max_iter")


def _column_factors(coef: Array, abs_term: str | None) -> Array:
    """Return the factor on each column of X."""
    return np.concatenate([coef, -np.abs(coef)], axis=-1) if abs_term == "columns" else coef
