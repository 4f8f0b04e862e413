"""What a solver must give, and what it may look at to estimate its time."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from lmsolve._geometry.block import Block
from lmsolve._geometry.region import Region
from lmsolve._geometry.whole_region import whole_block
from lmsolve._linalg.fill_estimates import Factoring, factoring
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._types import Matrix, inner

# Seconds that an inexact solver must save, since an exact one also leaves a cleaner answer.
INEXACT_HANDICAP = 3e-3
_COLLINEAR = 0.1


class Structure:
    """The sizes and costs of a subproblem, each worked out when a solver first asks."""

    def __init__(self, region: Region, subproblem: Subproblem) -> None:
        self.region, self.subproblem, self.system = region, subproblem, subproblem.system
        self.n = len(subproblem.x)

    @cached_property
    def blocks(self) -> list[Block] | None:
        """The set as blocks, if it can be split."""
        region = self.region
        if (blocks := region.blocks) is not None or self.subproblem.is_projection:
            return blocks
        return [whole_block(region)] if region.has_cheap_projection or not region.is_conic else None

    @cached_property
    def rows(self) -> list[Matrix]:
        """The matrices by which the constraints tie variables together."""
        region = self.region
        is_one_block = not region.is_polyhedral and not region.blocks and self.blocks
        return [] if is_one_block else region.coupling_rows

    @cached_property
    def is_diagonal(self) -> bool:
        jacobian = self.system.jacobian
        return isinstance(self.system, SparseSystem) and bool(np.diff(jacobian.indptr).max() <= 1)

    @cached_property
    def has_collinear_columns(self) -> bool:
        """Whether a dense Jacobian's curvature along the gradient is like that of equal columns."""
        if not isinstance(self.system.jacobian, np.ndarray):
            return False
        jvp, gradient = self.system.jvp(self.subproblem.gradient), self.subproblem.gradient
        return inner(jvp, jvp) > _COLLINEAR * self.n * inner(gradient, gradient)

    @cached_property
    def factoring(self) -> Factoring:
        """The costs of factorising the Hessian together with `rows`."""
        if self.is_diagonal and self.rows:
            return self.region.projection_factoring
        alone = self.system.factoring
        return factoring(self.system.jacobian, self.rows, alone) if self.rows else alone


class SubproblemSolver(ABC):
    """One way to solve subproblems on one set. It keeps warm starts from each to the next."""

    route: str  # As the result's `route` shows it.
    needs_factors = True  # If so, it is given `system.direct`, which has `hessian` and `parts`.
    trial_share = 0.05  # Of its rival's time, after which its rate of convergence is believed.
    repeats = 1.0  # What the rest of a nonlinear solve would cost it, in solves from cold.
    patience = 1.0  # Times its rival's time, which it may foresee for itself and still go on.

    def __init__(self, region: Region) -> None:
        self._region = region

    @staticmethod
    @abstractmethod
    def estimate(structure: Structure) -> float:
        """Return the seconds for one solve, from `_linalg.timings`; inf if it does not apply."""

    @staticmethod
    def second_estimate(structure: Structure, rival: float) -> float:
        """Return a dearer and closer estimate, if it might be below the first choice's `rival`."""
        return math.inf

    @abstractmethod
    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        """Return the step, built by `step_to`, or raise `BackendError` to let another try.

        An iterative solver asks `budget` when to stop, and tells it what each iteration costs.
        """
