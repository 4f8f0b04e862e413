"""What a block of series says about the shared parameters, once its own ones are at their best.

The joint Hessian is an arrow. Eliminating each series' own block leaves Schur's complement.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmsolve._batch.batch_domain import Domain
from lmsolve._batch.batch_loop import Descents
from lmsolve._batch.batch_model import BatchModel, NotVectorized
from lmsolve._batch.batch_objective import Objectives
from lmsolve._batch.fits import failures
from lmsolve._batch.job import Job, Outcome, SeriesBlock
from lmsolve._batch.stacks import diagonals, dots, inverses, outers, times
from lmsolve._regions.compile_region import compile_region
from lmsolve._solve.compile_constraints import compile_constraints
from lmsolve._solve.method_options import bounds_for
from lmsolve._status import Status
from lmsolve._tolerances import NO_GAIN
from lmsolve._types import TINY, Array, sizes_or_one
from lmsolve._uncertainty.covariance import Uncertainty, marked
from lmsolve._uncertainty.refined_jacobian import exact_slopes, refined_slopes

_SUMS = ("points", "influence", "curvature", "positive_curvature")
_AGREED = 1e-3  # Of a column's square.
_FIRST_STEP, _LONGEST_STEP = 1e-4, 0.1  # Of a parameter's size, on the ladder.
_OFF_FACE = 1e-12  # Of a covariance's greatest entry: an eigenvalue that is only rounding.
_RIDGE = 1e-12  # Beside columns of length 1, where a series cannot identify its own parameters.


def totals_type(count: int) -> np.dtype:
    """Return the type of the sums over series, for so many shared parameters."""
    vectors = [(name, float, (count,)) for name in ("gradient", "squares")]
    numbers = [(name, float) for name in ("cost", "dof", "series", "points")]
    robust = [(name, float) for name in ("influence", "curvature", "positive_curvature")]
    return np.dtype([("hessian", float, (count, count)), *vectors, *numbers, *robust])


class Reduction(NamedTuple):
    outcome: Outcome  # With the shared parameters fixed.
    fits: Array  # The series that take part, for each of which the next two have a row.
    inverse: Array  # Of the Hessian in the own parameters, on their active face.
    response: Array  # Of all the parameters to the shared ones.
    totals: Array


@dataclass(frozen=True, eq=False)
class JointJob:
    """The fits at one value of the shared parameters."""

    job: Job
    shared: Array  # Their indices.
    values: Array
    own_sets: Any  # The constraints that involve the other parameters.
    # Once those are found: their uncertainty and status, and the joint fit's noise and dof.
    uncertainty: Uncertainty | None = None
    status: int = Status.FAILED
    message: str = ""
    variance: float = 1.0
    dof: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        return self.job.names

    @property
    def inner(self) -> Job:
        lb, ub = np.array(self.job.box)
        lb[self.shared] = ub[self.shared] = self.values
        return replace(self.job, constraints=self.own_sets, box=(lb, ub), absolute_sigma=True)

    def reduce(self, block: SeriesBlock, advance: Callable[[int], Any] = int) -> Reduction:
        starts = block.starts.copy()
        sizes = np.abs(starts) if block.sizes is None else block.sizes
        sizes = np.where(np.isfinite(sizes), sizes, 0.0)
        sizes[:, self.shared] = np.median(sizes[:, self.shared], axis=0)
        starts[:, self.shared] = self.values
        block, inner = block._replace(starts=starts, sizes=sizes), self.inner
        if (inner.box[0] < inner.box[1]).any():
            outcome = inner.fit_block(block, advance)
        else:
            outcome = _as_fixed(inner, block)
        records, totals = outcome.records, np.zeros((), totals_type(len(self.shared)))
        fits = np.isfinite(records["params"]).all(axis=1).nonzero()[0]
        with np.errstate(all="ignore"):
            hessian, gradient, sums = _derivatives(
                self.job, block.part(fits), records["params"][fits], self.shared
            )
            is_finite = np.isfinite(sums[:, 0] + hessian.sum(axis=(1, 2)) + gradient.sum(axis=1))
            records[fits[~is_finite]] = failures(1, len(self.names))
            fits, hessian, gradient, sums = (a[is_finite] for a in (fits, hessian, gradient, sums))
            inverse = _on_faces(hessian, records["covariance"][fits], self.job.loss is None)
        records["cost"][fits] = sums[:, 0]
        response = np.eye(len(self.names))[:, self.shared] - inverse @ hessian[:, :, self.shared]
        totals["hessian"] = (response.mT @ hessian @ response).sum(axis=0)
        totals["gradient"] = np.einsum("kij,ki->j", response, gradient)
        totals["squares"] = diagonals(hessian)[:, self.shared].sum(axis=0)
        # What the own fits' next steps would gain is taken off, so their tolerance adds no noise.
        left = np.minimum(0.5 * dots(gradient, times(inverse, gradient)), NO_GAIN * sums[:, 0])
        totals["cost"], totals["series"] = (sums[:, 0] - left).sum(), len(fits)
        totals["dof"] = records["dof"][fits].sum()
        for name, column in zip(_SUMS, sums.T[1:], strict=True):
            totals[name] = column.sum()
        return Reduction(outcome, fits, inverse, response, totals)

    def fit_block(self, block: SeriesBlock, advance: Callable[[int], Any] = int) -> Outcome:
        if self.uncertainty is None:
            advance(len(block.y))
            records = failures(len(block.y), len(self.names))
            records["status"] = self.status
            return Outcome(records, self.message)
        (records, reason), fits, inverse, response, _ = self.reduce(block, advance)
        factor, unseen, _ = self.uncertainty
        along, own = response @ factor, diagonals(records["covariance"])[fits]
        inverse += along @ along.mT
        lost = response @ unseen
        is_unknown = (own == np.inf) | (dots(lost, lost) > diagonals(inverse))
        is_held = np.isnan(own) & ~is_unknown & ~along.any(axis=2)
        records["covariance"][fits] = marked(inverse, self.variance, is_unknown, is_held)
        records["stderr"], records["dof"][fits] = (
            np.sqrt(diagonals(records["covariance"])),
            self.dof,
        )
        records["success"] = records["status"] > 0
        records["status"][records["success"]] = self.status
        if records["success"].all():
            return Outcome(records, "")
        reason = reason or "no finite cost or slope."
        return Outcome(records, f"{reason} The shared values come from the other series alone.")


def _as_fixed(job: Job, block: SeriesBlock) -> Outcome:
    """Return the fits of series that have no free parameter of their own."""
    job.check(block)
    records = failures(len(block.y), len(job.names))
    with np.errstate(all="ignore"):
        series = job.series(block)
    records["params"], records["status"], records["dof"] = (
        job.box[0],
        Status.FTOL,
        series.y.shape[1],
    )
    records["covariance"] = np.diag(np.full(len(job.names), np.nan))
    if series.is_left_out is not None:
        records["dof"] -= series.is_left_out.sum(axis=1)
    records[records["dof"] == 0] = failures(1, len(job.names))
    return Outcome(records, "")


def _derivatives(job: Job, block: SeriesBlock, x: Array, shared: Array) -> tuple[Array, ...]:
    """Return the Hessians and gradients in all the parameters, and each one's cost and `_SUMS`."""
    count, n = x.shape
    found = np.full((count, n, n), np.nan), np.zeros((count, n)), np.zeros((count, 1 + len(_SUMS)))
    if count and (domain := job.domain(block)):
        found = _linearised(job, block, x, domain)
        if not (callable(job.jac) or _are_fine(job, block, x, found[0], domain, shared)):
            found[0][:] = np.nan
    # Series for which the vectorised probes have no room, or are too short, get their own.
    if len(rows := np.isnan(found[0]).any(axis=(1, 2)).nonzero()[0]):
        for whole, part in zip(found, _linearised(job, block.part(rows), x[rows]), strict=True):
            whole[rows] = part
    return found


