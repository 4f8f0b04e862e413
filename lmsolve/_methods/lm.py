"""The default method: Levenberg-Marquardt in a trust region, with the set inside the subproblem."""

import math

import numpy as np

from lmsolve._linalg.choice import choose_algebra
from lmsolve._linalg.dense import DenseSystem
from lmsolve._methods import trials
from lmsolve._methods.blame import tolerable_moves
from lmsolve._methods.modeller import Modeller
from lmsolve._methods.noise import Noise
from lmsolve._methods.run import Ending, Halt, Run
from lmsolve._methods.secant import Secant
from lmsolve._methods.stopping import Tolerances
from lmsolve._methods.trials import Trial
from lmsolve._methods.trust_region import TrustRegion, first_region
from lmsolve._methods.watchdog import far_better_point
from lmsolve._programs.choice import choose_stepper
from lmsolve._programs.program import Program, Step
from lmsolve._status import Status
from lmsolve._types import Array

_LEAST_RATIO = 1e-4
_LOOSEST_ACCURACY = 1e-2
_MOST_VARIABLES_FOR_SECANT = 1000
_CRAWL = 40  # Iterations over which the cost must fall noticeably.


class Descent:
    """The iteration itself. When it can go no further, `endgame` decides what that means."""

    def __init__(self, run: Run, x_scale: Array | None) -> None:
        self.run = run
        self.algebra = choose_algebra(run.here.jacobian, not run.region.is_whole_space)
        self.stepper = choose_stepper(run.region, self.algebra.system)
        self.modeller = Modeller(self.algebra, run, x_scale)
        self.noise = Noise(run)
        self.tolerances = Tolerances(run, self.modeller, self.noise)
        is_small = len(run.here.x) <= _MOST_VARIABLES_FOR_SECANT
        self._secant = Secant(is_enabled=is_small and self.algebra.system is DenseSystem)
        self._accuracy, self._last_length = _LOOSEST_ACCURACY, math.inf
        self._next_leap = 6
        self.last_gap = 0.0
        self.is_crawling = False
        self.is_cautious = False  # Whether no step may be longer than half of x itself.
        self.plain: Program  # The Gauss-Newton model from which the last step was taken.

    def model(self) -> Program:
        return self.modeller.model(self.run.here, self._accuracy, self.tolerances.ftol)

    def descend(self) -> Ending | None:
        """Iterate until a tolerance is met, and say which; return None if the steps give out."""
        run, tolerances, secant = self.run, self.tolerances, self._secant
        trust: TrustRegion | None = None
        first, self._last_length = len(run.history), math.inf
        secant.forget()
        while not (ending := run.root_found() or tolerances.zero_cost()):
            self.is_crawling = self._crawls(first)
            if self.is_crawling:
                return None
            if self._leaps():
                trust = None
                continue
            here = run.here
            model = self.plain = self.model()
            if secant.is_used:
                model = secant.augmented(model)
            trust = trust or self._first_trust(model)
            if self.is_cautious:
                size = float(np.linalg.norm(model.system.scale * self.modeller.sizes))
                trust.radius = min(trust.radius, 0.5 * size)
            step = trust.step(model)
            if math.isnan(step.decrease):
                raise Halt(Status.FAILED, "The Jacobian's squares overflow; rescale the problem.")
            self.last_gap = step.gap
            verdict = tolerances.verdict(step)
            trial, is_faint = self._try(model, step, is_final=bool(verdict))
            if verdict and verdict.status == Status.XTOL and trial.ratio < 0.1 and not is_faint:
                verdict = None  # A short step that fails to deliver speaks against the Jacobian.
            if not (verdict or is_faint) and self._blames(trial, trust):
                continue
            ratio = self._take(trial, is_faint)
            if not (verdict or tolerances.is_futile(step, ratio, is_faint)):
                trust.update(trial.step, ratio)
                self.modeller.learn(ratio)
                if ratio > 0 and not is_faint:
                    secant.learn(here, run.here, self.plain, trial.step, model is self.plain)
            elif model is self.plain:
                if verdict and run.best is here:
                    run.best_normal = step.normal
                return run.root_found() or verdict or tolerances.at_resolution(step)
            else:  # Only the Gauss-Newton model may end the descent.
                secant.forget()
                trust.reset(max(trust.radius, 100 * step.length))
        return ending

    def _first_trust(self, model: Program) -> TrustRegion:
        run = self.run
        is_blurred = run.objective.differences is not None and not run.history
        return first_region(self.stepper, model, is_blurred and not model.system.is_easy(0.0))

    def _try(self, model: Program, step: Step, *, is_final: bool) -> tuple[Trial, bool]:
        """Return the trial, and whether its ratio may be mere rounding."""
        run = self.run
        is_usable = step.decrease > 0 and not (is_final and run.is_spent)
        trial = trials.tried(run, step) if is_usable else trials.untried(run, step)
        if abs(trial.ratio - 1) < 0.2 and not self.tolerances.is_tight:
            return trial, False
        is_faint = self.noise.hides(step.decrease, run.here, self.modeller.norms)
        if not is_usable or is_final or is_faint or model is not self.plain:
            return trial, is_faint
        return trials.bent(run, self.stepper, model, trial, self.modeller.row_weights), False

    def _blames(self, trial: Trial, trust: TrustRegion) -> bool:
        """Refuse a trial in which some variables moved too far, and hold them back from now on."""
        if trial.ratio == 0 or abs(trial.ratio - 1) < 1e-3:
            return False
        moves = tolerable_moves(self.run, trial, self.modeller.reach)
        radius = min(trust.radius, trial.step.length) * (0.3 if trial.ratio < 0 else 1.0)
        if moves is None or not self.modeller.restrain(moves, radius):
            return False
        trust.reset(radius)
        return True

    def _take(self, trial: Trial, is_faint: bool) -> float:
        """Advance if the trial is good enough. Return its ratio, which is then positive."""
        run, (point, step, ratio) = self.run, trial
        # Below the cost's resolution, undamped steps that keep shrinking are still on their way.
        is_polish = (
            is_faint
            and self.tolerances.is_tight
            and step.damping == 0
            and step.length < 0.9 * self._last_length
            and point.cost <= run.here.cost + self.noise.in_cost(run.here)
        )
        if not (ratio > _LEAST_RATIO or is_polish):
            return min(ratio, 0.0)
        if not run.advance(point, step.normal, step.damping, step.nit, step.gap, as_best=is_polish):
            return -math.inf
        self._last_length = step.length
        self._accuracy = min(max(step.decrease / self.modeller.level, 1e-6), _LOOSEST_ACCURACY)
        return 1.0 if is_polish else ratio

    def _leaps(self) -> bool:
        """When the search for a root is slow, try the watchdog, ever more rarely if it fails."""
        run, history = self.run, self.run.history
        if run.limits.fatol is None or len(history) < self._next_leap:
            return False
        if history[-1]["cost"] < 0.1 * history[-3]["cost"]:
            return False
        point = far_better_point(run, self.algebra, self.stepper)
        self._next_leap = len(history) + 3 if point else 2 * len(history)
        return point is not None and run.advance(point)

    def _crawls(self, first: int) -> bool:
        history = self.run.history
        return (
            len(history) > first + _CRAWL
            and history[-_CRAWL]["cost"] - history[-1]["cost"] < 1e-3 * self.modeller.level
        )
