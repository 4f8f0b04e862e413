"""The test of success. Tolerances and estimates say when to ask; only this says yes.

A step speaks for its point only if the set and the Jacobian prove that no other step does much
better. Whatever method made it can offer multipliers toward that proof, and nothing more.
"""

from typing import NamedTuple

from lmsolve._minimiser.noise_floor import Noise
from lmsolve._minimiser.run import Run
from lmsolve._subproblems.certificate import Certifier, finest_proof, tolerance
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem, step_to
from lmsolve._tolerances import ABOVE_NOISE
from lmsolve._types import inner

_MOST_UNSEEN, _LEEWAY = 1e-2, 10.0  # A share of the cost, and a factor on the tolerance.


class Proof(NamedTuple):
    is_solved: bool  # No other step of the subproblem does much better.
    is_minimum: bool  # Nor does this one gain much, though it was not damped.
    excess: float  # A bound on what the subproblem offers, as a share of the cost.
    is_at_rounding: bool = False  # Whether no proof could show much less.


class OptimalityProver:
    def __init__(self, run: Run, noise: Noise) -> None:
        self._run, self._noise, self._certifier = run, noise, Certifier(run.region)

    def proof(self, model: Subproblem, step: Step) -> Proof:
        if step.decrease < -model.cost:  # So wild a step would widen its own tolerance.
            step = step_to(model.x, model, step.damping)._replace(dual=step.dual)
        allowed = tolerance(model, step) + ABOVE_NOISE * self._noise.measured_in_cost
        enough = allowed + abs(step.decrease)
        gap, dual = self._certifier.proved(model, step, enough)
        offer = max(gap + step.decrease, 0.0)
        is_minimum = not step.damping and offer <= allowed
        share = offer / model.cost if offer else 0.0
        is_at_rounding = False
        if not (step.damping or is_minimum) and offer <= finest_proof(model, step.x):
            # Rounding excuses only the error of the gradient, and not a step that stops short.
            away = model.system.jvp(dual.p - step.p)
            shortfall = step.decrease + dual.slack(step.p) + 0.5 * inner(away, away)
            is_at_rounding = share <= _MOST_UNSEEN and shortfall <= _LEEWAY * allowed
        return Proof(gap <= enough, is_minimum, share, is_at_rounding)

    def proof_after(self, last: Subproblem, step: Step, model: Subproblem) -> Proof:
        """Judge the point that a step has reached, by that step's multipliers and the new model."""
        dual = step.dual
        if dual is not None:
            ratio = model.system.scale / last.system.scale
            offset = dual.offset - inner(dual.normal, step.p)
            dual = Dual((dual.p - step.p) * ratio, dual.normal / ratio, offset)
        return self.proof(model, step_to(model.x, model, 0.0)._replace(dual=dual))
