"""The trust-region iteration of an easy fit."""

import math
from typing import Any, NamedTuple

import numpy as np

from lmsolve._fitting.data import Residuals
from lmsolve._fitting.easy.box import SmallBox
from lmsolve._fitting.easy.step import Move, NormalEquations, NotEasy
from lmsolve._methods import trust_rules as rules
from lmsolve._residuals.function import ResidualFunction, in_callers_context
from lmsolve._residuals.probes import within_bounds
from lmsolve._types import EPS, Array, inner, sizes_or_one

MOST_CALLS = 30  # Not counting probes. A fit that needs more is not easy.
_ROOT_EPS = math.sqrt(EPS)
# Gauss-Newton is slow if its promise shrinks less than this, once it is this small beside the cost.
_SLOW, _NEAR = 1e-3, 1e-2
# A parameter near zero is probed as if it made this share of the data's variation, but not as if
# it were more than so many times its start.
_LEAST_SHARE, _MOST_GROWTH = 0.1, 1e4
_NO_GAIN = 1e-9  # A share of the cost.


class Minimum(NamedTuple):
    x: Array
    f: Array
    cost: float
    model: NormalEquations  # At x, or a negligible step before it.
    columns: Array  # The transposed Jacobian of `model`.
    steps: Array | None  # Its difference steps.


class EasyLoop:
    """Make it before changing `numpy.errstate`, so that the user's code keeps its own settings."""

    def __init__(self, residuals: Residuals, jac: Any, start: Array, box: SmallBox) -> None:
        self._function = ResidualFunction(residuals, False, None)
        self._residuals, self._plain_rows = residuals, in_callers_context(residuals.at_each)
        self._jac = in_callers_context(jac) if callable(jac) else None
        self._last_tried, self.box = start, box
        self.start, self.start_sizes = start, sizes_or_one(start)
        self.data_norm = self.variation = 0.0  # Of the weighted data, and about their mean.
        self.history: list[dict[str, Any]] = []
        self.nfev = self.njev = 0

    @property
    def is_on_bound(self) -> bool:
        return not self.box.surrounds(self._last_tried)

    def minimum(self, ftol: float) -> Minimum:
        """Iterate until the undamped step promises at most `ftol` of the cost, or its rounding."""
        x, greatest_sizes = self.start, _MOST_GROWTH * self.start_sizes
        f, cost = self._evaluate(x)
        first_cost = cost
        if not cost < math.inf or self._function.precision > EPS:
            raise NotEasy
        y = self._residuals.data.whitened(self._residuals.data.y.ravel())
        self.data_norm, y = math.sqrt(inner(y, y)), y - y.sum() / len(y)
        self.variation = math.sqrt(inner(y, y))
        model, columns, steps = self._linearised(x, f, self.start_sizes)
        scale = norms = np.sqrt(model.hessian.diagonal())
        size, slope, guide = _norm(scale * x), _norm(model.gradient / scale), model
        radius, damping = rules.first_radius_and_damping(size, math.sqrt(2 * cost), slope)
        while model.promise > ftol * cost + 4 * EPS * self.data_norm * math.sqrt(2 * cost):
            move = guide.move(scale, radius, damping)
            trial_f, trial_cost = self._evaluate(move.x)
            ratio = (cost - trial_cost) / move.decrease if move.decrease > 0 else -math.inf
            radius, damping = rules.next_radius_and_damping(
                radius, move.damping, move.length, move.curvature, ratio
            )
            if ratio > rules.LEAST_RATIO:
                least_sizes = np.minimum(_LEAST_SHARE * self.variation / norms, greatest_sizes)
                last, x, f, cost = model, move.x, trial_f, trial_cost
                model, columns, steps = self._linearised(x, f, np.maximum(np.abs(x), least_sizes))
                norms = np.sqrt(model.hessian.diagonal())
                scale = np.maximum(scale, norms)
                self._record(model, cost, move, last.x)
                is_slow = _SLOW * last.promise < model.promise and last.promise < _NEAR * cost
                guide = model.with_secant(last) if is_slow and not move.damping else model
        if cost >= (1 - _NO_GAIN) * first_cost:  # A start that is stationary may well be a saddle.
            raise NotEasy
        # The last step is too short to change the Jacobian, but it still adds digits to x.
        move = guide.move(scale, math.inf)
        trial_f, trial_cost = self._evaluate(move.x)
        if trial_cost <= cost:
            self._record(model, trial_cost, move, x)
            x, f, cost = move.x, trial_f, trial_cost
        return Minimum(x, f, cost, model, columns, steps)

    def _evaluate(self, x: Array) -> tuple[Array, float]:
        if self.nfev == MOST_CALLS:
            raise NotEasy
        self.nfev += 1
        self._last_tried = x
        f = self._function(x)[0]
        return f, 0.5 * inner(f, f)

    def _linearised(
        self, x: Array, f: Array, sizes: Array
    ) -> tuple[NormalEquations, Array, Array | None]:
        self.njev += 1
        if self._jac is not None:
            columns, steps = self._function.jacobian(self._jac(x.copy()), len(x)).T, None
        else:
            steps = np.copysign(_ROOT_EPS * sizes, x)
            if not self.box.surrounds(targets := x + steps):
                targets = within_bounds(x, steps, self.box.lb, self.box.ub)
            probes, steps = np.empty((len(x), len(x))), targets - x
            probes[:] = x
            probes.ravel()[:: len(x) + 1] = targets
            at_each = self._plain_rows if self._residuals.is_plain else self._function.at_each
            columns = (at_each(probes) - f) / steps[:, None]
        return NormalEquations(x, columns.dot(f), columns.dot(columns.T), self.box), columns, steps

    def _record(self, model: NormalEquations, cost: float, move: Move, last_x: Array) -> None:
        self.history.append(
            {
                "cost": cost,
                "optimality": max(map(abs, model.pull.tolist())),
                "step_norm": math.dist(move.x.tolist(), last_x.tolist()),
                "damping": move.damping,
                "inner_iterations": 0,
                "projection_gap": 0.0,
            }
        )


def _norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))
