"""The small loop as the first phase of a run. If it gives up, the main loop goes on from there."""

import math

import numpy as np

from lmsolve._linalg.matrices import column_norms
from lmsolve._minimiser.move_limits import FAR_MOVE
from lmsolve._minimiser.run import Ending, Run
from lmsolve._minimiser.small_loop import MOST_ENTRIES, MOST_PARAMETERS, small_minimum
from lmsolve._minimiser.small_model import Move, NeedsSafeguards, NormalEquations, SmallBox
from lmsolve._minimiser.stopping_tests import GTOL, XTOL
from lmsolve._minimiser.trust_rules import first_radius_and_damping
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._status import Status
from lmsolve._tolerances import TIGHT_FTOL
from lmsolve._types import EPS, Array, norm


def small_solve(run: Run) -> Ending | None:
    """Return the ending, if this is a plain overdetermined problem that the loop finishes."""
    here, limits, objective, p = run.here, run.limits, run.objective, run.region.polyhedron
    m, n = len(here.f), len(here.x)
    # Fewer residuals may be equations, whose small rows need the main loop's care.
    if not (2 * n < m <= MOST_ENTRIES / n and n <= MOST_PARAMETERS and run.region.is_box):
        return None
    is_plain = limits.fatol is None and limits.ftol >= TIGHT_FTOL and objective.loss is None
    is_plain &= (limits.xtol, limits.gtol) == (XTOL, GTOL)  # The loop tests `ftol` alone.
    is_dense = isinstance(here.jacobian, np.ndarray) and objective.function.precision == EPS
    if not (is_plain and is_dense and (box := SmallBox(p.lb, p.ub)).has_interior):
        return None
    if objective.function.skips_small_loop:  # A fit enters by `small_fit`, or starts afresh here.
        return None
    if _is_far(here):
        return None
    route, run.step_route = run.step_route, "small fit, Cholesky"
    try:
        found = small_minimum(_RunProblem(run), here.x, here.f, here.cost, box, limits.ftol)
    except NeedsSafeguards:
        run.step_route = route
        return None
    return Ending(Status.FTOL, found.message(limits.ftol))


def _is_far(here: Iterate) -> bool:
    """Whether the first step would be damped. From such a start the remedies choose the valley."""
    scale = column_norms(here.jacobian)
    lengths = norm(scale * here.x), norm(here.f), norm(here.gradient / scale)
    return first_radius_and_damping(*lengths)[1] > 0


class _RunProblem:
    """It gives up at the first sign of trouble, before a step that a safeguard would change.

    A variable that starts at zero has no size, so any move of it is such a step.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._peak_sizes = run, np.abs(run.here.x)
        self._trial: Point | Iterate = run.here
        self.magnitude = self.variation = 0.0

    def evaluate(self, x: Array) -> tuple[Array, float]:
        run = self._run
        if np.count_nonzero(np.abs(x - run.here.x) > FAR_MOVE * self._peak_sizes) or run.is_spent:
            raise NeedsSafeguards
        self._trial = trial = run.evaluate(x)
        if trial.x is not x or not trial.cost < 2 * run.here.cost:
            raise NeedsSafeguards
        return trial.f, trial.cost

    def linearise(self, x: Array, f: Array, norms: Array | None) -> tuple[Array, Array | None]:
        run, trial = self._run, self._trial
        there = trial if isinstance(trial, Iterate) else run.linearise(trial)
        if there is None or not isinstance(there.jacobian, np.ndarray):
            raise NeedsSafeguards
        self._trial, self._peak_sizes, columns = (
            there,
            np.maximum(self._peak_sizes, np.abs(x)),
            there.jacobian.T,
        )
        # There are no data to tell the scale, so the model's terms stand for them.
        self.magnitude = norm(np.sqrt(np.vecdot(columns, columns)) * x)
        self.variation = min(self.magnitude, math.sqrt(2 * run.start.cost))
        if (differences := run.objective.differences) is None:
            return columns, None
        return columns, math.sqrt(differences.precision) * differences.sizes(x)

    def moved(self, model: NormalEquations, cost: float, move: Move, last_x: Array) -> None:
        run, trial = self._run, self._trial
        normal = None if model.is_held is None else -model.gradient * model.is_held
        point = trial if isinstance(trial, Iterate) else run.with_present_jacobian(trial)
        if not run.advance(point, normal, move.damping):
            raise NeedsSafeguards
