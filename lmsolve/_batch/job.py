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
from lmsolve._fitting.fit_data import checked_data, model_input, require_counts
from lmsolve._minimiser.stopping_tests import FTOL, XTOL
from lmsolve._residuals.losses import RobustLoss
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
    x: Array | None = None  # Each series' own, flattened.
    lb: Array | None = None
    ub: Array | None = None
    sizes: Array | None = None  # Of the parameters, if the starts are not the user's.

    def mapped(self, function: Callable[[Any], Any]) -> "SeriesBlock":
        arrays: list[Any] = [None if each is None else function(each) for each in self]
        return SeriesBlock(*arrays)

    def part(self, rows: Any) -> "SeriesBlock":
        return self.mapped(lambda each: each[rows])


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
    # The fields from here on have defaults, since stored Dask graphs may lack them.
    is_counts: bool = False
    x_shape: tuple[int, ...] | None = None  # Of one series' own `xdata`.

    def fit_block(self, block: SeriesBlock, advance: Callable[[int], Any] = int) -> Outcome:
        """Fit together what can be, and the rest singly. `advance` is told of each that is done."""
        self.check(block)
        records, reason = failures(len(block.y), len(self.names)), ""
        with np.errstate(all="ignore"):  # A model may overflow for one series, which then fails.
            if domain := self.domain(block):
                self._together(domain, block, records)
            advance(int(np.count_nonzero(records["status"] >= 0)))
            if np.count_nonzero(records["status"] == Status.BUDGET):
                reason = "no minimum within the budget, in what looks like noise alone."
            for k in (records["status"] < 0).nonzero()[0].tolist():
                why = self._singly(block, k, records[k])
                reason = reason or why
                advance(1)
            records["stderr"] = np.sqrt(diagonals(records["covariance"]))
        records["success"] = records["status"] > 0
        return Outcome(records, reason)

    def check(self, block: SeriesBlock) -> None:
        if self.nan_policy == "raise":
            for name, given in ("ydata", block.y), ("xdata", block.x):
                if given is not None and np.ma.filled(np.isnan(given), False).any():
                    raise ValueError(
                        f"`{name}` contains NaN; pass `nan_policy='omit'` to drop those points."
                    )
        if self.is_counts:
            require_counts(np.ma.filled(block.y, 0.0))

    def fit_one(self, f: Callable[..., Any], one: SeriesBlock) -> Estimate:
        """Fit a block of a single series, whose arrays lack the first axis."""
        data = checked_data(
            self.xdata_of(one), one.y, one.sigma, self.check_finite, self.nan_policy, self.is_counts
        )
        common = (
            self.absolute_sigma,
            Bounds(*self.box_of(one)),
            self.method,
            self.jac,
            self.constraints,
        )
        return estimate(f, data, one.starts, *common, self.settings)

    def xdata_of(self, one: SeriesBlock) -> Any:
        return self.xdata if one.x is None else one.x.reshape(self.x_shape or ())

    def box_of(self, one: SeriesBlock) -> tuple[Array, Array]:
        if one.lb is None or one.ub is None:
            return self.box
        return np.maximum(self.box[0], one.lb), np.minimum(self.box[1], one.ub)

    @property
    def single_f(self) -> Callable[..., Any]:
        return ByColumns(self.f) if self.vectorized else self.f

    def _singly(self, block: SeriesBlock, k: int, record: Any) -> str:
        """Fill in the record, and return why the fit failed if it did."""
        try:
            found = self.fit_one(self.single_f, block.part(k))
        except Exception as error:
            record["status"] = getattr(error, "solver_status", Status.FAILED)
            return f"{type(error).__name__}: {error}"
        record["params"], record["cost"] = found.result.x, found.result.cost
        record["covariance"] = found.uncertainty.covariance(found.variance)
        record["dof"], record["status"] = found.dof, found.result.status
        return ""

    def domain(self, block: SeriesBlock) -> Domain | None:
        """Return the set for the vectorised loop, or None if that loop cannot take this job."""
        given = {name: value for name, value in self.settings.items() if value is not None}
        is_plain = (
            given.keys() <= _HONOURED
            and self.method in (None, *DEFAULT_METHODS)
            and (callable(self.jac) or self.jac in (None, "2-point"))
            and all(isinstance(given.get(name, ""), str) for name in ("loss", "x_scale"))
            and (self.settings.get("ftol", FTOL) or 0.0) >= TIGHT_FTOL
        )
        boxes = None if block.lb is None or block.ub is None else (block.lb, block.ub)
        if not is_plain or (boxes and self.method == "trf"):
            return None
        box = bounds_for(self.method, self.constraints, self.box, block.starts)
        return domain_of(self.constraints, len(self.names), box, boxes)

    def models(self, block: SeriesBlock) -> tuple[BatchModel, BatchModel | None]:
        """Return the model and, if there is one, its Jacobian."""
        x, shape, dtype = model_input(self.xdata), block.y.shape[1:], block.y.dtype
        own = (
            None
            if block.x is None
            else np.ma.filled(block.x, np.nan).reshape(-1, *self.x_shape or ())
        )
        model = BatchModel(self.f, x, shape, dtype, self.vectorized, own)
        if not callable(self.jac):
            return model, None
        on_trial = False if self.vectorized is False else None
        return model, BatchModel(self.jac, x, (*shape, len(self.names)), dtype, on_trial, own)

    @property
    def loss(self) -> RobustLoss | None:
        return robust_loss(self.settings.get("loss", "linear"), self.settings.get("f_scale", 1.0))

    def _together(self, domain: Domain, block: SeriesBlock, records: Array) -> None:
        """Fill in the records of the fits that the vectorised loop can vouch for."""
        objectives = Objectives(*self.models(block), self.series(block), self.loss, domain)
        setting = self.settings.get
        budget = setting("max_nfev") or setting("maxfev") or np.inf
        while True:  # Start again if `f` or `jac` turns out not to take columns.
            with suppress(NotVectorized):
                descents = Descents(objectives, block.starts, block.sizes)
                descents.run(setting("ftol", FTOL), setting("xtol", XTOL) or 0.0, budget)
                break
        fits, covariance, dof = covariances(descents, self.absolute_sigma)
        records["params"][fits], records["cost"][fits] = descents.x[fits], descents.cost[fits]
        records["covariance"][fits], records["dof"][fits] = covariance, dof
        records["status"][fits] = descents.status[fits]

    def series(self, block: SeriesBlock) -> Series:
        x = model_input(self.xdata)
        y, omits = np.ma.getdata(block.y), self.nan_policy == "omit"
        is_left_out = np.ma.getmaskarray(block.y) | (omits and np.isnan(y))
        is_table = isinstance(x, np.ndarray) and x.shape[-1:] == y.shape[1:]
        if is_table and (omits or np.ma.is_masked(self.xdata)):
            is_left_out |= np.isnan(x).reshape(-1, y.shape[1]).any(axis=0)
        if block.x is not None and (self.x_shape or ())[-1:] == y.shape[1:]:
            is_missing = np.ma.getmaskarray(block.x) | (omits and np.isnan(np.ma.getdata(block.x)))
            is_left_out |= is_missing.reshape(len(y), -1, y.shape[1]).any(axis=1)
        sigma = np.sqrt(np.fmax(y, 1.0)) if self.is_counts else block.sigma
        if y.dtype == complex:
            is_left_out = is_left_out.repeat(2, axis=1)
            if sigma is not None:
                sigma = sigma.view(float) if sigma.dtype == complex else sigma.repeat(2, axis=1)
        weights = None if sigma is None else 1 / np.abs(sigma)
        return Series(
            y.view(float), weights, is_left_out if is_left_out.any() else None, self.is_counts
        )
