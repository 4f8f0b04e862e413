"""Programs on blocks with cheap projections: when to stop splitting, and where it ends."""

import math

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._programs.budget import Budget
from lmsolve._programs.douglas_rachford import DouglasRachford, SplitPoint, iteration_seconds
from lmsolve._programs.gaps import first_order_gap, gain, projection_gap, with_gap
from lmsolve._programs.method import INEXACT_HANDICAP, Method, Survey
from lmsolve._programs.program import Dual, Program, Step, step_to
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
_ROUNDING = 3e-14  # Of the multipliers' work, which the repair's margins cost as well.


def _hoped_iterations(survey: Survey) -> int:
    """Flat sides take longer to find, and many equalities make them degenerate."""
    p, count = survey.region.polyhedron, _HOPED_ITERATIONS
    if survey.region.is_polyhedral:
        count = int(_POLYHEDRAL_ITERATIONS * (1 + _DEGENERACY * p.is_equality.sum() / survey.n))
    return max(count, min(_links(survey), _MOST_ITERATIONS))


def _links(survey: Survey) -> int:
    """Along a chain, such as a horizon or a series, a force travels about a link an iteration."""
    if survey.region.has_cheap_projection or not any(map(sp.issparse, survey.rows)):
        return 0
    width = survey.factoring.width
    return int(survey.n / width) if 0 < width <= _CHAIN_WIDTH else 0


class Splitting(Method):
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
    def estimate(survey: Survey) -> float:
        if survey.region.is_box or (survey.region.is_polyhedral and _links(survey) > _LONG_CHAIN):
            return math.inf
        if survey.blocks is None:
            return math.inf
        costs, each = survey.factoring, iteration_seconds(survey.blocks)
        count = _hoped_iterations(survey)
        return (
            INEXACT_HANDICAP
            + costs.form
            + _HOPED_FACTORS * costs.factor
            + count * (each + costs.solve)
        )

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        if self._iteration is None:
            survey = Survey(self._region, program)
            assert survey.blocks is not None
            self._iteration = DouglasRachford(survey.blocks, survey.n, self.is_matrix_free)
            self._seconds = iteration_seconds(survey.blocks)
            self._seconds += 0.0 if self.is_matrix_free else survey.factoring.solve
        last, seconds, next_try = program.maxiter or _MOST_ITERATIONS, 0.0, 0
        self._optimism = math.sqrt(self._optimism)
        for nit, iterate in enumerate(self._iteration.iterates(program, damping), 1):
            seconds += self._seconds + iterate.products * (
                program.system.product_seconds + self._seconds / 2
            )
            if nit % _CHECK_EVERY and nit < last:
                continue
            rough, shortfall = self._estimated_shortfall(program, iterate, budget)
            if not np.isfinite(iterate.miss).all():
                raise BackendError("Splitting diverged.")
            if (rough * self._optimism <= 1 and nit >= next_try and budget.may_try) or nit == last:
                step, true = self._step(program, damping, iterate, nit, budget)
                self._optimism = min(max(true / (rough + TINY), 1.0), _MOST_OPTIMISM)
                step, will_do = budget.proved(step) if true <= 1 else (step, False)
                if will_do or (nit == last and (program.maxiter or not budget.has_rival)):
                    return step
                next_try = math.ceil(_NEXT_TRY * nit)
            if nit == last:
                break
            budget.spend_short_by(seconds, shortfall * self._optimism)
            seconds = 0.0
        raise BackendError("Splitting did not converge.")

    def _estimated_shortfall(
        self, program: Program, iterate: SplitPoint, budget: Budget
    ) -> tuple[float, float]:
        """Return the gap, estimated without a repair, over what is wanted now and in the end."""
        assert self._iteration is not None
        p, _, y, miss, force, _ = iterate
        error = self._iteration.pull(force) / program.system.scale
        normal = self._iteration.pull(y) / program.system.scale
        curvature = -inner(p, program.gradient + normal + error)
        decrease = -inner(program.gradient, p) - 0.5 * curvature
        slack = max(inner(np.abs(y), np.abs(miss)) - self._margin_cost(iterate), 0.0)
        gap = slack + first_order_gap(program, error, p, curvature)
        if not program.is_projection:
            return gap / (budget.wanted(decrease) + TINY), gap / (budget.finest(decrease) + TINY)
        shortfall = gap / (program.accuracy * abs(decrease) + TINY)
        if program.negligible < math.inf:
            x = program.x + p
            proof = projection_gap(program, x, normal, slack, self._region.bounding_box)
            shortfall = max(shortfall, proof.shortfall)
        return shortfall, shortfall

    def _step(
        self, program: Program, damping: float, iterate: SplitPoint, nit: int, budget: Budget
    ) -> tuple[Step, float]:
        """Return the repaired step, and its gap over what is wanted."""
        assert self._iteration is not None
        system, (p, z, y, miss, _, _) = program.system, iterate
        x = program.x + p / system.scale
        # The projections put variables on their faces exactly.
        for block, span in zip(self._iteration.blocks, self._iteration.spans, strict=True):
            if block.matrix is None:
                x[block.index] = z[span] - block.offset
        normal = self._iteration.pull(y) / system.scale
        x = (
            self._region.project(x).x
            if self._region.has_cheap_projection
            else self._region.settle(x)
        )
        step = step_to(x, program, damping, normal if y.any() else None, nit)
        if program.is_projection:
            slack = inner(y, z - self._iteration.values(step.x))
            proof = projection_gap(program, step.x, normal, slack, self._region.bounding_box)
            step = step._replace(gap=proof.gap, resolution=proof.resolution)
            return step, proof.shortfall if program.negligible < math.inf else 0.0
        # By weak duality, no point of the set is far below the Lagrangian at p.
        curved = system.curve(p) + damping * p
        lagrangian = inner(p, program.gradient + 0.5 * curved) + inner(y, miss)
        gap = max(-gain(step) - lagrangian - self._margin_cost(iterate), 0.0)
        error = program.gradient + curved + normal
        gap += first_order_gap(program, error, p, inner(p, curved))
        blur = self._iteration.blur(iterate) / system.scale
        if np.linalg.norm(blur) > np.linalg.norm(error):
            self._iteration.soften()
        dual = Dual(p, normal, inner(normal, p) - inner(y, miss))
        step = with_gap(step, program, gap)._replace(dual=dual)
        decrease = gain(step)
        step = step._replace(resolution=budget.resolution(decrease))
        return step, step.gap / (budget.wanted(decrease) + TINY)

    @staticmethod
    def _margin_cost(iterate: SplitPoint) -> float:
        return _ROUNDING * math.sqrt(inner(iterate.y, iterate.y) * inner(iterate.z, iterate.z))


class MatrixFreeSplitting(Splitting):
    """It solves its linear systems by conjugate gradients, and factorises only the blocks."""

    route = "splitting (ADMM) with conjugate gradients"
    is_matrix_free = True

    @staticmethod
    def estimate(survey: Survey) -> float:
        if survey.program.is_projection or survey.is_diagonal:
            return math.inf
        if survey.region.has_cheap_projection or not survey.blocks:
            return math.inf
        costs = survey.region.projection_factoring
        each = iteration_seconds(survey.blocks)
        each += _INNER_PRODUCTS * (survey.system.product_seconds + costs.solve + each / 2)
        count = _hoped_iterations(survey)
        seconds = INEXACT_HANDICAP + _HOPED_FACTORS * costs.total + count * each
        return seconds if seconds < Splitting.estimate(survey) else math.inf
