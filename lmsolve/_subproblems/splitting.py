"""Programs on blocks with cheap projections: when to stop splitting, and where it ends."""

import math

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._subproblems.douglas_rachford import DouglasRachford, SplitPoint, iteration_seconds
from lmsolve._subproblems.gap_estimates import first_order_gap, gain, projection_gap, with_gap
from lmsolve._subproblems.subproblem import Dual, Step, Subproblem, step_to
from lmsolve._subproblems.subproblem_solver import INEXACT_HANDICAP, Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import WorkBudget
from lmsolve._types import TINY, inner

_HOPED_ITERATIONS = 60
_POLYHEDRAL_ITERATIONS = 120
_DEGENERACY = 15  # Their growth with the share of the variables that equalities determine.
_CHAIN_WIDTH, _LONG_CHAIN = 40, 100  # The width of its envelope, and its links.
_HOPED_FACTORS = 2
_INNER_PRODUCTS = 4  # For one linear system, where there is no factor.
_MOST_ITERATIONS = 5000
_CHECK_EVERY = 3
_NEXT_TRY = 1.1  # A repair is dear, so after a failed one the iterations grow by this factor.
_MOST_OPTIMISM = 100.0
_MARGIN_COST = 3e-14  # Of the multipliers' work, which the repair's margins cost as well.


def _hoped_iterations(structure: Structure) -> int:
    """Flat sides take longer to find, and many equalities make them degenerate."""
    p, count = structure.region.polyhedron, _HOPED_ITERATIONS
    if structure.region.is_polyhedral:
        count = int(_POLYHEDRAL_ITERATIONS * (1 + _DEGENERACY * p.is_equality.sum() / structure.n))
    return max(count, min(_links(structure), _MOST_ITERATIONS))


def _links(structure: Structure) -> int:
    """Along a chain, such as a horizon or a series, a force travels about a link an iteration."""
    if structure.region.has_cheap_projection or not any(map(sp.issparse, structure.rows)):
        return 0
    width = structure.factoring.width
    return int(structure.n / width) if 0 < width <= _CHAIN_WIDTH else 0


