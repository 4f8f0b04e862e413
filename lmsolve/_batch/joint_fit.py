"""Shared parameters, by variable projection: the solver sees only them, and a pass is one call.

The residuals that it gets are few, but have the joint fit's cost, gradient and Hessian.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._batch.blocks import each_block
from lmsolve._batch.dask_fits import each_chunk, is_lazy
from lmsolve._batch.job import Job, SeriesBlock
from lmsolve._batch.joint_model import JointJob, totals_type
from lmsolve._errors import InfeasibleError, StartError
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense
from lmsolve._minimiser.stopping_tests import FTOL
from lmsolve._sets.names import positions_of
from lmsolve._sets.nonlinear import Nonlinear
from lmsolve._sets.normalise import split_sets
from lmsolve._solve.compile_constraints import compile_constraints
from lmsolve._solve.feasible_start import feasible_start
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._types import TINY, Array, sizes_or_one
from lmsolve._uncertainty.active_face import linked_blocks
from lmsolve._uncertainty.covariance import LEAST_MISFIT, NOTICED, uncertainty
from lmsolve._uncertainty.refined_jacobian import Slopes

_SLOPE_ERROR = 2e-7  # Of a shared parameter's column, before the own ones cancel part of it.
_LOST = 1e-15  # An eigenvalue that is the rounding of that cancellation.
_MOST_RESTARTS = 5
_SAMPLE, _SAMPLED_SHARE = 500, 0.1  # So many series find a start for a stack in memory.


class _MoreSeries(Exception):
    """More series can be fitted at these parameters, so the costs so far do not compare."""


def shared_positions(shared: Any, names: tuple[str, ...]) -> Array:
    shared = [shared] if isinstance(shared, str) else () if shared is None else shared
    if not np.iterable(shared):
        raise TypeError(f"`shared` must be a list of the parameters' names, not {shared!r}.")
    return np.unique(positions_of(list(shared), names, "`shared`"))


def joint_fit(
    job: Job, shared: Array, stack: SeriesBlock, n_jobs: int | None
) -> tuple[JointJob, SeriesBlock]:
    """Return the job that fits each series at the shared values, and the stack with its starts."""
    start, box = _start_and_box(job, shared, stack)
    lb, ub = np.array(job.box)
    lb[shared], ub[shared] = box[0][shared], box[1][shared]  # Those that all the series allow.
    job = replace(job, box=(lb, ub))
    unsolved = JointJob(job, shared, start[shared], _own_sets(job, start, shared) or None)
    shape = stack.y.shape[:-1]
    if not is_lazy(stack.y) and _SAMPLED_SHARE * (count := math.prod(shape)) > _SAMPLE:
        index = np.unravel_index(np.random.default_rng(0).choice(count, _SAMPLE, False), shape)
        sample = stack.mapped(lambda each: _rows(each, shape, index) if each.ndim > 1 else each)
        trial = _SharedSearch(unsolved, sample, box, None).run(start)
        start[shared] = trial.values if trial.status > 0 else start[shared]
    search = _SharedSearch(unsolved, stack, box, n_jobs)
    return search.run(start), search.stack


def _rows(array: Array, shape: tuple[int, ...], index: tuple[Array, ...]) -> Array:
    axes = (0,) * (len(shape) + 1 - array.ndim) + array.shape[:-1]
    return array[tuple(i % k for i, k in zip(index, axes, strict=True) if k)]


def _typical(starts: Any) -> Array:
    """Return the median of a sample, which no wild start can move."""
    rows = starts.reshape(-1, starts.shape[-1])
    sample = np.ma.masked_invalid(np.asarray(rows[:: max(len(rows) // _SAMPLE, 1)], dtype=float))
    return np.ma.median(sample, axis=0).filled(1.0)


def _start_and_box(
    job: Job, shared: Array, stack: SeriesBlock
) -> tuple[Array, tuple[Array, Array]]:
    """Return a point of the set, and bounds that fix the series' own parameters there."""

    def over_series(reduction: Callable[..., Any], array: Any) -> Array:
        return np.array(reduction(array, axis=tuple(range(array.ndim - 1))), dtype=float)

    lb, ub = np.array(job.box)
    if stack.lb is not None:
        lb[shared] = over_series(np.nanmax, stack.lb)[shared]
        ub[shared] = over_series(np.nanmin, stack.ub)[shared]
        for j in shared[lb[shared] > ub[shared]]:
            raise InfeasibleError(
                f"The series' `bounds` on the shared parameter {job.names[j]!r} have no value in "
                f"common: one starts at {lb[j]:g}, and another ends at {ub[j]:g}."
            )
    start = _typical(stack.starts)
    with np.errstate(all="ignore"):
        region = compile_constraints(job.constraints, start, (lb, ub))
        start = feasible_start(region, start)[0].copy()
        _require_apart(region, start, shared, job.names)
    is_own = ~np.isin(np.arange(len(start)), shared)
    return start, (np.where(is_own, start, lb), np.where(is_own, start, ub))


