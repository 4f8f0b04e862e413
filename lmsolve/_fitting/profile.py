"""Profile intervals, by tying one parameter to a target with a stiff extra residual.

Wherever the tie leaves that parameter, the others are at their best for it, so each solve gives a
point of the profile. Unlike a fixed value, a target may lie outside the set, which shows its end.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning, brentq

from lmsolve._checks import warn
from lmsolve._fitting.estimate import FitProblem
from lmsolve._fitting.noise_models import minimised, residuals_and_jacobian
from lmsolve._linalg.matrices import as_dense, column_norms
from lmsolve._residuals.residual_function import Aliased, ResidualFunction
from lmsolve._solve.arguments import robust_loss
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._tolerances import MOST_EXCESS
from lmsolve._types import TINY, Array, sizes_or_one

_KEPT_SETTINGS = {"ftol", "xtol", "gtol", "diff_step", "x_scale"}
_STIFFNESS = 30.0  # Of the tie, beside the profile's own slope.
_ACCURACY = 1e-5  # Of an end, beside its distance.
_LEAST_GROWTH, _MOST_GROWTH = 1.02, 8.0  # Of the distance, at one step of the search.
_FAR = 1e7  # Times the parameter's size or error. A profile that is flat so far has no end.
_BLOCKED = 0.1  # A parameter that lags its target by this share of the distance is held back.
_SHRUNK = 1e-3  # Of a parameter's value.
_JUMP = 1e-2  # A crossing that misses by more is a jump, where a solve left the profile.
_ROUNDING = 1e-12  # Of the parameters. The interval of an exact fit is no wider.
_MOST_TARGETS = 60


class _ProfilePoint(NamedTuple):
    x: Array
    distance: float
    rise: float  # The root of the cost's rise, over that at the interval's end.
    is_minimum: bool


class _Tied(Aliased):
    """Residuals with the fit's cost under any loss, and then the tie."""

    aliases = "f", "p0"

    def __init__(self, f: Callable[..., Any], problem: FitProblem) -> None:
        settings = problem.settings
        self.loss = robust_loss(settings.get("loss", "linear"), settings.get("f_scale", 1.0))
        self.stated, jac = residuals_and_jacobian(
            f, problem.data, problem.jac, problem.is_transposed
        )
        self.function, self._jac = ResidualFunction(self.stated, False, None), jac
        self.jac = self._jacobian if callable(jac) else "3-point" if jac == "cs" else jac
        self.index, self.weight, self.target = 0, 0.0, 0.0

    def _roots(self, f: Array) -> Array:
        return f if self.loss is None else np.copysign(np.sqrt(2 * self.loss.costs(f[:, None])), f)

    def __call__(self, x: Array) -> Array:
        f = np.append(self._roots(self.function(x)[0]), self.weight * (x[self.index] - self.target))
        return f if self.function.precision == np.finfo(float).eps else f.astype(np.float32)

    def _jacobian(self, x: Array) -> Array:
        rows = self.function.jacobian(self._jac(x), len(x))
        if self.loss is not None:
            roots = self._roots(f := self.function(x)[0])
            ratios = np.divide(f, roots, out=np.ones(len(f)), where=roots != 0)
            rows = (self.loss.weights(f)[0] * ratios)[:, None] * rows
        return np.vstack([rows, self.weight * np.eye(1, len(x), self.index)])


def profile_intervals(fit: Any, problem: FitProblem, quantile: float) -> Array:
    """`quantile` is the root of that of chi-squared or of F."""
    profile = _Profile(fit, problem, quantile)
    ends = [[profile.end(j, side) for side in (-1, 1)] for j in range(len(fit.params))]
    if profile.better is not None:
        warn(
            "The profile found a lower cost than the fit has, so these are not the intervals of "
            f"the best minimum. Fit again from {profile.better}.",
            OptimizeWarning,
        )
    elif profile.doubtful:
        warn(
            f"The profile of {', '.join(sorted(profile.doubtful))} did not converge at an end, so "
            "that interval may be too narrow.",
            OptimizeWarning,
        )
    return np.array(ends)