class Splitting(SubproblemSolver):
    route = "splitting (ADMM)"
    needs_factors = False
    is_matrix_free = False
    trial_share = 0.2  # It is erratic until its penalties are balanced.

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._iteration: DouglasRachford | None = None
        self._seconds = 0.0
        self._optimism = 1.0  # By how much a repaired step's gap exceeds the quick estimate.

    @staticmethod
    def estimate(structure: Structure) -> float:
        if structure.region.is_box or (
            structure.region.is_polyhedral and _links(structure) > _LONG_CHAIN
        ):
            return math.inf
        if structure.blocks is None:
            return math.inf
        costs, each = structure.factoring, iteration_seconds(structure.blocks)
        count = _hoped_iterations(structure)
        return (
            INEXACT_HANDICAP
            + costs.form
            + _HOPED_FACTORS * costs.factor
            + count * (each + costs.solve)
        )

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        if self._iteration is None:
            structure = Structure(self._region, subproblem)
            assert structure.blocks is not None
            self._iteration = DouglasRachford(structure.blocks, structure.n, self.is_matrix_free)
            self._seconds = iteration_seconds(structure.blocks)
            self._seconds += 0.0 if self.is_matrix_free else structure.factoring.solve
        last, seconds, next_try = subproblem.maxiter or _MOST_ITERATIONS, 0.0, 0
        self._optimism = math.sqrt(self._optimism)
        for nit, iterate in enumerate(self._iteration.iterates(subproblem, damping), 1):
            seconds += self._seconds + iterate.products * (
                subproblem.system.product_seconds + self._seconds / 2
            )
            if nit % _CHECK_EVERY and nit < last:
                continue
            rough, shortfall = self._estimated_shortfall(subproblem, iterate, budget)
            if not np.isfinite(iterate.miss).all():
                raise BackendError("Splitting diverged.")
            if (rough * self._optimism <= 1 and nit >= next_try and budget.may_try) or nit == last:
                step, true = self._step(subproblem, damping, iterate, nit, budget)
                self._optimism = min(max(true / (rough + TINY), 1.0), _MOST_OPTIMISM)
                step, will_do = budget.proved(step) if true <= 1 else (step, False)
                if will_do or (nit == last and (subproblem.maxiter or not budget.has_rival)):
                    return step
                next_try = math.ceil(_NEXT_TRY * nit)
            if nit == last:
                break
            budget.spend_short_by(seconds, shortfall * self._optimism)
            seconds = 0.0
        raise BackendError("Splitting did not converge.")

    def _estimated_shortfall(
        self, subproblem: Subproblem, iterate: SplitPoint, budget: WorkBudget
    ) -> tuple[float, float]:
        """Return the gap, estimated without a repair, over what is wanted now and in the end."""
        assert self._iteration is not None
        p, _, y, miss, force, _ = iterate
        error = self._iteration.rmatvec(force) / subproblem.system.scale
        normal = self._iteration.rmatvec(y) / subproblem.system.scale
        curvature = -inner(p, subproblem.gradient + normal + error)
        decrease = -inner(subproblem.gradient, p) - 0.5 * curvature
        slack = max(inner(np.abs(y), np.abs(miss)) - self._margin_cost(iterate), 0.0)
        gap = slack + first_order_gap(subproblem, error, p, curvature)
        if not subproblem.is_projection:
            return gap / (budget.wanted(decrease) + TINY), gap / (budget.finest(decrease) + TINY)
        shortfall = gap / (subproblem.accuracy * abs(decrease) + TINY)
        if not subproblem.is_uncertified:
            x = subproblem.x + p
            proof = projection_gap(subproblem, x, normal, slack, self._region.bounding_box)
            shortfall = max(shortfall, proof.shortfall)
        return shortfall, shortfall

    def _step(
        self,
        subproblem: Subproblem,
        damping: float,
        iterate: SplitPoint,
        nit: int,
        budget: WorkBudget,
    ) -> tuple[Step, float]:
        """Return the repaired step, and its gap over what is wanted."""
        assert self._iteration is not None
        system, (p, z, y, miss, _, _) = subproblem.system, iterate
        x = subproblem.x + p / system.scale
        # The projections put variables on their faces exactly.
        for block, span in zip(self._iteration.blocks, self._iteration.spans, strict=True):
            if block.matrix is None:
                x[block.index] = z[span] - block.offset
        normal = self._iteration.rmatvec(y) / system.scale
        x = (
            self._region.project(x).x
            if self._region.has_cheap_projection
            else self._region.repair(x)
        )
        step = step_to(x, subproblem, damping, normal if y.any() else None, nit)
        if subproblem.is_projection:
            slack = inner(y, z - self._iteration.values(step.x))
            proof = projection_gap(subproblem, step.x, normal, slack, self._region.bounding_box)
            step = step._replace(gap=proof.gap, resolution=proof.resolution)
            return step, 0.0 if subproblem.is_uncertified else proof.shortfall
        # By weak duality, no point of the set is far below the Lagrangian at p.
        hessp = system.hessp(p) + damping * p
        lagrangian = inner(p, subproblem.gradient + 0.5 * hessp) + inner(y, miss)
        gap = max(-gain(step) - lagrangian - self._margin_cost(iterate), 0.0)
        error = subproblem.gradient + hessp + normal
        gap += first_order_gap(subproblem, error, p, inner(p, hessp))
        rounding_error = self._iteration.rounding_error(iterate) / system.scale
        if np.linalg.norm(rounding_error) > np.linalg.norm(error):
            self._iteration.soften()
        dual = Dual(p, normal, inner(normal, p) - inner(y, miss))
        step = with_gap(step, subproblem, gap)._replace(dual=dual)
        decrease = gain(step)
        step = step._replace(resolution=budget.resolution(decrease))
        return step, step.gap / (budget.wanted(decrease) + TINY)

    @staticmethod
    def _margin_cost(iterate: SplitPoint) -> float:
        return _MARGIN_COST * math.sqrt(inner(iterate.y, iterate.y) * inner(iterate.z, iterate.z))


class MatrixFreeSplitting(Splitting):
    """It solves its linear systems by conjugate gradients, and factorises only the blocks."""

    route = "splitting (ADMM) with conjugate gradients"
    is_matrix_free = True

    @staticmethod
    def estimate(structure: Structure) -> float:
        if structure.subproblem.is_projection or structure.is_diagonal:
            return math.inf
        if structure.region.has_cheap_projection or not structure.blocks:
            return math.inf
        costs = structure.region.projection_factoring
        each = iteration_seconds(structure.blocks)
        each += _INNER_PRODUCTS * (structure.system.product_seconds + costs.solve + each / 2)
        count = _hoped_iterations(structure)
        seconds = INEXACT_HANDICAP + _HOPED_FACTORS * costs.total + count * each
        return seconds if seconds < Splitting.estimate(structure) else math.inf
