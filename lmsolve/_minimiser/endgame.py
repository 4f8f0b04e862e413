"""Decide what it means when a descent stops: a solution, a reason to go on, or a failure."""

import math

from lmsolve._errors import BackendError
from lmsolve._minimiser import bundle_method
from lmsolve._minimiser.diagnosis import jacobian_fault
from lmsolve._minimiser.main_loop import Stop, descend
from lmsolve._minimiser.newton_test import newton_decrease
from lmsolve._minimiser.optimality import Proof
from lmsolve._minimiser.run import Ending, Halt
from lmsolve._minimiser.saddles import null_space_points
from lmsolve._minimiser.valleys import converged_in_a_valley
from lmsolve._minimiser.workspace import Workspace
from lmsolve._residuals.objective import Iterate
from lmsolve._status import Status
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._tolerances import ABOVE_NOISE, MOST_EXCESS, NO_GAIN

_NEEDS_NO_NOISE = 1e-12  # A predicted decrease of this share is stationary whatever the noise.
_CLOSING = 0.1  # The share of an unproved gap that another descent by the same method must gain.
_NOISIER = 100  # Differences whose noise is within this factor of the assumed one keep their steps.


def local_minimum(work: Workspace, is_cautious: bool = False) -> Ending:
    """Descend, and descend again for as long as the endgame finds a way on."""
    endgame = _Endgame(
        work, work.run.here if work.models.has_model else work.run.start, is_cautious
    )
    try:
        while not (ending := endgame.judge(descend(work, is_cautious))):
            pass
    except Halt as halt:
        if halt.ending.status != Status.BUDGET or not (ending := converged_in_a_valley(work)):
            raise
    return ending


