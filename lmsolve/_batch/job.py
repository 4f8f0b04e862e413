"""What all the fits of one call share, and how a block of them is fitted."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from lmsolve._batch.batch_covariance import covariances
from lmsolve._batch.batch_domain import Domain
from lmsolve._batch.batch_loop import Descents
from lmsolve._batch.batch_model import BatchModel, ByColumns, NotVectorized
from lmsolve._batch.batch_objective import Objectives, Series
from lmsolve._batch.curved_domain import domain_of
from lmsolve._batch.fits import failures
from lmsolve._batch.stacks import diagonals
from lmsolve._fitting.estimate import Estimate, estimate
from lmsolve._fitting.fit_data import checked_data, model_input
from lmsolve._minimiser.stopping_tests import FTOL, XTOL
from lmsolve._solve.arguments import robust_loss
from lmsolve._solve.method_options import DEFAULT_METHODS, bounds_for
from lmsolve._status import Status
from lmsolve._tolerances import TIGHT_FTOL
from lmsolve._types import Array

# The solver's arguments that the vectorised loop honours. Any other sends each fit on its own.
_HONOURED = {"ftol", "xtol", "gtol", "loss", "f_scale", "max_nfev", "maxfev", "x_scale"}


class SeriesBlock(NamedTuple):
    """A row for each series."""

    y: Array  # It may be masked, or complex.
    starts: Array
    sigma: Array | None


class Outcome(NamedTuple):
    records: Array
    reason: str  # Why the first failure failed, if there is one.


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """It holds only what the user gave, once checked, and so can be sent to other processes."""

    f: Callable[..., Any]
    xdata: Any
    names: tuple[str, ...]
    constraints: Any
    box: tuple[Array, Array]
    absolute_sigma: bool
    jac: Any
    method: str | None
    check_finite: bool | None
    nan_policy: str | None
    vectorized: bool | None
    settings: dict[str, Any]

    def fit_block(self, block: SeriesBlock, advance: Callable[[int], Any] = int) -> Outcome:
        """Fit together what can be, and the rest singly. `advance` is told of each that is done."""
        if self.nan_policy == "raise" and np.ma.filled(np.isnan(block.y), False).any():
            raise ValueError("`ydata` contains NaN; pass `nan_policy='omit'` to drop those points.")
        records, reason = failures(len(block.y), len(self.names)), ""
        with np.errstate(all="ignore"):  # A model may overflow for one series, which then fails.
            if domain := self._domain(block.starts):
                self._together(domain, block, records)
            advance(int(np.count_nonzero(records["status"] > 0)))
            for k in (records["status"] <= 0).nonzero()[0].tolist():
                why = self._singly(block, k, records[k])
                reason = reason or why
                advance(1)
            records["stderr"] = np.sqrt(diagonals(records["covariance"]))
        records["success"] = records["status"] > 0
        return Outcome(records, reason)

    def fit_one(self, f: Callable[..., Any], y: Array, start: Array, sigma: Any) -> Estimate:
        data = checked_data(self.xdata, y, sigma, self.check_finite, self.nan_policy)
        shared = self.absolute_sigma, Bounds(*self.box), self.method, self.jac, self.constraints
        return estimate(f, data, start, *shared, self.settings)

    @property
    def single_f(self) -> Callable[..., Any]:
        return ByColumns(self.f) if self.vectorized else self.f

    def _singly(self, block: SeriesBlock, k: int, record: Any) -> str:
        """Fill in the record, and return why the fit failed if it did."""
        sigma = None if block.sigma is None else block.sigma[k]
        try:
            found = self.fit_one(self.single_f, block.y[k], block.starts[k], sigma)
        except Exception as error:
            record["status"] = getattr(error, "solver_status", Status.FAILED)
            return f"{type(error).__name__}: {error}"
        record["params"], record["cost"] = found.result.x, found.result.cost
        record["covariance"] = found.uncertainty.covariance(found.variance)
        record["dof"], record["status"] = found.dof, found.result.status
        return ""

    def _domain(self, starts: Array) -> Domain | None:
        """Return the set for the vectorised loop, or None if that loop cannot take this job."""
        given = {name: value for name, value in self.settings.items() if value is not None}
        is_plain = (
            given.keys() <= _HONOURED
            and self.method in (None, *DEFAULT_METHODS)
            and (callable(self.jac) or self.jac in (None, "2-point"))
            and all(isinstance(given.get(name, ""), str) for name in ("loss", "x_scale"))
            and (self.settings.get("ftol", FTOL) or 0.0) >= TIGHT_FTOL
        )
        if not is_plain:
            return None
        box = bounds_for(self.method, self.constraints, self.box, starts)
        return domain_of(self.constraints, len(self.names), box)

    def _together(self, domain: Domain, block: SeriesBlock, records: Array) -> None:
        """Fill in the records of the fits that the vectorised loop can vouch for."""
        x, setting = model_input(self.xdata), self.settings.get
        shape, dtype = block.y.shape[1:], block.y.dtype
        model, jacobian = BatchModel(self.f, x, shape, dtype, self.vectorized), None
        if callable(self.jac):
            on_trial = False if self.vectorized is False else None
            jacobian = BatchModel(self.jac, x, (*shape, len(self.names)), dtype, on_trial)
        series = self._series(block, x)
        loss = robust_loss(setting("loss", "linear"), setting("f_scale", 1.0))
        objectives = Objectives(model, jacobian, series, loss, domain)
        budget = setting("max_nfev") or setting("maxfev") or np.inf
        while True:  # Start again if `f` or `jac` turns out not to take columns.
            with suppress(NotVectorized):
                descents = Descents(objectives, block.starts)
                descents.run(setting("ftol", FTOL), setting("xtol", XTOL) or 0.0, budget)
                break
        fits, covariance, dof = covariances(descents, self.absolute_sigma)
        records["params"][fits], records["cost"][fits] = descents.x[fits], descents.cost[fits]
        records["covariance"][fits], records["dof"][fits] = covariance, dof
        records["status"][fits] = descents.status[fits]

    def _series(self, block: SeriesBlock, x: Any) -> Series:
        y, omits = np.ma.getdata(block.y), self.nan_policy == "omit"
        is_left_out = np.ma.getmaskarray(block.y) | (omits and np.isnan(y))
        is_table = isinstance(x, np.ndarray) and x.shape[-1:] == y.shape[1:]
        if is_table and (omits or np.ma.is_masked(self.xdata)):
            is_left_out |= np.isnan(x).reshape(-1, y.shape[1]).any(axis=0)
        sigma = block.sigma
        if y.dtype == complex:
            is_left_out = is_left_out.repeat(2, axis=1)
            if sigma is not None:
                sigma = sigma.view(float) if sigma.dtype == complex else sigma.repeat(2, axis=1)
        weights = None if sigma is None else 1 / np.abs(sigma)
        return Series(y.view(float), weights, is_left_out if is_left_out.any() else None)
