"""What every method shares: the budget, the history, the observers and the best point."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._residuals.objective import Iterate, Objective, Point
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS
from lmsolve._status import Status
from lmsolve._types import Array, norm

_WAY_BACK = 1e-10  # The share of a step from which a Jacobian may be borrowed.


class Ending(NamedTuple):
    status: Status
    message: str


class Halt(Exception):
    """Ends a run from wherever it is."""

    def __init__(self, status: Status, message: str) -> None:
        self.ending = Ending(status, message)


class StoppingCriteria(NamedTuple):
    """A tolerance of 0 is switched off."""

    ftol: float
    xtol: float
    gtol: float
    fatol: float | None
    max_nfev: int
    maxiter: float


class Run:
    def __init__(
        self,
        objective: Objective,
        region: Region,
        limits: StoppingCriteria,
        start: Iterate,
        observers: list[Callable[["Run"], None]],
    ) -> None:
        self.objective, self.region, self.limits = objective, region, limits
        self._observers = observers
        self.start = self.here = self.best = start
        # The constraints' term in the gradient at the best point; None stands for zero.
        self.best_normal: Array | None = None
        self.lowest = Point(start.x, start.f, start.cost, None)  # Refused trials count too.
        self.recent = self.lowest, self.lowest  # The last two points evaluated.
        self.history: list[dict[str, Any]] = []
        self.step_route = "none taken"
        # Once there is an answer, a point at which the user's code raises is merely no better.
        self.has_answer = False

    @property
    def is_spent(self) -> bool:
        limits = self.limits
        return self.objective.nfev >= limits.max_nfev or len(self.history) >= limits.maxiter

    def root_found(self) -> Ending | None:
        fatol, f = self.limits.fatol, self.here.f
        if fatol is None or (misfit := norm(f)) > fatol:
            return None
        self.best = self.here
        return Ending(Status.ROOT, f"A root: norm(fun) = {misfit:.3g} <= `fatol` = {fatol:.3g}.")

    def evaluate(self, x: Array) -> Point:
        """Evaluate at a point of the set, unless the budget is spent."""
        if self.is_spent:
            by_calls = self.objective.nfev >= self.limits.max_nfev
            name = "`max_nfev`" if by_calls else '`options["maxiter"]`'
            limit = self.limits.max_nfev if by_calls else self.limits.maxiter
            raise Halt(
                Status.BUDGET,
                f"The budget of {name} = {limit} is spent, at cost {self.best.cost:.6g}. Raise "
                "it, or start again from the best point so far.",
            )
        try:
            point = self._evaluated_off_open_bounds(x)
        except Exception as error:
            if not self.has_answer or isinstance(error, Halt):
                raise
            point = Point(x, np.full(len(self.here.f), np.nan), math.inf, None)
        self.recent = self.recent[1], point
        return self._seen(point)

    def probe(self, x: Array) -> Point:
        """Evaluate for a difference, which the budget does not count."""
        return self._seen(self.objective.probe(x))

    def linearise(self, point: Point) -> Iterate | None:
        """Return the point with its derivatives, or None if it has none."""
        try:
            return self.objective.linearise(point, point.jacobian)
        except Exception as error:
            learn = self.objective.open_bounds.learn
            is_at_bound = isinstance(error, DOMAIN_ERRORS) and learn(
                self.region, point.x, self.here.x
            )
            if isinstance(error, Halt) or not (is_at_bound or self.has_answer):
                raise
            return None

    def with_present_jacobian(self, point: Point) -> Point:
        """Spare a last point its differences, if they would only repeat the present ones."""
        differences, here = self.objective.differences, self.here
        if differences is None or not differences.hold_between(here.x, point.x):
            return point
        return point._replace(jacobian=here.jacobian)

    def keep_lowest(self) -> None:
        """After a failure, make the lowest point seen the best one, though it was never taken."""
        if self.lowest.cost < self.best.cost and (found := self.linearise(self.lowest)):
            self.best, self.best_normal = found, None

    def advance(
        self,
        point: Point | Iterate,
        normal: Array | None = None,
        damping: float = 0.0,
        inner_iterations: int = 0,
        projection_gap: float = 0.0,
        *,
        as_best: bool = False,
    ) -> bool:
        """Make `point` the next iterate and report it; return False if it has no Jacobian."""
        if isinstance(point, Iterate):
            iterate: Iterate | None = point
        else:
            iterate = self.linearise(point) or self.linearised_nearby(point)
        if iterate is None:
            return False
        moved = point.x - self.here.x
        if iterate.cost <= self.best.cost or (as_best and self.best is self.here):
            self.best, self.best_normal = iterate, normal
        self.here = iterate
        figures = iterate.cost, optimality(iterate.gradient, normal), norm(moved), damping
        self.history.append(record_of(*figures, inner_iterations, projection_gap))
        for observer in self._observers:
            observer(self)
        return True

    def relinearise(self) -> None:
        """Take the Jacobian at this point again, after the differences were refined."""
        here = self.here
        self.here = self.objective.linearise(Point(here.x, here.f, here.cost, None)) or here
        if self.best is here:
            self.best = self.here

    def _seen(self, point: Point) -> Point:
        if point.cost < self.lowest.cost:
            self.lowest = point
        return point

    def _evaluated_off_open_bounds(self, x: Array) -> Point:
        objective, region, origin = self.objective, self.region, self.here.x
        x = objective.open_bounds.avoided(region, x, origin)
        try:
            return objective.evaluate(x)
        except DOMAIN_ERRORS:
            if not objective.open_bounds.learn(region, x, origin):
                raise
        return objective.evaluate(objective.open_bounds.avoided(region, x, origin))

    def linearised_nearby(self, point: Point) -> Iterate | None:
        """A square root has no slope at its bound, so borrow one from a little way back."""
        back = self.region.repair(point.x + _WAY_BACK * (self.here.x - point.x))
        nearby = self.evaluate(back)
        linearise = self.linearise if self.has_answer else self.objective.linearise
        borrowed = linearise(nearby) if nearby.cost < math.inf else None
        return borrowed and self.objective.linearise(point, borrowed.jacobian)


def record_of(
    cost: float, slope: float, length: float, damping: float, nit: int = 0, gap: float = 0.0
) -> dict[str, Any]:
    """Return an entry of `result.history`."""
    return {
        "cost": cost,
        "optimality": slope,
        "step_norm": length,
        "damping": damping,
        "inner_iterations": nit,
        "projection_gap": gap,
    }


def optimality(gradient: Array, normal: Array | None) -> float:
    """Return the largest entry of the gradient that the constraints do not balance."""
    sizes = np.abs(gradient if normal is None else gradient + normal)
    return float(sizes[sizes.argmax()])  # Several times as quick as `max` on a short vector.