def _are_fine(
    job: Job, block: SeriesBlock, x: Array, hessian: Array, domain: Domain, shared: Array
) -> bool:
    """Whether short probes saw the right slopes, by the series that says most of the shared ones.

    They do not if the model rounds its values, or computes in single precision.
    """
    squares = np.nan_to_num(diagonals(hessian)[:, shared])
    rows = np.unique(squares.argmax(axis=0))
    refined = domain.basis.T @ _linearised(job, block.part(rows), x[rows])[0] @ domain.basis
    pair = diagonals(hessian)[rows][:, domain.free], diagonals(refined)
    is_off = np.abs(pair[0] - pair[1]) > _AGREED * np.maximum(*pair).max(axis=0)
    return not is_off[:, np.isin(domain.free, shared)].any()


def _linearised(
    job: Job, block: SeriesBlock, x: Array, domain: Domain | None = None
) -> tuple[Array, Array, Array]:
    """Without a domain, each series is probed alone."""
    count, n = x.shape
    model, jacobian = job.models(block)
    probed = None if domain else partial(_probed, job, block, model)
    domain = domain or Domain(compile_region(None, n))
    objectives = Objectives(model, jacobian or probed, job.series(block), job.loss, domain)
    while True:  # Start again if `f` or `jac` turns out not to take columns.
        with suppress(NotVectorized):
            descents = Descents(objectives, x, block.sizes)
            hessians, gradients = descents.linearised()
            break
    hessian, gradient = np.zeros((count, n, n)), np.zeros((count, n))
    hessian[:, domain.free[:, None], domain.free], gradient[:, domain.free] = hessians, gradients
    sums = np.zeros((count, 1 + len(_SUMS)))
    sums[:, 0], sums[:, 1] = descents.cost, objectives.counts
    if job.loss is not None:
        f = objectives.residuals(np.arange(count), descents.values)
        slope, curvature = job.loss.weights(f)
        left_out = f.shape[1] - objectives.counts  # Each has a curvature of 1.
        sums[:, 2], sums[:, 3] = dots(slope * f, slope * f), curvature.sum(1) - left_out
        sums[:, 4] = np.maximum(curvature, 0.0).sum(axis=1) - left_out
    return hessian, gradient, sums


