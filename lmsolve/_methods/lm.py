"""The default method: Levenberg-Marquardt in a trust region, with the set inside the subproblem."""

import math

import numpy as np

from lmsolve._linalg.choice import choose_algebra
from lmsolve._linalg.dense import DenseSystem
from lmsolve._methods.modeller import Modeller
from lmsolve._methods.noise import Noise
from lmsolve._methods.run import Ending, Run
from lmsolve._methods.secant import Secant
from lmsolve._methods.stopping import Tolerances
from lmsolve._methods.trust_region import TrustRegion, gain_ratio
from lmsolve._residuals.objective import Point
from lmsolve._status import Status
from lmsolve._step.choice import choose_stepper
from lmsolve._step.model import Model, Step
from lmsolve._types import Array

_LOOSEST_ACCURACY = 1e-2
_MOST_VARIABLES_FOR_SECANT = 1000
_CRAWL = 40  # Iterations over which the cost must fall noticeably.


class Descent:
    """The iteration itself. When it can go no further, `endgame` decides what that means."""

    def __init__(self, run: Run, x_scale: Array | None) -> None:
        self.run = run
        algebra = choose_algebra(run.here.jacobian)
        self._algebra_route = algebra.system.route
        self.stepper = choose_stepper(run.region, algebra.system)
        self.modeller = Modeller(algebra, run.objective.loss, x_scale)
        self.noise = Noise(run)
        self.tolerances = Tolerances(run.limits, self.modeller, self.noise, run.here.x)
        suits_secant = (
            algebra.system is DenseSystem and len(run.here.x) <= _MOST_VARIABLES_FOR_SECANT
        )
        self._secant = Secant() if suits_secant else None
        self._accuracy = _LOOSEST_ACCURACY
        self.is_crawling = False
        self.last_model: Model  # The Gauss-Newton model on which the last descent ended.

    @property
    def route(self) -> str:
        return f"{self._algebra_route}, {self.stepper.route}"

    def model(self) -> Model:
        return self.modeller.model(self.run.here, self._accuracy, self.tolerances.ftol)

    def descend(self) -> Ending | None:
        """Iterate until a tolerance is met, and say which; return None if the steps give out."""
        run, tolerances, secant = self.run, self.tolerances, self._secant
        model = plain = self.model()
        trust = TrustRegion(self.stepper, _first_radius(model))
        self.is_crawling, first, last_length = False, len(run.history), math.inf
        if secant is not None:
            secant.forget()
        while not (ending := run.root_found() or _zero_residual(run)):
            here, self.last_model = run.here, plain
            step = trust.step(model)
            verdict = tolerances.verdict(here, model, step)
            is_faint = self.noise.hides(step.decrease, here, self.modeller.norms)
            if (verdict and run.is_spent) or not step.decrease > 0:
                trial, ratio = Point(here.x, here.f, here.cost, None), 0.0
            else:
                trial = run.evaluate(step.x)
                ratio = gain_ratio(here.cost, trial.cost, step)
            if ratio < 0.5 and not (verdict or is_faint) and model is plain:
                trial, step, ratio = self._corrected(model, step, trial, ratio)
            # Below the cost's resolution, steps that keep shrinking are still on their way.
            is_polish = (
                is_faint
                and tolerances.is_tight
                and step.damping == 0 < step.decrease
                and step.length < 0.9 * last_length
                and trial.cost <= here.cost + self.noise.in_cost(here)
            )
            is_taken = (ratio > 1e-4 or is_polish) and run.advance(
                trial, step.normal, step.damping, step.nit, step.gap, as_best=is_polish
            )
            if is_taken:
                tolerances.note(trial.x)
                last_length, level = step.length, self.modeller.level
                self._accuracy = min(max(step.decrease / level, 1e-6), _LOOSEST_ACCURACY)
            else:
                ratio = min(ratio, 0.0)
            is_futile = (
                not is_polish
                and ratio < 0.25
                and (is_faint or step.decrease <= tolerances.ftol * self.modeller.level)
            )
            if verdict or is_futile:
                if model is plain:
                    return run.root_found() or verdict or self._at_resolution(step, is_faint)
                assert secant is not None
                secant.forget()  # Only Gauss-Newton's own model may end the descent.
                trust.reset(max(trust.radius, 100 * step.length))
            else:
                trust.update(step, 1.0 if is_polish else ratio)
                self.modeller.learn(ratio)
                if secant is not None and is_taken and not is_faint:
                    image = step.image if model is plain else plain.system.image(step.p)
                    predicted = -plain.gradient.dot(step.p) - 0.5 * image.dot(image)
                    secant.learn(here, run.here, predicted)
            if is_taken and self._crawls(first):
                self.is_crawling = True
                return None
            model = plain = self.model() if is_taken or run.objective.loss else plain
            if secant is not None and secant.is_used:
                model = secant.augmented(plain)
        return ending

    def _corrected(
        self, model: Model, step: Step, trial: Point, ratio: float
    ) -> tuple[Point, Step, float]:
        """Bend a poor step along the valley, by the curvature that its own trial has shown."""
        here = self.run.here
        if trial.cost == math.inf or self.run.is_spent:
            return trial, step, ratio
        bend = (trial.f - here.f) * self.modeller.row_weights - step.image
        residual = model.residual + bend
        bent = self.stepper.solve(
            model._replace(residual=residual, gradient=model.system.gradient(residual)),
            step.damping,
        )
        outlook = bent.decrease - bend.dot(model.residual + 0.5 * bend)
        if not (outlook > max(ratio + 0.2, 0.3) * step.decrease):
            return trial, step, ratio
        if np.linalg.norm(bent.p - step.p) > 0.75 * step.length:
            return trial, step, ratio
        second = self.run.evaluate(bent.x)
        if second.cost >= trial.cost:
            return trial, step, ratio
        return (
            second,
            bent._replace(decrease=step.decrease),
            gain_ratio(here.cost, second.cost, step),
        )

    def _at_resolution(self, step: Step, is_faint: bool) -> Ending | None:
        if step.damping or not is_faint or step.promise > 4 * self.noise.in_cost(self.run.here):
            return None
        return Ending(
            Status.FTOL,
            f"Converged: the model offers {step.promise:.2g}, which is lost in the cost's rounding.",
        )

    def _crawls(self, first: int) -> bool:
        history = self.run.history
        return (
            len(history) > first + _CRAWL
            and history[-_CRAWL]["cost"] - history[-1]["cost"] < 1e-3 * self.modeller.level
        )


def _zero_residual(run: Run) -> Ending | None:
    if run.here.cost != 0:
        return None
    return Ending(Status.GTOL, "`gtol` is met: the cost and its gradient are zero.")


def _first_radius(model: Model) -> float:
    """Let the variables change by about their own size, unless that could not dent the residuals."""
    scaled = model.x * model.system.scale
    size, residual = math.sqrt(scaled.dot(scaled)), math.sqrt(model.residual.dot(model.residual))
    return FACTOR * size if size > 1e-3 * residual else 10 * residual


FACTOR = 1.0
