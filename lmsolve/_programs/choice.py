"""Choose the step strategy, by asking the set and the algebra what they can do."""

from collections.abc import Callable
from functools import cached_property

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.iterative import IterativeSystem
from lmsolve._linalg.system import System
from lmsolve._programs.block_active_set import BlockActiveSet
from lmsolve._programs.dual_active_set import SMALL, DualActiveSet
from lmsolve._programs.free import FreeStep, FreeStepFirst
from lmsolve._programs.program import Method, Program, Step
from lmsolve._programs.projected_gradient import ProjectedGradient
from lmsolve._programs.splitting import Splitting
from lmsolve._programs.vertices import Vertices


def choose_stepper(region: Region, algebra: type[System]) -> Method:
    p = region.polyhedron
    if region.is_whole_space:
        return FreeStep()
    if region.is_polyhedral and algebra is DenseSystem and len(p.lb) <= SMALL:
        if p.has_rows:
            return _exact(region, algebra)
        return FreeStepFirst(region, lambda: _exact(region, algebra), may_project=False)
    if region.has_cheap_projection:
        return FreeStepFirst(region, lambda: _exact(region, algebra), may_project=True)
    return _exact(region, algebra)


def _exact(region: Region, algebra: type[System]) -> Method:
    if algebra is IterativeSystem:
        return ProjectedGradient(region)
    if region.is_polyhedral:
        m, n = region.polyhedron.rows.shape

        def large() -> Method:
            return Fallback(BlockActiveSet(region), lambda: _conic(region))

        suits_daqp = algebra is DenseSystem and n <= max(SMALL, min(10 * m, 600))
        return Fallback(DualActiveSet(region), large) if suits_daqp else large()
    if region.conic_form() is None:
        splitting = Splitting(region, is_last_resort=True)
        if region.has_cheap_projection:
            return splitting
        return Fallback(Vertices(region), lambda: splitting)
    if region.has_cheap_projection:
        return Fallback(Splitting(region, is_last_resort=False), lambda: _conic(region))
    return _conic(region)


def _conic(region: Region) -> Method:
    from lmsolve._programs.conic import ConicStep

    return ConicStep(region)


class Fallback:
    """One strategy, and a second for the subproblems on which it fails."""

    def __init__(self, first: Method, second: Callable[[], Method]) -> None:
        self._first, self._make_second = first, second
        self._failures, self._has_failed = 0, False

    @cached_property
    def _second(self) -> Method:
        return self._make_second()

    @property
    def route(self) -> str:
        return self._first.route + (f", or else {self._second.route}" if self._has_failed else "")

    def solve(self, model: Program, damping: float) -> Step:
        if self._failures < 5:  # In a row.
            try:
                step = self._first.solve(model, damping)
                self._failures = 0
                return step
            except BackendError:
                self._failures, self._has_failed = self._failures + 1, True
        return self._second.solve(model, damping)