def _blocks(region: Region, x: Array) -> Iterator[Array]:
    """Yield each group of variables that the set ties together, or limits alone."""
    tangents = [region]
    if not region.is_convex:  # A slope may vanish at one point by chance.
        nearby = x + 0.1 * sizes_or_one(x) * np.random.default_rng(0).uniform(-1, 1, len(x))
        tangents = [region.tangent(x), region.tangent(region.rough_projection(nearby))]
    for tangent in tangents:
        p, rows = tangent.polyhedron, as_dense(tangent.polyhedron.rows)
        is_limited = rows.any(axis=0) | (p.lb > -np.inf) | (p.ub < np.inf)
        for block, is_curved in linked_blocks(tangent, rows):
            if is_curved or is_limited[block].any():
                yield block


def _require_apart(region: Region, x: Array, shared: Array, names: Sequence[str]) -> None:
    for block in _blocks(region, x):
        if (is_shared := np.isin(block, shared)).any() and not is_shared.all():
            raise ValueError(
                f"`constraints` tie the shared parameter {names[block[is_shared][0]]!r} to "
                f"{names[block[~is_shared][0]]!r}, which each series has for itself. Share "
                "both, or write the model in parameters that the set keeps apart."
            )


def _own_sets(job: Job, x: Array, shared: Array) -> list[Any]:
    """A set on the shared parameters alone would have no room once they are fixed on its edge."""

    def is_shared(declared: Any) -> bool:
        # A smooth function may be undefined beyond the bounds.
        box = job.box if isinstance(declared, Nonlinear) else None
        blocks = list(_blocks(compile_constraints(declared, x, box), x))
        # One that is flat here may depend on any parameter.
        return bool(blocks) and all(np.isin(each, shared).all() for each in blocks)

    convex, smooth = split_sets(job.constraints)
    with np.errstate(all="ignore"):
        return [declared for declared in (*convex, *smooth) if not is_shared(declared)]


