"""Minima on kinks, where no single Jacobian points downhill: a proximal bundle method.

Each cut is the Gauss-Newton model from a nearby point, and all share the Hessian at the centre.
The centre is stationary when a mixture of cuts that pass close to it has no slope.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from lmsolve._linalg.dense_system import cholesky, shifted
from lmsolve._linalg.matrices import as_dense, row_sizes
from lmsolve._minimiser.run import Run
from lmsolve._residuals.differences import Differences
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import Array, Matrix

MOST_VARIABLES = 400
_TOLERANCE = 1e-10
_LOCALITY = 1e-3  # A far cut counts as inexact by this times its squared distance.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-6, 1e8
_EASING, _GOOD = 3, 0.5  # The damping falls by this factor after a gain ratio above that.
_SERIOUS = 0.05  # The least gain ratio of a serious step; any other is a null step.
_EXPLAINED = (
    0.7  # A null step's cut explains it if it takes the predicted decrease below this share.
)
_LEAST_STEPS, _STEPS_PER_VARIABLE = 200, 40
_IDLE_ROUNDS, _RELAXED = 3, 100  # After so many idle cuts a variable, the tolerance is relaxed.
_SMOOTH_STEPS = 5  # So many serious steps on one cut show that the kinks are behind.
_STALE_UNITS = 0.05  # The units no longer hold once the cost is this share of their own.
_SPARE_CUTS = 10  # Kept beyond two for each variable.
_NEGLIGIBLE_MOVE = 1e-9  # A projection by this share of x gives no usable normal.

# Under differences, a cut is taken beside its point. These are in units of the difference step.
_AHEAD, _ASIDE, _ATTEMPTS = 300, (30, 100), 4
_CHECKED_SHARE = 0.03  # Of the way aside: a move on which the new Jacobian must hold.
_FINE_DECREASE = 1e-5  # Below this, the distance to such a cut matters.
_RAISES = {"no cut": 10, "displaced": 1.1, "unexplained": 2}  # Of the damping, after a null step.
# On the precision: midway, in digits, between the error of a difference and that of a wrong side.
_ERROR_FACTOR, _ERROR_POWER = 3, 0.3
_NNLS_STEPS = 30  # For each normal. Nearly parallel ones can take more than SciPy allows.


class _Cut(NamedTuple):
    x: Array
    cost: float
    gradient: Array
    distance: float  # How far, in scaled units, it was taken from the point that it speaks for.


class Bundle:
    """It works in units where the residuals have norm 1 and no column is longer."""

    def __init__(self, run: Run, model: Subproblem, reference_cost: float, noise: float) -> None:
        self._run, self._unit = run, 2 * reference_cost
        self._scale = model.system.scale / math.sqrt(self._unit)
        self._hessian = self._curvature(model.system.jacobian)
        self._tolerance = max(_TOLERANCE, noise / self._unit)
        self._rng = np.random.default_rng(0)
        self._cuts: list[_Cut] = []
        p = run.region.polyhedron
        rows = np.vstack([np.eye(len(p.lb)), as_dense(p.rows)])
        limits = np.concatenate([p.ub, p.upper, -p.lb, -p.lower])
        # Half-spaces ``normals @ x <= limits`` that hold on the set; projections add to them.
        self._normals = np.vstack([rows, -rows])[limits < np.inf]
        self._limits = limits[limits < np.inf]

    def descend(self) -> bool:
        """Go downhill until the cost is smooth again; return whether the end is stationary."""
        run, damping, smooth_steps, idle = self._run, _FIRST_DAMPING, 0, 0
        self._add_cut(run.here, np.zeros(len(self._scale)))
        for _ in range(_LEAST_STEPS + _STEPS_PER_VARIABLE * len(self._scale)):
            found = self._step(damping) if self._cuts else None
            if found is None or damping > _MOST_DAMPING:
                return False
            p, predicted_decrease, used = found
            # When new cuts stop helping, it is their own errors that limit the accuracy.
            slack = _RELAXED if idle > _IDLE_ROUNDS * len(p) else 1
            if predicted_decrease * max(damping, 1.0) <= slack * self._tolerance:
                return True
            trial = run.evaluate(self._in_set(run.here.x + p / self._scale))
            ratio = (run.here.cost - trial.cost) / self._unit / predicted_decrease
            is_serious = ratio > _SERIOUS and run.advance(trial, damping=damping)
            idle = 0 if is_serious and predicted_decrease > _RELAXED * self._tolerance else idle + 1
            smooth_steps = smooth_steps + 1 if is_serious and used == 1 else 0
            if smooth_steps > _SMOOTH_STEPS or run.here.cost < _STALE_UNITS * self._unit:
                return False
            has_cut = trial.cost < math.inf and self._add_cut(run.here if is_serious else trial, p)
            if is_serious:
                damping = max(damping / _EASING, _LEAST_DAMPING) if ratio > _GOOD else damping
            elif run.region.is_polyhedral or ratio < -1:
                damping *= (
                    self._raise_after_null_step(p, predicted_decrease)
                    if has_cut
                    else _RAISES["no cut"]
                )
        return False

    def _raise_after_null_step(self, p: Array, predicted_decrease: float) -> float:
        slopes, errors = self._planes()
        if slopes[-1] @ p - errors[-1] >= -_EXPLAINED * predicted_decrease:
            return 1.0
        # A cut from beside the trial may be of another piece, so that one gets more tries.
        is_displaced = self._cuts[-1].distance > 0 and predicted_decrease < _FINE_DECREASE
        return _RAISES["displaced" if is_displaced else "unexplained"]

    def _curvature(self, jacobian: Matrix) -> Array:
        scaled = as_dense(jacobian) / self._scale
        return scaled.T @ scaled / self._unit

    def _in_set(self, x: Array) -> Array:
        region = self._run.region
        if region.is_polyhedral:
            return region.repair(x)
        nearest = region.projected(x)
        if np.linalg.norm(x - nearest) > _NEGLIGIBLE_MOVE * np.linalg.norm(x):
            self._normals = np.vstack([self._normals, x - nearest])
            self._limits = np.append(self._limits, (x - nearest) @ nearest)
        return nearest

    def _add_cut(self, point: Point | Iterate, p: Array) -> bool:
        objective, distance = self._run.objective, 0.0
        if objective.differences is None:
            iterate = point if isinstance(point, Iterate) else self._run.linearise(point)
        elif iterate := self._clear_of_kinks(objective.differences, point.x, p / self._scale):
            distance = float(np.linalg.norm((iterate.x - point.x) * self._scale))
        if iterate is not None and point is self._run.here and objective.loss is None:
            self._hessian = self._curvature(iterate.jacobian)
        if iterate is not None:
            self._cuts.append(_Cut(iterate.x, iterate.cost, iterate.gradient, distance))
        return iterate is not None

    def _clear_of_kinks(self, differences: Differences, x: Array, d: Array) -> Iterate | None:
        """Linearise a little beyond x. Probes that straddle a kink would mix up its sides."""
        run, steps = self._run, math.sqrt(differences.precision) * differences.sizes(x)
        ahead = self._rng.choice([0, _AHEAD]) * d / (np.abs(d / steps).max() or 1.0)
        for _ in range(_ATTEMPTS):
            shift = steps * self._rng.uniform(*_ASIDE, len(x)) * self._rng.choice([-1, 1], len(x))
            clear = run.evaluate(run.region.projected(x + ahead + shift))
            if clear.cost == math.inf:
                continue
            jacobian = differences(clear.x, clear.f, "2-point")
            check = run.evaluate(run.region.projected(clear.x + _CHECKED_SHARE * shift))
            move = check.x - clear.x
            error = np.linalg.norm(check.f - clear.f - jacobian @ move)
            share = _ERROR_FACTOR * differences.precision**_ERROR_POWER
            if error <= share * np.linalg.norm(row_sizes(jacobian, move)):
                return run.objective.linearise(clear, jacobian)
        return None

    def _planes(self) -> tuple[Array, Array]:
        """Return each cut's slope at the centre, and by how much it misses the cost there."""
        here = self._run.here
        points, costs, gradients, displacements = (
            np.array(part) for part in zip(*self._cuts, strict=True)
        )
        offsets, gradients = (points - here.x) * self._scale, gradients / self._scale / self._unit
        curved = offsets @ self._hessian
        misses = (here.cost - costs) / self._unit + np.sum(
            (gradients - curved / 2) * offsets, axis=1
        )
        distances = np.maximum(np.linalg.norm(offsets, axis=1) - 2 * displacements, 0.0)
        return gradients - curved, np.maximum(np.abs(misses), _LOCALITY * distances**2)

    def _step(self, damping: float) -> tuple[Array, float, int] | None:
        """Minimise ``t + t^2 / 2 + p @ (H + damping) @ p / 2`` with t above each cut.

        With ``z = [R p, t + 1]`` this asks for the shortest z in a polyhedron, which Lawson and
        Hanson reduce to nonnegative least squares. That is at ease with cuts that nearly repeat.
        """
        slopes, errors = self._planes()
        if (factor := cholesky(shifted(self._hessian, damping))) is None:
            return None
        normals = np.vstack([slopes, self._normals / self._scale])
        room = np.maximum(self._limits - self._normals @ self._run.here.x, 0.0)
        is_cut = np.arange(len(normals)) < len(slopes)
        sides = np.vstack([-solve_triangular(factor, normals.T, trans=1), is_cut])
        sides = np.vstack([sides, np.append(1 - errors, -room)])
        sides /= np.linalg.norm(sides[:-1], axis=0)
        target = np.append(np.zeros(len(sides) - 1), 1.0)
        try:
            weights = nnls(sides, target, maxiter=_NNLS_STEPS * len(normals))[0]
        except (RuntimeError, ValueError):
            return None
        miss = sides @ weights - target
        p = solve_triangular(factor, miss[:-2] / -miss[-1])
        predicted_decrease = -np.max(slopes @ p - errors) - 0.5 * p @ self._hessian @ p
        is_used = weights[: len(slopes)] > 0
        spare = len(slopes) - 2 * len(p) - _SPARE_CUTS
        self._cuts = [cut for k, cut in enumerate(self._cuts) if is_used[k] or k >= spare]
        if not predicted_decrease > -self._tolerance:
            return None
        return p, float(predicted_decrease), int(np.count_nonzero(is_used))
