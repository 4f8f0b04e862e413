"""A large problem's first step is undamped. These make that safe and quick if it is nonlinear."""

import math

import numpy as np

from lmsolve._linalg.matrices import are_equal, column_norms
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Iterate
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._tolerances import LINEAR_MISS
from lmsolve._types import inner, norm

_PROBE = 0.05  # Of the steepest descent step.
_ROUNDINGS = 100
_EARLY_STEPS, _MOST_RETREATS, _RETREAT = 3, 4, 0.1  # The last is a share of a move.
_LOST_EFFECT, _FAR = 1e-2, 0.5  # Shares of a variable's column, and of its size.


def with_curvature_probed(work: Workspace, model: Subproblem) -> Subproblem:
    """Linear and nonlinear problems suit different methods, so one call to tell is well spent."""
    run, here, gradient = work.run, work.run.here, model.gradient
    if work.models.has_few_variables or model.is_nonlinear or not run.region.is_box or run.is_spent:
        return model
    if not (jvp := model.system.jvp(gradient)).any():
        return model
    length = 2 * _PROBE * inner(gradient, gradient) / inner(jvp, jvp)
    x = run.region.polyhedron.clip(here.x - length * gradient / model.system.scale)
    move = 0.5 * (x - here.x)  # It reaches no bound, at which `fun` may be undefined.
    foreseen, there = here.jacobian @ move, run.probe(here.x + move)
    rounding = _ROUNDINGS * run.objective.function.precision * norm(model.system.scale * here.x)
    if norm(there.f - here.f - foreseen) <= LINEAR_MISS * norm(foreseen) + rounding:
        return model
    work.models.seems_linear, model.system.will_recur = False, True
    return model._replace(is_nonlinear=True)


def off_plateaus(work: Workspace, here: Iterate, there: Iterate) -> Iterate | None:
    """Return the end of an early step, less the moves that make their own columns vanish."""
    run = work.run
    is_linear = work.models.seems_linear and are_equal(here.jacobian, there.jacobian)
    if work.models.has_few_variables or len(run.history) >= _EARLY_STEPS or is_linear:
        return there
    least, found = _LOST_EFFECT * column_norms(here.jacobian), there
    for _ in range(_MOST_RETREATS):
        move, far = found.x - here.x, _FAR * np.abs(here.x)
        if not (is_lost := (np.abs(move) > far) & (column_norms(found.jacobian) < least)).any():
            break
        shorter = np.copysign(np.maximum(far, _RETREAT * np.abs(move)), move)
        x = run.region.projected(np.where(is_lost, here.x + shorter, found.x))
        run.lowest = run.lowest._replace(cost=math.inf)  # A plateau is no place to go back to.
        point = run.evaluate(x)
        if point.cost == math.inf or not (nearer := run.linearise(point)):
            return None
        found = nearer
    return found
