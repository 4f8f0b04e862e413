"""A level valley may lead on for ever, so a spent budget is no failure once the cost settles."""

import math

import numpy as np
from scipy.linalg import svdvals

from lmsolve._minimiser.run import Ending
from lmsolve._minimiser.trust_region import step_within
from lmsolve._minimiser.workspace import Workspace
from lmsolve._status import Status
from lmsolve._subproblems.subproblem import Subproblem

_STEPS, _FLAT_GAIN = 5, 1e-2  # In so many steps, a settled cost falls by less than this share.
_NEARBY, _LITTLE_GAIN = (
    0.01,
    1e-4,
)  # On level ground, such a change of x gains less than this share.
_NARROW = 1e-3  # The least singular value, with columns of length 1.


def converged_in_a_valley(work: Workspace) -> Ending | None:
    run, models, history = work.run, work.models, work.run.history
    if run.limits.fatol is not None or run.here is not run.best or len(history) <= _STEPS:
        return None
    model = models.model(run.here, work.stopping.ftol)
    gain = history[-_STEPS - 1]["cost"] - run.here.cost
    if not (0 <= gain <= _FLAT_GAIN * models.reference_cost and _is_valley(work)):
        return None
    sizes = models.sizes
    unit = float((models.norms * sizes).max()) or 1.0
    system = work.algebra.system(model.system.jacobian, unit / sizes)
    gradient = run.here.gradient / system.scale
    relative = Subproblem(
        model.x, system, model.residual, gradient, model.accuracy, model.negligible
    )
    radius = _NEARBY * unit * math.sqrt(len(sizes))
    if (
        share := step_within(work.stepper, relative, radius, 0.0).max_decrease
        / models.reference_cost
    ) > _LITTLE_GAIN:
        return None
    return Ending(
        Status.FTOL,
        f"Converged: the cost has settled in a level valley, where a change of x by {_NEARBY:.0%} "
        f"gains {share:.2g} of it. The data do not fix x along the valley.",
    )


def _is_valley(work: Workspace) -> bool:
    jacobian, norms = work.models.system.jacobian, work.models.norms
    if not (work.models.has_few_variables and isinstance(jacobian, np.ndarray)):
        return False
    return bool(svdvals(jacobian / (norms + (norms == 0)), check_finite=False)[-1] < _NARROW)