class _Endgame:
    """The remedies. Each is tried once, or again only after the cost has fallen."""

    def __init__(self, work: Workspace, start: Iterate, is_cautious: bool) -> None:
        self._is_cautious = is_cautious
        self._work, self._run, self._models = work, work.run, work.models
        self._start = start
        self._is_refined = False
        self._finest: Proof | None = None
        self._cost_at_rescale = self._cost_at_bundle = self._cost_when_unproved = math.inf

    def judge(self, stop: Stop) -> Ending | None:
        """Return how the search ends, or None if it should descend again."""
        run, ending = self._run, stop.ending
        if ending and (stop.proof is None or run.here.cost == 0):  # The residuals have vanished.
            return ending
        # A fresh scale would send a variable with no effect as far away as it went before.
        if ending and self._is_cautious and self._models.is_stale() and self._escaped():
            return None
        if run.objective.sparsity and run.objective.sparsity.verify_and_extend():
            run.relinearise()
            return None
        if self._rescaled():
            return None
        if stop.proof and not stop.proof.is_solved:
            ending = self._when_unproved(stop.proof)
        elif not ending:
            ending = self._when_steps_give_out(stop)
        if not ending:
            return None
        run.has_answer |= ending.status > 0 and run.limits.fatol is None
        if self._escaped():
            return None
        return run.root_found() or ending

    def _rescaled(self) -> bool:
        if not (self._models.is_stale() and self._gained_since(self._cost_at_rescale)):
            return False
        self._cost_at_rescale = self._run.here.cost
        self._models.refresh()
        return True

    def _when_unproved(self, proof: Proof) -> Ending | None:
        """Solve again while that closes the gap, then by each other method, then while it gains."""
        cost, last = self._run.here.cost, self._cost_when_unproved
        gain, self._cost_when_unproved = (last - cost) / self._models.reference_cost, cost
        # A later method may prove less, but an earlier proof stands while the point does.
        if proof.is_at_rounding or gain > MOST_EXCESS:
            self._finest = proof if proof.is_at_rounding else None
        if gain > _CLOSING * proof.excess or self._work.stepper.reject() or gain > MOST_EXCESS:
            return None
        if self._finest:
            return _proved(self._finest)
        return Ending(
            Status.STALLED,
            f"Stalled: no step lowers the cost, but x could not be shown to be a minimum. Up to "
            f"{proof.excess:.2g} of the cost may be left. Rescale the variables so that their "
            "effects are alike, or add a small penalty if the data leave some of them free.",
        )

    def _when_steps_give_out(self, stop: Stop) -> Ending | None:
        work, run, models = self._work, self._run, self._models
        if stop.proof and stop.proof.is_minimum and run.objective.differences is None:
            return _proved(stop.proof)
        models.refresh()
        model = models.model(run.here, work.stopping.ftol)
        reference_cost, step = models.reference_cost, work.stepper.solve(model, 1.0)
        if run.best is run.here:
            run.best_normal = step.normal
        share = step.max_decrease / reference_cost if reference_cost else 0.0
        if self._refined(share):
            return None
        noise = work.noise.in_cost(run.here)
        is_stationary = share <= max(NO_GAIN, work.stopping.ftol) or (
            step.max_decrease <= ABOVE_NOISE * noise + 2 * step.resolution
        )
        keeps_damping = not models.has_few_variables and run.objective.differences is None
        if stop.proof and keeps_damping and self._gained_undamped(model):
            return None
        # A slow descent does not show that there is no way down.
        if stop.proof and is_stationary and work.optimality.proof(model, step).is_solved:
            message = f"no step lowers the cost, and the gradient promises only {share:.2g} of it"
            return Ending(Status.FTOL, f"Converged: {message}.")
        if stop.proof or models.seems_linear:
            proof = stop.proof
            if not (proof and proof.is_minimum):
                proof = work.optimality.proof(model, work.stepper.solve(model, 0.0))
            if proof.is_minimum or proof.is_at_rounding:
                return _proved(proof)
        # A large bundle is too dear for a restart that is still behind the best point.
        is_worth_it = models.has_few_variables or run.best is run.here or not stop.is_stagnant
        may_be_on_kink = len(run.here.x) <= bundle_method.MOST_VARIABLES and is_worth_it
        if (stop.proof or may_be_on_kink) and (fault := jacobian_fault(run)):
            return None if stop.is_stagnant else Ending(Status.STALLED, fault)
        if (
            stop.proof
            and (offer := newton_decrease(run, models.sizes)) <= MOST_EXCESS * reference_cost
        ):
            return _proved(Proof(True, True, offer / reference_cost))
        if may_be_on_kink and self._gained_since(self._cost_at_bundle):
            self._cost_at_bundle = run.here.cost
            if (
                bundle_method.Bundle(run, model, reference_cost, noise).descend()
                and not stop.is_stagnant
            ):
                message = "the gradients around x balance, as at a minimum on a kink"
                return Ending(Status.FTOL, f"Converged: {message}.")
            if self._gained_since(self._cost_at_bundle):
                return None
        if stop.is_stagnant:
            return None
        check = (
            "Look for noise or kinks in `fun`"
            if run.objective.differences
            else "Check `jac` against differences"
        )
        return Ending(
            Status.STALLED,
            f"Stalled: no step lowers the cost, yet the gradient promises {share:.2g} of it, above "
            f"{NO_GAIN:.0e}. {check}, and declare as constraints the limits beyond which `fun` "
            "is undefined or jumps.",
        )

    def _gained_undamped(self, model: Subproblem) -> bool:
        """Even the lightest damping hides the flattest directions, so try a step without any."""
        run, step = self._run, self._work.stepper.solve(model, 0.0)
        if run.is_spent or not step.decrease > (least := MOST_EXCESS * model.cost):
            return False
        point = run.evaluate(step.x)
        return point.cost < run.here.cost - least and bool(run.advance(point))

    def _refined(self, share: float) -> bool:
        """Measure the noise if it may be the cause; return whether the Jacobian was taken anew."""
        work, run = self._work, self._run
        differences = run.objective.differences
        if share > _NEEDS_NO_NOISE:
            precision = work.noise.measure(self._models.sizes, self._models.norms)
            if differences is not None and precision > _NOISIER * differences.precision:
                differences.coarsen(precision)
                self._models.start_over(run.here.x)  # The scale so far is that of the noise.
                self._is_refined = False
        if differences is None or self._is_refined:
            return False
        differences.scheme, self._is_refined = "3-point", True
        run.relinearise()
        return True

    def _escaped(self) -> bool:
        """Go on from a lower point: one that was seen, or one off a saddle or a plateau."""
        run, region = self._run, self._run.region
        lowest, to_beat = run.lowest, 0.0
        if lowest.cost < run.best.cost * (1 - NO_GAIN) and lowest.cost < self._to_beat():
            run.lowest = lowest._replace(cost=math.inf)  # It gets one chance.
            if run.advance(lowest):
                self._models.start_over(lowest.x)
                return True
        has_descended, is_held = self._gained_since(self._start.cost), run.best_normal is not None
        is_start = region.may_be_saddle(run.here.x, has_descended, is_held)
        moved_in = region.projected if region.has_cheap_projection else region.rough_projection
        for x in null_space_points(self._work, self._start.x if is_start else None):
            to_beat = to_beat or self._to_beat()
            if run.is_spent or to_beat <= 0:
                break
            try:
                x = moved_in(x)
            except BackendError:  # A probe that cannot be projected is no reason to fail.
                break
            point = run.evaluate(x)
            if point.cost < to_beat and run.advance(point):
                self._models.start_over(point.x)
                return True
        return False

    def _to_beat(self) -> float:
        here = self._run.here
        noise = self._work.noise.in_cost(here)
        return here.cost - NO_GAIN * self._models.reference_cost - ABOVE_NOISE * noise

    def _gained_since(self, cost: float) -> bool:
        return cost - self._run.here.cost > NO_GAIN * self._models.reference_cost


def _proved(proof: Proof) -> Ending:
    message = f"the steps gain no more, and at most {proof.excess:.2g} of the cost is left"
    return Ending(Status.FTOL, f"Converged: {message}.")
