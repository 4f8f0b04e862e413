"""Undamped steps that may go uphill for a while, in search of a root.

A trust region stops at each kink that it meets. Newton's method passes many at a step.
"""

import math

from lmsolve._linalg.choice import Algebra
from lmsolve._methods.modeller import Modeller
from lmsolve._methods.run import Run
from lmsolve._programs.program import Method
from lmsolve._residuals.objective import Iterate, Point

_MOST_STEPS, _MOST_RISES = 40, 6


def far_better_point(run: Run, algebra: Algebra, stepper: Method) -> Point | None:
    """Return a point with a tenth of the present cost, if a few undamped steps lead to one."""
    modeller = Modeller(algebra, run, None)  # Wild points must not mark the descent's own scale.
    here: Iterate | None = run.here
    costs: list[float] = []
    rises = 0
    while here is not None and len(costs) < _MOST_STEPS and not run.is_spent:
        step = stepper.solve(modeller.model(here, 1e-2, 0.0), 0.0)
        if not (step.decrease > 0.5 * modeller.level and step.length < math.inf):
            break  # Not even the model has a root in the set.
        point = run.evaluate(step.x)
        if point.cost < 0.1 * run.here.cost:
            return point
        rises += point.cost > 0.99 * here.cost
        if rises > _MOST_RISES or point.cost > 1e8 * run.here.cost or point.cost in costs:
            break
        costs.append(point.cost)
        here = run.objective.linearise(point)
    return None