class _SharedSearch:
    def __init__(
        self,
        unsolved: JointJob,
        stack: SeriesBlock,
        box: tuple[Array, Array],
        n_jobs: int | None,
    ) -> None:
        self._unsolved, self._box, self._n_jobs = unsolved, box, n_jobs
        self._job, self._shared = unsolved.job, unsolved.shared
        self.stack = self._cold = stack  # In memory, its starts follow the best fits so far.
        self._passes: dict[bytes, Array] = {}
        self._series, self._least = -1.0, math.inf
        self._thinned: tuple[float, Array] | None = None  # The refused point that lost fewest.

    def run(self, start: Array) -> JointJob:
        job, shared = self._job, self._shared
        region = compile_constraints(job.constraints, start, self._box)
        # Without the fixed variables, a problem in a box can take the small loop.
        self._moving = shared if region.is_box else np.arange(len(start))
        self._x = start.copy()
        try:
            result = self._minimum(region, start[self._moving])
        except StartError:
            return replace(self._unsolved, message=self._reason(start[shared]))
        self._x[self._moving] = result.x
        joint = replace(
            self._unsolved, values=self._x[shared], status=result.status, message=result.message
        )
        return self._assessed(joint, region, sizes_or_one(start)) if result.success else joint

    def _reason(self, values: Array) -> str:
        """Return why the first series has no fit at these shared values."""
        first = self.stack.mapped(lambda each: each[(slice(1),) * (each.ndim - 1)])
        first = first.mapped(lambda each: each.compute() if is_lazy(each) else each)
        joint = replace(self._unsolved, values=values)
        reason = next(iter(each_block(joint.reduce, first, 1))).outcome.reason
        return f"no fit at the shared parameters' start. {reason}".strip()

    def _minimum(self, region: Region, x: Array) -> OptimizeResult:
        job, p = self._job, region.polyhedron
        bounds, constraints = (
            ((p.lb[self._moving], p.ub[self._moving]), None)
            if region.is_box
            else (self._box, job.constraints)
        )
        ftol = min(job.settings.get("ftol") or FTOL, FTOL)
        for restarts in range(_MOST_RESTARTS, -1, -1):
            self._series, self._least, self._thinned = -1.0, math.inf, None
            self._may_restart = restarts > 0
            try:
                result = solve_constrained(
                    self._residuals,
                    x,
                    True,
                    bounds,
                    job.method or "lm",
                    ftol,
                    constraints=constraints,
                )
            except _MoreSeries as more:
                x = more.args[0]
                continue
            if result.success or self._thinned is None:
                break
            x = self._thinned[1]  # A series that cannot follow the others is left out.
        return result

    def _totals(self, values: Array) -> Array:
        if (key := values.tobytes()) in self._passes:
            return self._passes[key]
        joint, stack, dtype = (
            replace(self._unsolved, values=values),
            self.stack,
            totals_type(len(values)),
        )
        if is_lazy(stack.y):
            ones = dict.fromkeys(range(stack.y.ndim - 1), 1)
            parts = each_chunk(partial(_chunk_totals, joint), stack, dtype, adjust_chunks=ones)
            totals = _summed(parts.compute(), dtype)
        else:
            found = list(each_block(partial(_totals_and_fits, joint), stack, self._n_jobs))
            totals = _summed([each for each, _ in found], dtype)
            if found and totals["series"] >= self._series and totals["cost"] < self._least:
                cold = self._cold.starts
                fits = np.concatenate([each for _, each in found]).reshape(*stack.y.shape[:-1], -1)
                self.stack = stack._replace(
                    starts=np.where(np.isnan(fits), cold, fits), sizes=np.abs(cold)
                )
                self._least = float(totals["cost"])
        self._passes[key] = totals
        return totals

    def _residuals(self, x: Array) -> tuple[Array, Array]:
        self._x[self._moving] = x
        totals, count = self._totals(self._x[self._shared]), len(self._shared)
        series = float(totals["series"])
        if 0 <= self._series < series and self._may_restart:
            raise _MoreSeries(x)
        self._series = series if self._series < 0 else self._series
        # The solver takes so many more residuals than variables for a fit, and not for equations.
        f, jacobian = np.zeros(2 * len(x) + 1), np.zeros((2 * len(x) + 1, len(self._x)))
        if series != self._series or not series:
            if series and (self._thinned is None or series > self._thinned[0]):
                self._thinned = series, x
            return f + np.nan, jacobian[:, self._moving]
        root, along = _square_root(totals)
        # A robust or Poisson model may offer more than the whole cost, and is then made stiffer.
        stiffer = math.sqrt(max(along @ along / max(2 * totals["cost"], TINY), 1.0))
        f[:count], jacobian[:count, self._shared] = along / stiffer, root * stiffer
        f[count] = math.sqrt(max(2 * totals["cost"] - f @ f, 0.0))
        return f, jacobian[:, self._moving]

    def _assessed(self, joint: JointJob, region: Region, sizes: Array) -> JointJob:
        x, shared, totals = self._x, self._shared, self._totals(joint.values)
        jacobian, gradient, norms = (
            np.zeros((len(shared), len(x))),
            np.zeros(len(x)),
            np.zeros(len(x)),
        )
        jacobian[:, shared], gradient[shared] = _square_root(totals)[0], totals["gradient"]
        norms[shared], sizes = np.sqrt(totals["squares"]), np.maximum(sizes, np.abs(x))
        terms = float(np.linalg.norm(norms * x))
        misfit = max(math.sqrt(2 * totals["cost"]), LEAST_MISFIT * terms)
        with np.errstate(all="ignore"):
            noticed = max(misfit, NOTICED * terms) / math.sqrt(totals["points"])
            slopes = Slopes(jacobian, _SLOPE_ERROR * norms, NOTICED * sizes)
            found = uncertainty(
                region, x, slopes, gradient, misfit, np.fmin(noticed / norms, sizes)
            )
        dof = int(totals["dof"]) - found.factor.shape[1]
        if dof > 0 and self._job.loss is not None and totals["curvature"] > 0:
            # Huber's estimate, with one noise for all the series.
            spread = totals["influence"] * totals["positive_curvature"] / totals["curvature"] ** 2
            variance = spread * totals["points"] / dof
        elif self._job.absolute_sigma or self._job.is_counts:
            variance = 1.0
        else:
            variance = misfit**2 / dof if dof > 0 else math.inf
        found = found._replace(factor=found.factor[shared], unseen=found.unseen[shared])
        return replace(joint, uncertainty=found, variance=float(variance), dof=dof)


def _square_root(totals: Array) -> tuple[Array, Array]:
    """Return a matrix and residuals with the totals' Hessian and gradient, smooth in both."""
    norms = sizes_or_one(np.sqrt(totals["squares"]))
    values, vectors = np.linalg.eigh(totals["hessian"] / norms / norms[:, None])
    roots, vectors = np.sqrt(values[values > _LOST]), vectors[:, values > _LOST]
    return (vectors * roots) @ vectors.T * norms, (vectors / roots) @ (
        totals["gradient"] / norms @ vectors
    )


def _totals_and_fits(joint: JointJob, block: SeriesBlock) -> tuple[Array, Array]:
    """The fits are NaN where they would make a poor start."""
    (records, _), *_, totals = joint.reduce(block)
    is_sound = (records["status"] > 0) & ~np.isinf(records["stderr"]).any(axis=1)
    return totals, np.where(is_sound[:, None], records["params"], np.nan)


def _chunk_totals(joint: JointJob, *arrays: Any) -> Array:
    stack = SeriesBlock(*arrays)
    parts = [each.totals for each in each_block(joint.reduce, stack, 1)]
    return _summed(parts, totals_type(len(joint.shared))).reshape((1,) * (stack.y.ndim - 1))


def _summed(parts: Any, dtype: np.dtype) -> Array:
    numbers = np.array(parts, dtype).reshape(-1).view(float).reshape(-1, dtype.itemsize // 8)
    return numbers.sum(axis=0).view(dtype).reshape(())
