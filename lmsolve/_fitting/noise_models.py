"""Residuals for counts and for errors in x, and the ordinary fit that each is equivalent to."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._fitting import counts
from lmsolve._fitting.errors_in_x import Adjuster
from lmsolve._fitting.fit_data import Data, ResidualJacobian, Residuals
from lmsolve._linalg.matrices import as_dense
from lmsolve._residuals.residual_function import Aliased
from lmsolve._status import Status
from lmsolve._types import EPS, TINY, Array

_FIRST_CALLS = 100  # A descent that takes more may be held up where a mean vanishes.
_MOST_ROUNDS = 10


class _InContext:
    """A function that keeps today's `numpy.errstate`. It can be sent to other workers."""

    def __init__(self, f: Callable[..., Any]) -> None:
        self._f, self._errors = f, np.geterr()

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(**self._errors):
            return self._f(*arguments)


class NoiseResiduals(Aliased):
    """Half the sum of their squares is minus the log-likelihood, but for a constant."""

    aliases = Residuals.aliases

    def __init__(self, f: Callable[..., Any], data: Data, jac: ResidualJacobian | None) -> None:
        self.f, self.data, self._jac, self._y = f, data, jac, data.y.ravel()
        # The search over x silences NumPy, but not within the model.
        model = f if data.sigma_x is None else _InContext(f)
        self._model = Residuals(model, data._replace(y=0 * data.y, spread=np.array(1.0)))
        self.wall: counts.Wall | None = None  # With one, its residuals follow the others.
        self.empty_bins = int(np.count_nonzero(self._y == 0)) if data.is_counts else 0
        self._adjuster = None if data.sigma_x is None else Adjuster(self._misfits, data)
        self._mask: Any = np.ma.nomask  # Of the points that the model itself leaves out.
        self._is_single = False

    def _means(self, x: Any, params: Array) -> Array:
        self._model.data = self._model.data._replace(x=x)
        means = self._model(params)
        if means.dtype == np.float32:
            self._is_single, means = True, means.astype(float)
            if self._adjuster:
                self._adjuster.precision = float(np.finfo(np.float32).eps)
        if isinstance(means, np.ma.MaskedArray):
            self._mask = means.mask
            return np.where(means.mask, self._y, means.data)
        return means

    def _misfits(self, x: Any, params: Array) -> Array:
        return self._from_means(self._means(x, params))

    def _from_means(self, means: Array) -> Array:
        if self.data.is_counts:
            offset, least = (self.wall.offset, -np.inf) if self.wall else (counts.ZERO_OFFSET, 0.0)
            return counts.deviance_residuals(means, self._y, offset, least)
        return (means - self._y) / self.data.spread

    def __call__(self, params: Array) -> Array:
        with np.errstate(all="ignore") if self._adjuster else nullcontext():
            if self._adjuster:
                residuals = self._adjuster.adjusted(params).residuals
            else:
                residuals = self._from_means(means := self._means(self.data.x, params))
        mask = self._mask
        if self.wall:
            residuals = np.append(residuals, self.wall.residuals(means[self._y == 0]))
            mask = mask if mask is np.ma.nomask else np.append(mask, mask[self._y == 0])
        if self._is_single:  # The solver sizes its difference steps by this type.
            residuals = residuals.astype(np.float32)
        return residuals if mask is np.ma.nomask else np.ma.array(residuals, mask=mask)

    def empty_means(self, params: Array) -> Array:
        return self._means(self.data.x, params)[self._y == 0]

    def _linear_parts(self, params: Array) -> tuple[Any, Array, Array, Any]:
        """Return x, the means, the misfits' slopes in those, and their squared slopes in x."""
        x, steepness = self.data.x, 0.0
        if self._adjuster:
            with np.errstate(all="ignore"):
                found = self._adjuster.adjusted(params)
            x, steepness = self._adjuster.x_at(found.moves), (found.slopes**2).sum(axis=0)
        means = self._means(x, params)
        if self.data.is_counts:
            return (
                x,
                means,
                counts.deviance_slopes(means, self._y, self._from_means(means)),
                steepness,
            )
        return x, means, np.ones(len(means)) / self.data.spread, steepness

    def jacobian(self, params: Array) -> Array:
        """With errors in x this is Kaufman's approximation, whose gradient is exact."""
        assert self._jac is not None
        x, means, slopes, steepness = self._linear_parts(params)
        unweighted = replace(self._jac, data=self._model.data._replace(x=x))(params)
        rows = (slopes / np.sqrt(1 + steepness))[:, None] * unweighted
        if not self.wall:
            return rows
        is_empty = self._y == 0
        return np.vstack([rows, self.wall.slopes(means[is_empty])[:, None] * unweighted[is_empty]])

    def equivalent(self, result: OptimizeResult) -> tuple[Residuals, OptimizeResult]:
        """Return a weighted fit with the same residuals and covariance, and its result."""
        x, means, slopes, steepness = self._linear_parts(result.x)
        in_y = counts.variances(means) if self.data.is_counts else self.data.spread**2
        spread = np.sqrt(
            in_y + steepness / np.maximum(slopes**2, EPS * EPS * (slopes**2).max() + TINY)
        )
        is_kept = ~np.broadcast_to(self._mask, means.shape)
        y = means.copy()
        y[is_kept] -= result.fun * spread[is_kept]
        data = Data(x, y.reshape(self.data.y.shape), spread, self.data.packing)
        factors = (np.sqrt(1 + steepness) / (slopes * spread))[is_kept]
        factors[~np.isfinite(factors)] = 0.0
        return Residuals(self.f, data), OptimizeResult(
            result, jac=factors[:, None] * as_dense(result.jac)
        )

    def without_offset(self, result: OptimizeResult) -> None:
        """Make a result speak of the deviance itself."""
        is_kept = ~np.broadcast_to(self._mask, self._y.shape)
        is_empty, shifted = self._y[is_kept] == 0, result.fun.copy()
        result.fun[is_empty] = np.sqrt(
            np.maximum(shifted[is_empty] ** 2 - 2 * counts.ZERO_OFFSET, 0.0)
        )
        result.jac = as_dense(result.jac)
        is_seen = is_empty & (result.fun > 0)
        result.jac[is_seen] *= (shifted[is_seen] / result.fun[is_seen])[:, None]
        result.cost = 0.5 * (result.fun @ result.fun)
        for record in [*result.history, *result.get("minima", ())]:
            record["cost"] = max(
                record["cost"] - counts.ZERO_OFFSET * np.count_nonzero(is_empty), result.cost
            )


