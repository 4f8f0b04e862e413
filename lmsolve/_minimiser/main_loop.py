"""The default method: Levenberg-Marquardt, with the set inside the subproblem."""

import math
from typing import NamedTuple

from lmsolve._minimiser.first_step import with_curvature_probed
from lmsolve._minimiser.move_limits import impose_move_limits
from lmsolve._minimiser.newton_steps import NewtonTries
from lmsolve._minimiser.nielsen_damping import Nielsen
from lmsolve._minimiser.optimality import Proof
from lmsolve._minimiser.run import Ending, Halt
from lmsolve._minimiser.secant import Secant
from lmsolve._minimiser.trial_steps import Trial, Trials
from lmsolve._minimiser.trust_region import TrustRegion
from lmsolve._minimiser.workspace import Workspace
from lmsolve._status import Status


class Stop(NamedTuple):
    """Why a descent stopped. Without an ending, its steps gave out before a tolerance was met."""

    ending: Ending | None
    proof: Proof | None = None  # For the last step. Residuals that vanish need none.

    @property
    def is_stagnant(self) -> bool:
        """Whether the steps still succeeded, but gained next to nothing."""
        return self.ending is None and self.proof is None


def descend(work: Workspace, is_cautious: bool = False) -> Stop:
    """Iterate from the run's present point. A cautious descent takes only short steps."""
    run, models, stopping = work.run, work.models, work.stopping
    trust: TrustRegion | Nielsen | None = None
    trials, newton = Trials(work), NewtonTries(work)
    secant, first = Secant(work), len(run.history)
    while not (ending := run.root_found() or stopping.zero_cost()):
        if stopping.is_stagnant(first):
            return Stop(None)
        work.jacobian_watch.look()
        if newton.advanced():
            if ending := run.root_found() or stopping.vanished():
                break
            trust = None
            continue

        here = run.here
        gauss_newton = models.model(here, stopping.ftol)
        if trust is None:
            gauss_newton = with_curvature_probed(work, gauss_newton)
            trust = TrustRegion(work, is_cautious) if models.has_few_variables else Nielsen(work)
        model = secant.augmented(gauss_newton)
        is_gauss_newton = model is gauss_newton
        if math.isnan((step := trust.step(model)).decrease):
            raise Halt(Status.FAILED, "The Jacobian's squares overflow; rescale the problem.")
        ending = stopping.met_by(step)
        trial, ending = trials.attempt(model, step, ending, may_correct=is_gauss_newton)
        if not ending and _goes_too_far(work, trial, trust):
            continue
        ratio = trials.accept(trial, bool(ending) and is_gauss_newton)

        # A tolerance that is met only stops the steps. The proof decides what the stop is worth.
        ending = ending or stopping.met_at_size(step, ratio)
        if not ending and (ending := stopping.lost_in_noise(step, ratio)):
            break
        if ending or stopping.is_futile(step, ratio, trial.is_below_noise):
            if is_gauss_newton:
                if ending and run.best is here:
                    run.best_normal = step.normal
                if root := run.root_found():
                    return Stop(root)
                ending = ending or stopping.at_resolution(model, step)
                return Stop(ending, work.optimality.proof(model, step))
            secant.forget()  # Only the Gauss-Newton model may end the descent.
            trust.widen(step)
            continue
        if ratio > 0 and (ending := stopping.exact_fit(gauss_newton, step)):
            break
        if is_gauss_newton and (ending := stopping.met_after(model, trial.step, ratio)):
            after = models.model(run.here, stopping.ftol)
            if (proof := work.optimality.proof_after(model, trial.step, after)).is_minimum:
                return Stop(ending, proof)
        trust.update(trial.step, ratio)
        models.learn(trial.step, ratio)
        if ratio > 0 and not trial.is_below_noise:
            secant.learn(here, run.here, gauss_newton, trial.step, is_gauss_newton)
    return Stop(ending)


def _goes_too_far(work: Workspace, trial: Trial, trust: TrustRegion | Nielsen) -> bool:
    """If so, the next step will be shorter."""
    if isinstance(trust, TrustRegion):
        return impose_move_limits(work, trial, trust)
    return trust.refuses(trial.step, trial.ratio)
