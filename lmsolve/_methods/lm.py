"""The default method: Levenberg-Marquardt in a trust region, with the set inside the subproblem."""

from typing import NamedTuple

from lmsolve._methods.move_limits import impose_move_limits
from lmsolve._methods.run import Ending
from lmsolve._methods.secant import Secant
from lmsolve._methods.trials import Trials
from lmsolve._methods.trust_region import TrustRegion
from lmsolve._methods.workspace import Workspace


class Stop(NamedTuple):
    """Why a descent stopped. Without an ending, its steps gave out before a tolerance was met."""

    ending: Ending | None
    gap: float = 0.0  # Of the last subproblem.
    is_stagnant: bool = False  # The steps still succeeded, but gained next to nothing.


def descend(work: Workspace, is_cautious: bool = False) -> Stop:
    """Iterate from the run's present point. A cautious descent takes only short steps."""
    run, modeller, tolerances = work.run, work.modeller, work.tolerances
    trust, trials = TrustRegion(work, is_cautious), Trials(work)
    secant, first = Secant(work), len(run.history)
    while not (ending := run.root_found() or tolerances.zero_cost()):
        if tolerances.is_stagnant(first):
            return Stop(None, is_stagnant=True)
        if work.watchdog.advanced():
            trust.restart()
            continue

        here = run.here
        gauss_newton = modeller.model(here, tolerances.ftol)
        model = secant.augmented(gauss_newton)
        is_gauss_newton = model is gauss_newton
        step = trust.step(model)
        ending = tolerances.met_by(step)
        trial, ending = trials.attempt(model, step, ending, may_correct=is_gauss_newton)
        if not ending and impose_move_limits(work, trial, trust):
            continue
        ratio = trials.accept(trial, is_final=bool(ending) and is_gauss_newton)

        if ending or tolerances.is_futile(step, ratio, trial.is_below_noise):
            if is_gauss_newton:
                if ending and run.best is here:
                    run.best_normal = step.normal
                return Stop(run.root_found() or ending or tolerances.at_resolution(step), step.gap)
            secant.forget()  # Only the Gauss-Newton model may end the descent.
            trust.widen(step)
        elif is_gauss_newton and (ending := tolerances.met_after(model, trial.step, ratio)):
            break
        else:
            trust.update(trial.step, ratio)
            modeller.learn(trial.step, ratio)
            if ratio > 0 and not trial.is_below_noise:
                secant.learn(here, run.here, gauss_newton, trial.step, is_gauss_newton)
    return Stop(ending)
