"""Algorithm 1 of de Oliveira and Oliveira: a damped step, then a feasible inexact projection.

Their mu_k is `damping` here, zeta_k is `control`, and d_k is `step`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dnrm2

from lmsolve._geometry.region import Projection, Region
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._minimiser.ilmm_step import choose_solver
from lmsolve._minimiser.noise_floor import Noise
from lmsolve._minimiser.run import Ending, Run
from lmsolve._regions.conditional_gradient import ConditionalGradientRegion
from lmsolve._status import Status
from lmsolve._tolerances import NO_GAIN
from lmsolve._types import EPS, Array

_FORCING = 0.1  # The linear solve may add this share to the error that the damping makes.
_PATIENCE = 20  # The method is not monotone, so it gets this many iterations to beat its best.
_HALVINGS = 40
_PROBE = 1e-4  # A share of x that is far above the tolerance of the equalities.


class Settings(NamedTuple):
    eta: float
    sigma: float
    theta: Callable[[int], float]
    linear_solver: str
    # If set, the cap on the conditional gradient procedure for sets of the paper's kind.
    condg_maxiter: int | None


def inexact_levenberg_marquardt(run: Run, settings: Settings) -> Ending:
    own = run.region
    is_papers_kind = own.is_polyhedral and own.polyhedron.has_rows and own.has_cheap_projection
    if settings.condg_maxiter is not None and is_papers_kind:
        run.region = ConditionalGradientRegion(own, settings.condg_maxiter)
    iteration = _Iteration(run, settings)
    try:
        obstacle = iteration.iterate()
    finally:
        run.step_route = iteration.route
    return run.root_found() or _failure(run, own, obstacle, iteration)


class _Iteration:
    def __init__(self, run: Run, settings: Settings) -> None:
        self._run, self._settings = run, settings
        self._solver = choose_solver(settings.linear_solver, run.here.jacobian)
        self._first_norm = dnrm2(run.here.f)
        self._hull = _probed_directions(run)
        self._uncertified = 0
        self.last_projection = Projection(run.here.x)
        self.is_below_resolution = False

    @property
    def route(self) -> str:
        count = self._uncertified
        note = f" ({count} of {len(self._run.history)} uncertified)" if count else ""
        return f"{self._solver.route}, then projection{note}"

    def iterate(self) -> str:
        """Go on to a root, or return words for what stood in the way."""
        run, settings = self._run, self._settings
        idle = 0
        while not run.root_found():
            here, least = run.here, run.best.cost
            V = here.jacobian if self._hull is None else here.jacobian @ self._hull @ self._hull.T
            slope = dnrm2(V.T @ here.f)
            if slope == 0:
                return "the gradient vanished"
            damping = settings.eta * slope**settings.sigma
            control = self._control(slope, damping)
            step, nit = self._solver.solve(V, here.f, damping, control)
            if not self._take(step, damping, nit):
                return "no part of the step led to finite residuals and derivatives"
            if np.all(np.abs(run.here.x - here.x) <= EPS * np.abs(here.x)):
                return "the projected step no longer moves x"
            idle = 0 if run.best.cost < (1 - NO_GAIN) * least else idle + 1
            if idle == _PATIENCE:
                return f"the iterates cycled or crept, with no gain in {_PATIENCE} iterations"
        return ""

    def _control(self, slope: float, damping: float) -> float:
        """Return zeta_k for (H3), whose unknown distance to a root gives way to a lower bound."""
        norm = dnrm2(self._run.here.f)
        distance = norm / slope * norm
        forcing = _FORCING * min(norm / self._first_norm, 1.0) ** (self._settings.sigma / 2)
        return forcing * min(damping * distance, slope)

    def _take(self, step: Array, damping: float, nit: int) -> bool:
        """Move to the projection of ``x + step``, halving the step while `fun` is undefined."""
        run = self._run
        theta = self._settings.theta(len(run.history))
        for _ in range(_HALVINGS):
            if not math.isfinite(squared_length := float(step @ step)):
                break
            found = run.region.project(run.here.x + step, theta * theta * squared_length)
            nit += found.nit
            trial = run.evaluate(found.x)
            if trial.cost < math.inf and run.advance(trial, None, damping, nit, found.gap):
                self.last_projection = found
                self.is_below_resolution = found.gap > max(theta * theta, 1.0) * squared_length
                self._uncertified += not found.certified
                return True
            step = step / 2
        return False


def _probed_directions(run: Run) -> Array | None:
    """Return an orthonormal basis along the equalities, if differences tell nothing across them.

    A step across them would rest on guessed slopes, and the projection would then spoil it.
    """
    region, x = run.region, run.here.x
    if run.objective.differences is None or region.is_box or sp.issparse(run.here.jacobian):
        return None
    offsets = as_dense(
        region.stencil(x, np.full(len(x), _PROBE * (np.abs(x).max() or 1.0))).offsets
    )
    return np.linalg.qr(offsets.T)[0] if len(offsets) < len(x) else None


def _failure(run: Run, region: Region, obstacle: str, iteration: _Iteration) -> Ending:
    """Say what the best point is, given that it is no root."""
    best, last = run.best, iteration.last_projection
    found = f"norm(fun) = {dnrm2(best.f):.3g} > `fatol` = {run.limits.fatol:.3g}"
    if Noise(run).is_all_that_is_left(best):
        return Ending(Status.NO_ROOT, f"{found}, which is as near as rounding allows; raise it.")
    share, run.best_normal = _gradient_decrease(run, region)
    if share <= NO_GAIN:
        return Ending(
            Status.NO_ROOT,
            f"No root was found: {found} at a stationary point. The set may hold no root; try "
            'another `x0`, or `method="lm"`, which restarts.',
        )
    if not last.certified:
        return Ending(
            Status.FAILED,
            f"The last projection was not certified, with a gap of {last.gap:.3g}, and {obstacle}: "
            f'{found}. Raise `options["projection_maxiter"]`, or change `options["projection"]`.',
        )
    if iteration.is_below_resolution:
        return Ending(
            Status.STALLED,
            f"Stalled: {found}, but the steps are shorter than the {math.sqrt(last.gap):.2g} that "
            "the projection resolves. Raise `fatol`, or give the set an exact projection.",
        )
    return Ending(
        Status.STALLED,
        f"Stalled: {obstacle}, and {found} at the best point, which is not stationary. This "
        'method is local and depends on units; start nearer a root, or use `method="lm"`.',
    )


def _gradient_decrease(run: Run, region: Region) -> tuple[float, Array]:
    """Return the share of the cost that a projected gradient step offers, and the set's force."""
    best = run.best
    weights = region.metric(column_norms(best.jacobian)) ** 2
    weights += weights == 0
    target = best.x - best.gradient / weights
    nearest = region.project(target).x
    move = nearest - best.x
    max_decrease = -move @ (best.gradient + 0.5 * weights * move)
    return float(max_decrease / best.cost), weights * (target - nearest)
