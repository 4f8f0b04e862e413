"""The order in which the reformulations are tried."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._complementarity.fischer_burmeister import FischerBurmeister
from lmsolve._complementarity.normal_map import newton_steps
from lmsolve._complementarity.objective import NaturalObjective
from lmsolve._complementarity.scaling import Weights, balanced_weights
from lmsolve._linalg.matrices import row_sizes
from lmsolve._methods.run import Ending, Halt, Run
from lmsolve._solve.api import solve_constrained
from lmsolve._status import Status

_ROUNDS = 2


def solve_in_stages(run: Run, objective: NaturalObjective, settings: dict[str, Any]) -> Ending:
    """Try the quick method, then the safe one, and then both again with fresh weights."""
    start = run.here
    try:
        objective.halt_if_solved(run)
        for attempt in range(_ROUNDS):
            newton_steps(run)
            # Newton's best point may be a wild one, which is no better a start than the user's.
            run.here = run.best if attempt else start
            status = _descend(run, objective, balanced_weights(run.here.jacobian), settings)
            run.here = run.best
    except Halt as halt:
        return halt.ending
    return _failure(run, objective, status)


def _descend(
    run: Run, objective: NaturalObjective, weights: Weights, settings: dict[str, Any]
) -> Status:
    def follow(intermediate_result: OptimizeResult) -> None:
        step = intermediate_result
        run.advance(objective.evaluate(step.x), None, step.damping, step.inner_iterations)

    objective.remember(run.here)
    equations = FischerBurmeister(run, objective, weights)
    run.step_route += ", then Fischer-Burmeister"
    # With `fatol` at zero it is `run` that knows a solution, and halts the solver.
    result = solve_constrained(
        equations.residuals,
        run.here.x,
        equations.jacobian,
        (objective.lb, objective.ub),
        max_nfev=run.limits.max_nfev,
        callback=follow,
        fatol=0.0,
        **settings,
    )
    if result.status in (Status.BUDGET, Status.CALLBACK, Status.FAILED):
        raise Halt(result.status, result.message)
    objective.halt_if_solved(run)
    return result.status


def _failure(run: Run, objective: NaturalObjective, status: Status) -> Ending:
    best = run.best
    assert run.limits.fatol is not None
    rounding = 10 * objective.function.precision * row_sizes(best.jacobian, best.x)
    if (np.abs(best.gradient) <= np.maximum(rounding, run.limits.fatol)).all():
        return Ending(Status.NO_ROOT, "What remains is only rounding in F; raise `fatol`.")
    if status == Status.STALLED:
        return Ending(
            status,
            "Stalled: no step lowers the residual. Check `jac` against differences, and that F "
            "is continuous in the box.",
        )
    return Ending(
        Status.NO_ROOT,
        "No solution was found, and restarts did no better. The problem may have none; check the "
        "sign of F, or try another `x0`.",
    )
