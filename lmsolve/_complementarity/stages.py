"""The order in which the reformulations are tried."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.optimize import OptimizeResult

from lmsolve._complementarity.central_path import follow_central_path
from lmsolve._complementarity.complementarity_scaling import balanced_weights
from lmsolve._complementarity.fischer_burmeister import FischerBurmeister
from lmsolve._complementarity.natural_residual import NaturalObjective
from lmsolve._complementarity.normal_map import guess_active_bounds
from lmsolve._linalg.algebra import choose_algebra
from lmsolve._minimiser.diagnosis import with_jacobian_checked
from lmsolve._minimiser.run import Ending, Halt, Run
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._status import Status


def solve_in_stages(run: Run, objective: NaturalObjective, settings: dict[str, Any]) -> Ending:
    """Try the methods from the quickest to the safest, until one halts the run."""
    start, algebra = run.here, choose_algebra(run.here.jacobian)
    stages: dict[str, Callable[[], Ending | None]] = {
        "normal map": partial(guess_active_bounds, run, algebra),
        "central path": partial(follow_central_path, run, algebra),
        "Fischer-Burmeister": partial(_descend, run, objective, settings),
    }
    verdict = None
    try:
        objective.halt_if_solved(run)
        for is_retry in False, True:
            for count, stage in enumerate(stages.values(), 1):
                if not is_retry:
                    run.step_route = ", ".join(list(stages)[:count])
                # The best point of a method that lost its way is a worse start than the user's.
                run.here = run.best if is_retry else start
                objective.remember(run.here)
                verdict = stage()
                if objective.is_rounding(run.best):
                    return Ending(Status.NO_ROOT, "Only rounding in F remains; raise `fatol`.")
    except Halt as halt:
        return with_jacobian_checked(run, halt.ending)
    return with_jacobian_checked(run, _failure(verdict))


def _descend(run: Run, objective: NaturalObjective, settings: dict[str, Any]) -> Ending:
    def follow(intermediate_result: OptimizeResult) -> None:
        step = intermediate_result
        run.advance(objective.evaluate(step.x), None, step.damping, step.inner_iterations)

    equations = FischerBurmeister(run, objective, balanced_weights(run.here, run.region.polyhedron))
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
    if result.status in (Status.BUDGET, Status.CALLBACK):
        raise Halt(result.status, result.message)
    objective.halt_if_solved(run)
    return Ending(result.status, result.message)


def _failure(verdict: Ending | None) -> Ending:
    if verdict is not None and verdict.status == Status.FAILED:
        return verdict
    if verdict is not None and verdict.status == Status.STALLED:
        return Ending(
            Status.STALLED,
            "Stalled: no step lowers the residual. Check `jac` against differences, and that F "
            "is continuous in the box.",
        )
    return Ending(
        Status.NO_ROOT,
        "No solution was found, and restarts did no better. The problem may have none; check the "
        "sign of F, or try another `x0`.",
    )
