"""Add to an ending what the user should know: a wrong Jacobian, or variables with no effect."""

import math
from contextlib import suppress

import numpy as np

from lmsolve._linalg.matrices import column_norms, row_sizes
from lmsolve._minimiser.run import Ending, Halt, Run
from lmsolve._residuals.differences import ComplexStep, Differences
from lmsolve._status import Status
from lmsolve._types import Array, inner, sizes_or_one

_MOVE = 1e-4  # Of each variable's size: far above rounding, and still nearly straight.
_LONG, _SHORT = 0.4, 0.1  # The two probes, as shares of the move.
_IN_PROPORTION = 0.1  # Curvature and noise would make the two errors disagree by more.
_WRONG = 1e-3  # The least error worth reporting, as a share of the change.
_NOTICEABLE = 1e-8  # As a share of the residuals.
_MOST_COLUMNS = 30  # Each costs four calls to check.
_MOST_NAMED = 5
_VERDICT = "`jac` is wrong"
# A descent creeps if so many calls gain at least this share of what those before them did.
_WINDOW, _CONVERGING = 60, 0.4


def with_idle_variables_named(run: Run, ending: Ending) -> Ending:
    best, box = run.best, run.region.polyhedron
    effects = column_norms(best.jacobian) * np.maximum(np.abs(best.x), 1.0)
    is_idle = effects <= _NOTICEABLE * math.sqrt(inner(best.f, best.f))
    if not np.count_nonzero(is_idle):
        return ending
    is_idle &= box.lb < box.ub if run.region.is_convex else run.region.movable(best.x)
    if box.has_rows and not _is_given(run):  # Differences cannot see across the equalities.
        is_idle &= abs(box.rows[box.is_equality]).sum(axis=0) == 0
    if not is_idle.any():
        return ending
    note = f" The residuals here do not depend on {named(is_idle)}."
    return ending._replace(message=ending.message + note)


def with_jacobian_checked(run: Run, ending: Ending) -> Ending:
    """Return the ending, and if it is a failure that a wrong `jac` explains, say so."""
    if ending.status not in (Status.BUDGET, Status.STALLED, Status.NO_ROOT):
        return ending
    if ending.message.startswith(_VERDICT):
        return ending
    if ending.status == Status.BUDGET and not _last_step_belies_jacobian(run):
        return ending
    if not (fault := jacobian_fault(run)):
        return ending
    return Ending(ending.status, f"{fault} {ending.message.partition(' Raise it')[0]}")


class JacobianWatch:
    """Checks `jac` when a descent creeps. One that is rough, but gets there, is left alone."""

    def __init__(self, run: Run) -> None:
        self._run, self._costs = run, [run.best.cost]
        self._next_look = run.objective.nfev + _WINDOW if _is_given(run) else math.inf
        self._next_check = 0

    def look(self) -> None:
        run, costs, nfev = self._run, self._costs, self._run.objective.nfev
        if nfev < self._next_look:
            return
        self._next_look = nfev + _WINDOW
        costs.append(run.best.cost)
        if len(costs) < 3 or nfev < self._next_check:
            return
        if costs[-2] - costs[-1] >= _CONVERGING * (costs[-3] - costs[-2]):
            self._next_check = 2 * nfev
            if fault := jacobian_fault(run):
                raise Halt(Status.STALLED, fault)


def jacobian_fault(run: Run) -> str:
    """Return words for how the user's Jacobian is wrong at the best point, if it is."""
    if not _is_given(run):
        return ""
    x, rng = run.best.x, np.random.default_rng(0)
    sizes = sizes_or_one(x)
    # No column may drown the errors of the others.
    norms = column_norms(run.best.jacobian)
    sizes = np.fmin(sizes, (np.median(norms * sizes) or np.inf) / norms)
    weights = rng.uniform(0.5, 1.0, len(x)) * np.where(x < run.region.polyhedron.ub, 1, -1)
    if not (error := slope_error(run, weights * sizes)):
        return ""
    where = ""
    if run.region.is_box and len(x) <= _MOST_COLUMNS:
        is_wrong = np.array([slope_error(run, move) > 0 for move in np.diag(sizes)])
        where = f", in the slopes for {named(is_wrong)}" if is_wrong.any() else ""
    return (
        f"{_VERDICT}: it misses differences of `{run.objective.function.name}` by {error:.2g} of "
        f"their size{where}. Correct it, or leave it out."
    )


def slope_error(run: Run, direction: Array) -> float:
    """Return the relative error of the user's Jacobian along a direction, or 0 if none shows."""
    objective, region, x = run.objective, run.region, run.best.x
    if not _is_given(run):
        return 0.0
    with suppress(Exception):  # A diagnosis must not cost the user the result.
        ends = (region.projected(x + way * direction) for way in (_MOVE, -_MOVE))
        move = max((end - x for end in ends), key=lambda d: abs(d @ direction))
        # At a kink, either side's Jacobian is right, so the test starts a little way off.
        middle = run.probe(region.repair(x + 0.5 * move))
        if (base := objective.linearise(middle)) is None:
            return 0.0
        long, short = (run.probe(region.repair(base.x + t * move)) for t in (_LONG, _SHORT))
        miss, short_miss = (p.f - base.f - base.jacobian @ (p.x - base.x) for p in (long, short))
        error, change = np.linalg.norm(miss), np.linalg.norm(long.f - base.f)
        is_slope = np.linalg.norm(miss - _LONG / _SHORT * short_miss) < _IN_PROPORTION * error
        if is_slope and error > max(_WRONG * change, _NOTICEABLE * np.linalg.norm(base.f)):
            return float(error / (change or error))
    return 0.0


def _is_given(run: Run) -> bool:
    return not isinstance(run.objective.derivative, Differences | ComplexStep)


def _last_step_belies_jacobian(run: Run) -> bool:
    """Calls beyond the budget need a cause: a miss that the step's length does not explain."""
    best = run.best
    other = run.recent[0] if run.recent[1].x is best.x else run.recent[1]
    move, change = other.x - best.x, other.f - best.f
    terms = np.abs(change) + row_sizes(best.jacobian, move)
    miss = np.linalg.norm(change - best.jacobian @ move) / np.linalg.norm(terms)
    return bool(miss > _WRONG + np.abs(move / sizes_or_one(best.x)).max())


def named(mask: Array) -> str:
    """Return words for the variables in a mask, such as "x[0], x[2]"."""
    indices = np.flatnonzero(mask)
    more = f" and {len(indices) - _MOST_NAMED} more" if len(indices) > _MOST_NAMED else ""
    return ", ".join(f"x[{j}]" for j in indices[:_MOST_NAMED]) + more
