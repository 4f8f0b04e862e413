"""The tolerances. Each compares like with like, so none depends on units."""

import math

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._minimiser.model_builder import ModelBuilder
from lmsolve._minimiser.noise_floor import Noise
from lmsolve._minimiser.run import Ending, Run
from lmsolve._minimiser.trust_rules import GOOD, POOR
from lmsolve._status import Status
from lmsolve._subproblems.certificate import rounding_floor
from lmsolve._subproblems.subproblem import LIGHT_DAMPING, Step, Subproblem
from lmsolve._subproblems.work_budget import EXACT_VARIABLES
from lmsolve._tolerances import LINEAR_MISS, MOST_EFFECT, TIGHT_FTOL
from lmsolve._types import EPS, Array, norm

FTOL, XTOL, GTOL = 1e-11, 1e-10, 1e-10
_FORESIGHT = 1e3  # `ftol` may be met one step early only from within this factor of it.
_DELIVERED = 0.9  # The least gain ratio of a step from which the rate of convergence is taken.
_LOOSE_FTOL, _LOOSE_DAMPING = 1e-8, 1e-5  # Such an `ftol` may be met by a step with such damping.
_SOLVED = 1e-3  # Of `ftol`. A squared cosine can understate what ill conditioning leaves to gain.
_COARSEST_RESOLUTION = 1e-6  # As a share of the cost.
_STAGNANT_STEPS, _STAGNANT_SHARE = 40, 1e-3  # So many steps must gain this share of the cost.
_FEW_STEPS = 4
_ROUNDINGS = 4  # Of the cost, within which a predicted decrease is lost.
_LAST_BITS = 8 * EPS
_HALF_THE_DIGITS = math.sqrt(EPS)
_VANISHED = 20 * EPS
_ERRATIC = 5  # Times the predicted decrease: a rise that the model has no part in.
_ROUNDING_ONLY = Ending(Status.FTOL, "Converged: the residuals have fallen to rounding error.")