class _Profile:
    def __init__(self, fit: Any, problem: FitProblem, quantile: float) -> None:
        self._fit, self._problem, self._tied = fit, problem, _Tied(fit.model, problem)
        self._settings = {
            key: problem.settings[key] for key in problem.settings.keys() & _KEPT_SETTINGS
        }
        self._least = float(np.sum(self._tied(fit.params)[:-1].astype(float) ** 2))
        noise = fit.noise_scale
        if self._tied.loss is not None and fit.dof:
            # The scale that makes a robust cost's rise chi-squared (Schrader and Hettmansperger).
            slope, curvature = self._tied.loss.weights(f := fit.result.fun)
            if curvature.sum() > 0:
                noise = math.sqrt(np.sum((slope * f) ** 2) / curvature.sum() * len(f) / fit.dof)
        self._full_rise = quantile * noise
        errors = np.where(fit.stderr < np.inf, quantile * fit.stderr, 0.0)
        with np.errstate(all="ignore"):
            alone = self._full_rise / column_norms(as_dense(fit.result.jac))
        sizes = sizes_or_one(fit.params)
        self._first = np.where(
            errors > 0, errors, np.where(alone > 0, np.fmin(alone, sizes), sizes)
        )
        self.doubtful: set[str] = set()
        self.better: Array | None = None
        self._lowest = self._least * (1 - MOST_EXCESS) - (_JUMP * self._full_rise) ** 2

    def end(self, j: int, side: int) -> float:
        if self._full_rise == 0:
            return self._fit.params[j]
        return self._search(
            j, side, _ProfilePoint(self._fit.params, 0.0, 0.0, True), self._first[j]
        )

    def _search(self, j: int, side: int, origin: _ProfilePoint, first: float) -> float:
        """Go outward from a point within the interval. Distances are from there."""
        value, bound = origin.x[j], self._fit.bounds[(side + 1) // 2, j]
        if (room := side * (bound - value)) <= 0 or self._full_rise == math.inf:
            return bound
        inside, self._origin = origin._replace(distance=0.0), value
        target = first = min(first, 2 * room)
        for _ in range(_MOST_TARGETS):
            weight = _STIFFNESS * self._full_rise / max(inside.distance, first)
            point = self._solve(j, side, target, weight, inside.x)
            if point.rise >= 1 - _ACCURACY:
                return self._crossing(j, side, weight, inside, target, point)
            lag, distance = target - point.distance, max(point.distance, first)
            if point.x[j] == bound or distance > _FAR * max(abs(value), first, self._first[j]):
                return bound
            if (
                _ACCURACY**3 * abs(value) < point.x[j] * np.sign(value) < _SHRUNK * abs(value)
            ):  # The distance is too coarse a scale here.
                return self._search(j, side, point, abs(point.x[j]))
            if lag <= _BLOCKED * distance:
                share = (point.rise - origin.rise) / (1 - origin.rise)
                target = min(
                    _LEAST_GROWTH / max(share, _LEAST_GROWTH / _MOST_GROWTH) * target, 2 * room
                )
            elif point.distance - inside.distance <= _ACCURACY * distance:
                return point.x[j]  # The set ends here.
            else:
                target = point.distance + _MOST_GROWTH * lag
            inside = point
        self.doubtful.add(f"`{self._fit.names[j]}`")
        return inside.x[j]

    def _crossing(
        self,
        j: int,
        side: int,
        weight: float,
        inside: _ProfilePoint,
        target: float,
        outside: _ProfilePoint,
    ) -> float:
        points = {inside.distance: inside, target: outside}

        def excess(aim: float) -> float:
            if aim not in points:
                # A start beyond the end may be in another valley.
                near = max((p for p in points.values() if p.rise < 1), key=lambda p: p.distance)
                points[aim] = self._solve(j, side, aim, weight, near.x)
            miss = points[aim].rise - 1
            return miss if abs(miss) > _ACCURACY else 0.0

        if not excess(inside.distance):
            return inside.x[j]
        aim = brentq(excess, inside.distance, target, xtol=TINY, rtol=_ACCURACY**2, disp=False)
        excess(aim)
        is_in_doubt = not points[aim].is_minimum or abs(points[aim].rise - 1) > _JUMP
        if is_in_doubt and not self._is_exact(aim):
            self.doubtful.add(f"`{self._fit.names[j]}`")
        return points[aim].x[j]

    def _is_exact(self, distance: float) -> bool:
        return distance <= _ROUNDING * np.abs(self._fit.params).max()

    def _solve(self, j: int, side: int, aim: float, weight: float, start: Array) -> _ProfilePoint:
        tied, problem, value = self._tied, self._problem, self._origin
        tied.index, tied.weight, tied.target = j, weight, value + side * aim

        def solve(x: Array, max_nfev: Any) -> OptimizeResult:
            tied.function = ResidualFunction(tied.stated, False, None)  # A wall adds residuals.
            return solve_constrained(
                tied,
                x,
                tied.jac,
                problem.box,
                problem.method,
                constraints=problem.constraints,
                max_nfev=max_nfev,
                **self._settings,
            )

        found = minimised(tied.stated, solve, start, None)
        if (squares := found.fun[:-1] @ found.fun[:-1]) < self._lowest and not self._is_exact(aim):
            self.better, self._lowest = found.x, squares
        rise = math.sqrt(max(squares - self._least, 0.0)) / self._full_rise
        return _ProfilePoint(found.x, side * (found.x[j] - value), rise, found.success)
