"""The test of success. Tolerances and estimates say when to ask; only this says yes.

A step speaks for its point only if the set and the Jacobian prove that no other step does much
better. Whatever method made it can offer multipliers toward that proof, and nothing more.
"""

from typing import NamedTuple

from lmsolve._methods.noise import Noise
from lmsolve._methods.run import Run
from lmsolve._programs.certificate import Certifier, finest_proof, tolerance
from lmsolve._programs.program import Dual, Program, Step, step_to
from lmsolve._types import inner

_ABOVE_NOISE = 10


class Proof(NamedTuple):
    is_solved: bool  # No other step of the subproblem does much better.
    is_minimum: bool  # Nor does this one gain much, though it was not damped.
    excess: float  # A bound on what the subproblem offers, as a share of the cost.
    is_at_rounding: bool = False  # Whether no proof could show much less.


class Optimality:
    def __init__(self, run: Run, noise: Noise) -> None:
        self._run, self._noise, self._certifier = run, noise, Certifier(run.region)

    def proof(self, model: Program, step: Step) -> Proof:
        allowed = tolerance(model, step) + _ABOVE_NOISE * self._noise.measured_in_cost
        enough = allowed + abs(step.decrease)
        gap = self._certifier.proved(model, step, enough)[0]
        offer = max(gap + step.decrease, 0.0)
        is_minimum = not step.damping and offer <= allowed
        share = offer / model.cost if offer else 0.0
        is_at_rounding = not step.damping and offer <= finest_proof(model, step.x)
        return Proof(gap <= enough, is_minimum, share, is_at_rounding)

    def proof_after(self, last: Program, step: Step, model: Program) -> Proof:
        """Judge the point that a step has reached, by that step's multipliers and the new model."""
        dual = step.dual
        if dual is not None:
            ratio = model.system.scale / last.system.scale
            level = dual.level - inner(dual.normal, step.p)
            dual = Dual((dual.p - step.p) * ratio, dual.normal / ratio, level)
        return self.proof(model, step_to(model.x, model, 0.0)._replace(dual=dual))