class StoppingTests:
    def __init__(self, run: Run, models: ModelBuilder, noise: Noise) -> None:
        self._run, self._models, self._noise = run, models, noise
        self._first_cost, limits = run.start.cost, run.limits
        self.ftol, self._xtol, self._gtol = limits.ftol, limits.xtol, limits.gtol
        self._seeks_root = limits.fatol is not None
        if self._seeks_root:  # Loose tolerances must not end the search.
            self.ftol, self._xtol, self._gtol = FTOL, 0.0, 0.0
        self._last = (0.0, 0.0)  # The cost before the last step, and its decrease if undamped.
        # The errors of differences make the rate of convergence erratic.
        self._may_foresee = not self._seeks_root and run.objective.differences is None
        self.is_tight = self.ftol < TIGHT_FTOL

    def zero_cost(self) -> Ending | None:
        if self._run.here.cost != 0:
            return None
        return Ending(Status.GTOL, "`gtol` is met: the cost and its gradient are zero.")

    def vanished(self) -> Ending | None:
        """Judge the point by its residuals alone, which may be lost in their own terms."""
        here = self._run.here
        if self._seeks_root or here.cost > _ROUNDINGS**2 * EPS * self._first_cost:
            return None
        terms = row_sizes(here.jacobian, here.x)
        return _ROUNDING_ONLY if norm(here.f) <= _VANISHED * norm(terms) else None

    def met_by(self, step: Step) -> Ending | None:
        """Judge the point by its undamped step. A damped one is short for other reasons."""
        reference_cost, last = self._models.reference_cost, self._last
        self._last = self._run.here.cost, 0.0 if step.damping else step.decrease
        if step.damping:
            return None
        share = step.max_decrease / reference_cost if reference_cost else 0.0
        if share <= self._gtol and (cosine := self._cosine(self._forces(step))) <= self._gtol:
            message = f"the scaled projected gradient is {cosine:.2g}, within `gtol`"
            return Ending(Status.GTOL, f"Converged: {message} = {self._gtol:.2g}.")
        if self.ftol < share <= _FORESIGHT * self.ftol and self._may_foresee:
            share = min(share, self._share_after(step, *last))
        is_flat, is_short = share <= self.ftol and not self.is_tight, self._is_short(step)
        if not (is_flat or is_short):
            resolution = step.resolution or self._recent_gain(step)
            return self._within_resolution(step.max_decrease, resolution, reference_cost)
        flat = f"another step offers {share:.2g} of the cost, within `ftol` = {self.ftol:.2g}"
        short = f"no variable would change by more than `xtol` = {self._xtol:.2g} of its size"
        if is_flat and is_short:
            return Ending(Status.FTOL_AND_XTOL, f"Converged: {flat}, and {short}.")
        status, reason = (Status.FTOL, flat) if is_flat else (Status.XTOL, short)
        return Ending(status, f"Converged: {reason}.")

    def met_at_size(self, step: Step, ratio: float) -> Ending | None:
        """Judge a large nonlinear problem by a lightly damped step, which has been tried.

        Without damping, its step may follow a gauge freedom, or points that recede for ever.
        """
        models = self._models
        if models.has_few_variables or models.seems_linear or self._seeks_root or self.is_tight:
            return None
        share = step.max_decrease / models.reference_cost
        is_unresolved = ratio < GOOD and share <= _COARSEST_RESOLUTION * min(self.ftol / FTOL, 1.0)
        is_unresolved &= self._run.objective.differences is not None
        if step.damping <= LIGHT_DAMPING and is_unresolved and self._is_stationary(step):
            message = f"another step offers {share:.2g} of the cost, which is all that it resolves"
            return Ending(Status.FTOL, f"Converged: {message}.")
        if (
            self.ftol >= _LOOSE_FTOL
            and step.damping <= _LOOSE_DAMPING
            and ratio > POOR
            and share <= self.ftol
        ):
            message = f"a step gained {share:.2g} of the cost, within `ftol` = {self.ftol:.2g}"
            return Ending(Status.FTOL, f"Converged: {message}.")
        return None

    def met_after(self, model: Subproblem, step: Step, ratio: float) -> Ending | None:
        """Judge the point that a step has reached, with no new subproblem, if the model was exact.

        The next model would be the same one, so all that is left is what the solve left undone.
        """
        if step.damping or not abs(ratio - 1) < LINEAR_MISS or self.is_tight or self._seeks_root:
            return None
        here = self._run.here
        if step.is_along_tangent:  # The next subproblem has other rows.
            return None
        if self._run.objective.loss is not None or here.cost == 0:
            return None
        if step.resolution:  # Its forces are too rough to test, so test that the model still holds.
            predicted = model.system.scale * model.system.gradient(model.residual + step.jvp)
            error = here.gradient - predicted
        else:
            error = self._forces(step)
        share = self._cosine(error) ** 2 * self._models.reference_cost / here.cost
        if not share <= _SOLVED * min(self.ftol, FTOL):
            return None
        if (share := share + step.gap / here.cost) > self.ftol:
            return self._within_resolution(step.gap, step.resolution, here.cost)
        message = f"the step was exact, and leaves {share:.2g} of the cost, within `ftol`"
        return Ending(Status.FTOL, f"Converged: {message} = {self.ftol:.2g}.")

    def exact_fit(self, model: Subproblem, step: Step) -> Ending | None:
        """Judge the point that a dear and inexact step has reached, if nothing is left to fit."""
        here = self._run.here
        if self._seeks_root or not step.resolution or here.cost > rounding_floor(model, here.x, 0):
            return None
        return _ROUNDING_ONLY

    def _recent_gain(self, step: Step) -> float:
        """Return what the last few steps gained, if a large problem may stop for want of more."""
        history = self._run.history
        if self._run.region.is_box and self._run.objective.loss is None:  # Its steps are exact.
            return 0.0
        if len(history) <= _FEW_STEPS or len(self._run.here.x) <= EXACT_VARIABLES:
            return 0.0
        gain = history[-_FEW_STEPS - 1]["cost"] - history[-1]["cost"]
        most = _COARSEST_RESOLUTION * min(self.ftol / FTOL, 1.0) * self._models.reference_cost
        return most if gain <= most and self._is_stationary(step) else 0.0

    def _is_stationary(self, step: Step) -> bool:
        """Whether the gradient itself has next to nothing to offer."""
        slope = norm(self._forces(step) / self._models.system.scale)
        return 0.5 * slope * slope <= self.ftol * self._models.reference_cost

    def _within_resolution(
        self, max_decrease: float, resolution: float, reference_cost: float
    ) -> Ending | None:
        is_fine = 0 < resolution <= max(_COARSEST_RESOLUTION, self.ftol) * reference_cost
        if not (is_fine and max_decrease <= self.ftol * reference_cost + 2 * resolution):
            return None
        message = f"another step offers {max_decrease / reference_cost:.2g} of the cost"
        return Ending(Status.FTOL, f"Converged: {message}, which is all that its solver resolves.")

    def _share_after(self, step: Step, last_cost: float, last_decrease: float) -> float:
        """Foresee what will be on offer after this step, if the steps keep shrinking so fast."""
        if not (last_decrease > 0 and last_cost - self._run.here.cost > _DELIVERED * last_decrease):
            return math.inf
        return (
            step.max_decrease * step.max_decrease / last_decrease + step.gap
        ) / self._models.reference_cost

    def is_stagnant(self, first: int) -> bool:
        """Whether the descent that began at iteration `first` has long gained next to nothing."""
        history = self._run.history
        if len(history) <= first + _STAGNANT_STEPS:
            return False
        gain = history[-_STAGNANT_STEPS]["cost"] - history[-1]["cost"]
        return gain < _STAGNANT_SHARE * self._models.reference_cost

    def is_futile(self, step: Step, ratio: float, is_below_noise: bool) -> bool:
        """Whether a step did poorly though it was so short that a shorter one cannot matter.

        So is one that its method could not finish.
        """
        if step.is_stuck:
            return True
        if ratio >= POOR or (self._seeks_root and ratio > 0):
            return False
        is_negligible = step.decrease <= self.ftol * self._models.reference_cost
        return is_below_noise or is_negligible or self._has_vanished()

    def at_resolution(self, model: Subproblem, step: Step) -> Ending | None:
        """Judge a futile step: it shows convergence if only rounding is left."""
        if self._has_vanished():
            return _ROUNDING_ONLY
        rounding = _ROUNDINGS * self._noise.in_cost(self._run.here)
        if not self._run.region.is_box:  # Each point is kept a little inside the set.
            rounding += rounding_floor(model, model.x, model.cost)
        if step.damping or step.max_decrease > rounding:
            return None
        message = (
            f"another step offers {step.max_decrease:.2g}, which is lost in the cost's rounding"
        )
        return Ending(Status.FTOL, f"Converged: {message}.")

    def lost_in_noise(self, step: Step, ratio: float) -> Ending | None:
        """Judge a refused step. Terms that cancel inside `fun` leave more rounding than x shows."""
        is_erratic = -math.inf < ratio < -_ERRATIC and self._noise.is_at_jump
        return _ROUNDING_ONLY if is_erratic and self.may_be_rounding(step) else None

    def may_be_rounding(self, step: Step) -> bool:
        """Whether the step is negligible beside x, and the residuals beside their terms."""
        here = self._run.here
        if self._seeks_root or abs(step.x[0] - here.x[0]) > _HALF_THE_DIGITS * abs(here.x[0]):
            return False
        is_short = (np.abs(step.x - here.x) <= _HALF_THE_DIGITS * np.abs(here.x)).all()
        terms = np.linalg.norm(self._models.norms * here.x)
        return bool(is_short and math.sqrt(here.cost) <= _HALF_THE_DIGITS * terms)

    def _has_vanished(self) -> bool:
        """At a singular root at zero, the rounding shrinks with x, so judge by x's former size."""
        cost, models = self._run.here.cost, self._models
        if self._seeks_root or cost > EPS**2 * self._first_cost:
            return False
        return bool(math.sqrt(cost) <= EPS * (models.norms * models.peak_sizes).min())

    def _is_short(self, step: Step) -> bool:
        if not self._xtol or step.gap > max(step.curvature, step.decrease):
            return False
        x, peak_sizes = self._run.here.x, self._models.peak_sizes
        if abs(step.x[0] - x[0]) > (self._xtol + _LAST_BITS) * peak_sizes[0]:  # The quick no.
            return False
        change = np.abs(step.x - x)
        # The size of a time stamp says nothing of how closely it is known, but the residuals do.
        if step.curvature > 2 * (MOST_EFFECT * self._xtol) ** 2 * self._first_cost:
            return bool((change <= _LAST_BITS * np.abs(x)).all())
        # A variable that goes to zero never settles relative to itself.
        return bool((change <= self._xtol * np.abs(x) + _LAST_BITS * peak_sizes).all())

    def _forces(self, step: Step) -> Array:
        """Return the part of the gradient that the constraints do not balance."""
        gradient = self._run.here.gradient
        return gradient if step.normal is None else gradient + step.normal

    def _cosine(self, gradient: Array) -> float:
        """Return the greatest cosine between the residuals and a column that a gradient implies."""
        norms = self._models.norms
        cosines = np.divide(np.abs(gradient), norms, out=np.zeros(len(norms)), where=norms > 0)
        return float(cosines.max()) / (math.sqrt(2 * self._models.reference_cost) or 1.0)