def _probed(
    job: Job, block: SeriesBlock, model: BatchModel, fits: Array, points: Array, is_checked: bool
) -> Array:
    """Return Jacobians along the hull of a set of any kind, by the ladder of steps of `fit`."""
    jacobians = np.empty((len(fits), block.y.shape[1], points.shape[1]), block.y.dtype)
    region = None

    def at_each(row: int, probes: Iterable[Array]) -> Array:
        probes = np.array(list(probes))
        values = model(np.full(len(probes), row), probes, is_checked=is_checked)
        # A point that is left out may be NaN, and must not spoil the others' choice of step.
        return np.where(np.isnan(values).all(axis=0), 0.0, values).view(float)

    for k, (row, x) in enumerate(zip(fits, points, strict=True)):
        one = block.part(row)
        if not (region and region.is_convex and one.lb is None and job.method != "trf"):
            box = bounds_for(job.method, job.constraints, job.box_of(one), x)
            region = compile_constraints(job.constraints, x, box)
        sizes = sizes_or_one(np.maximum(np.abs(x), 0.0 if one.sizes is None else one.sizes))
        f = at_each(row, [x])[0]
        unknown = exact_slopes(np.zeros((len(f), len(x))), _FIRST_STEP * sizes)
        slopes = refined_slopes(
            partial(at_each, row),
            region,
            x,
            f,
            unknown,
            _LONGEST_STEP * sizes,
            np.ones(len(f)),
            0.0,
        )
        jacobians[k] = np.ascontiguousarray(slopes.jacobian.T).view(block.y.dtype).T
    return jacobians


def _on_faces(hessian: Array, covariance: Array, is_inverse: bool) -> Array:
    """Return the inverse Hessians on the faces that the covariances span.

    They are those covariances themselves, unless these are sandwiches or have infinite entries.
    """
    inverse = np.where(np.isfinite(covariance), covariance, 0.0)
    is_unknown = diagonals(covariance) == np.inf
    odd = (is_unknown.any(axis=1) | (not is_inverse)).nonzero()[0]
    squares, spans = diagonals(hessian)[odd], inverse[odd]
    norms = outers(np.sqrt(np.where(squares > 0, squares, 1.0)))
    spans *= norms
    spans /= np.abs(spans).max(axis=(1, 2), keepdims=True, initial=TINY)
    diagonals(spans)[is_unknown[odd]] = 1.0
    values, vectors = np.linalg.eigh(spans)
    along = (vectors * (values > _OFF_FACE)[:, None]) @ vectors.mT
    along *= outers(diagonals(spans) > 0)
    reduced = (
        along @ (hessian[odd] / norms) @ along + (1 + _RIDGE) * np.eye(hessian.shape[1]) - along
    )
    inverse[odd] = along @ inverses(reduced) @ along / norms
    return inverse
