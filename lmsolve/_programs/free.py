"""Steps that ignore the set: alone, or as a cheap first try."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._linalg.system import Unfinished
from lmsolve._programs.program import Method, Program, Step, step_to
from lmsolve._types import EPS

_KEPT_SHARE = 0.9


class FreeStep:
    route = "unconstrained"

    def solve(self, model: Program, damping: float) -> Step:
        system, gap = model.system, 0.0
        try:
            p = system.solve(damping, model.residual, model.gradient, model.accuracy)
        except Unfinished as stopped:
            p, gap = stopped.p, np.inf
        return step_to(model.x + p / system.scale, model, damping, gap=gap)


class FreeStepFirst:
    """Take the free step if it is in the set, or if its projection keeps most of its decrease.

    No step within the set gains more than the free one, so such a step is provably good.
    """

    def __init__(self, region: Region, exact: Callable[[], Method], may_project: bool) -> None:
        self._region, self._make_exact, self._may_project = region, exact, may_project
        self._is_hopeful, self._needed_exact = True, False

    @cached_property
    def _exact(self) -> Method:
        self._needed_exact = True
        return self._make_exact()

    @property
    def route(self) -> str:
        if self._needed_exact:
            return self._exact.route
        return "unconstrained, then projected" if self._may_project else "unconstrained"

    def solve(self, model: Program, damping: float) -> Step:
        if self._is_hopeful and (step := self._cheap(model, damping)) is not None:
            return step
        step = self._exact.solve(model, damping)
        nears_root = self._may_project and step.decrease > 0.499 * (model.residual @ model.residual)
        self._is_hopeful = step.normal is None or nears_root
        return step

    def _cheap(self, model: Program, damping: float) -> Step | None:
        if self._may_project and not model.system.is_easy(damping):
            return None
        free = FreeStep().solve(model, damping)
        if self._region.contains(free.x) and self._region.settle(free.x) is free.x:
            return free
        if not (self._may_project and np.isfinite(free.length)):
            return None
        step = step_to(self._region.project(free.x).x, model, damping)
        loss = _gain(free) - _gain(step)
        rounding = 100 * EPS * np.linalg.norm(model.system.scale * step.x)
        if loss <= (1 - _KEPT_SHARE) * _gain(free) or np.linalg.norm(step.p - free.p) <= rounding:
            return step._replace(gap=max(loss, 0.0) + free.gap)
        return None


def _gain(step: Step) -> float:
    return step.decrease - 0.5 * step.damping * step.length**2