def residuals_and_jacobian(
    f: Callable[..., Any], data: Data, jac: Any, is_transposed: bool
) -> tuple[Residuals | NoiseResiduals, Any]:
    """Return `fun` and `jac` for the solver."""
    given = ResidualJacobian(jac, data, is_transposed) if callable(jac) else None
    scheme = "2-point" if jac is None else jac
    if not data.is_counts and data.sigma_x is None:
        return Residuals(f, data), given or scheme
    residuals = NoiseResiduals(f, data, given)
    # These residuals take roots and signs, which a complex step cannot pass through.
    return residuals, residuals.jacobian if given else "3-point" if scheme == "cs" else scheme


def minimised(
    residuals: Residuals | NoiseResiduals,
    solve: Callable[[Array, Any], OptimizeResult],
    start: Array,
    budget: Any,
) -> OptimizeResult:
    """Call ``solve(start, max_nfev)``, more than once if empty bins need that."""
    if (
        not (isinstance(residuals, NoiseResiduals) and residuals.empty_bins)
        or residuals.data.sigma_x is not None
    ):
        return solve(start, budget)
    runs = [solve(start, min(budget or math.inf, _FIRST_CALLS))]
    if runs[0].status not in (Status.BUDGET, Status.STALLED):
        return runs[0]
    residuals.wall, is_found = counts.Wall(residuals.empty_bins), False
    while not is_found and len(runs) <= _MOST_ROUNDS:
        if (left := budget and budget - sum(run.nfev for run in runs)) is not None and left < 2:
            break
        runs.append(solve(runs[-1].x, left))
        if not runs[-1].success:
            break
        is_found = residuals.wall.update(residuals.empty_means(runs[-1].x))
    residuals.wall = None
    if not is_found:
        left = budget and budget - sum(run.nfev for run in runs)
        is_cut_short = runs[0].status == Status.BUDGET and (left is None or left > 0)
        return solve(runs[0].x, left) if is_cut_short else runs[0]
    last = solve(runs[-1].x, 1)  # For the residuals and the Jacobian without the wall.
    last.update({key: runs[-1][key] for key in ("status", "message", "success", "route")})
    last.update({key: sum(run[key] for run in (*runs, last)) for key in ("nfev", "njev")})
    last.update(history=runs[0].history, nit=runs[0].nit)
    return last
