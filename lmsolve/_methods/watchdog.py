"""The watchdog technique: undamped steps that may go uphill for a while, in search of a root.

A trust region stops at each kink that it meets. Newton's method passes many at a step.
"""

import math

from lmsolve._linalg.choice import Algebra
from lmsolve._methods.modeller import Modeller
from lmsolve._methods.run import Run
from lmsolve._programs.program import Stepper
from lmsolve._residuals.objective import Iterate, Point

_FIRST_TRY = 6  # Most roots are found within so many iterations.
_WINDOW = 3  # Iterations by which progress is judged.
_SUFFICIENT = 0.1  # A fall to this share of the cost is good progress.
_MOST_STEPS, _MOST_RISES = 40, 6
_NO_FALL, _DIVERGED = 0.99, 1e8  # Factors on the cost.


class Watchdog:
    """It is tried when the search for a root is slow, and ever more rarely if it fails."""

    def __init__(self, run: Run, algebra: Algebra, stepper: Stepper) -> None:
        self._run, self._algebra, self._stepper = run, algebra, stepper
        self._next_try = math.inf if run.limits.fatol is None else _FIRST_TRY

    def advanced(self) -> bool:
        """Try it if it is due; return whether the run has moved."""
        history = self._run.history
        if len(history) < self._next_try:
            return False
        if history[-1]["cost"] < _SUFFICIENT * history[-_WINDOW]["cost"]:
            return False
        point = self._far_better_point()
        self._next_try = len(history) + _WINDOW if point else 2 * len(history)
        return point is not None and self._run.advance(point)

    def _far_better_point(self) -> Point | None:
        run = self._run
        modeller = Modeller(self._algebra, run, None)  # Wild points must not mark the main scale.
        here: Iterate | None = run.here
        costs: list[float] = []
        rises = 0
        while here is not None and len(costs) < _MOST_STEPS and not run.is_spent:
            step = self._stepper.solve(modeller.model(here, 0.0), 0.0)
            if not (step.decrease > 0.5 * modeller.level and step.length < math.inf):
                break  # Not even the model has a root in the set.
            point = run.evaluate(step.x)
            if point.cost < _SUFFICIENT * run.here.cost:
                return point
            rises += point.cost > _NO_FALL * here.cost
            if rises > _MOST_RISES or point.cost > _DIVERGED * run.here.cost or point.cost in costs:
                break
            costs.append(point.cost)
            here = run.linearise(point)
        return None
