"""Ill-conditioned least squares within bounds, where few variables end up off them.

Each round adds the variables that pull hardest, and solves for those alone by Lawson and Hanson's
method, which never squares the Jacobian. A few equalities come along as heavy rows.
"""

import math

import numpy as np
from scipy.optimize import nnls

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.cost import BLOCKED, CALL, SCALAR, STREAMED
from lmsolve._programs.budget import Budget, Overrun
from lmsolve._programs.method import Method, Survey
from lmsolve._programs.program import Program, Step
from lmsolve._programs.sides import Frame, Sides
from lmsolve._types import EPS, Array, inner

_MOST_EQUALITIES = 10
_HEAVY = 1e3  # Beside columns of length 1. Each round also shifts away what the rows still miss.
_HOPED_ROUNDS = 8
_FEW = 48  # Variables off their bounds, beyond which the hope of a quick end is given up.
_FIRST_BATCH = 8  # Variables that one round adds, at the least.


class WorkingSet(Method):
    route = "working set (NNLS)"

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._frame, self._is_warm = Frame(region, dense=True), False
        self._is_hopeful = True  # That few variables will leave their bounds.

    @staticmethod
    def estimate(survey: Survey) -> float:
        region, (m, n) = survey.region, survey.system.jacobian.shape
        p, is_dense = region.polyhedron, isinstance(survey.system.jacobian, np.ndarray)
        if not (region.is_polyhedral and is_dense) or survey.program.is_projection:
            return math.inf
        if not p.is_equality.all() or len(p.lower) > _MOST_EQUALITIES or not p.has_bounds:
            return math.inf
        if _is_sparse_at_the_end(survey):
            return _HOPED_ROUNDS * _round_seconds(m, n, _FIRST_BATCH)
        is_plain = region.is_box and np.isinf(p.ub - p.lb).all()
        return (1 if is_plain else _HOPED_ROUNDS) * _round_seconds(m, n, n)

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        system, n, sides = program.system, len(program.x), self._frame.sides(program, 0.0)
        lower, upper = sides.lower[:n], sides.upper[:n]
        starts_small = self._is_warm or _is_sparse_at_the_end(Survey(self._region, program))
        p = (
            _vertex(lower, upper)
            if starts_small and not (self._is_warm or damping)
            else np.zeros(n)
        )
        self._is_hopeful &= starts_small
        residual, levels = program.residual + system.image(p), sides.upper[n:].copy()
        noise = 100 * EPS * math.sqrt(inner(residual, residual))
        chosen = np.flatnonzero((lower < p) & (p < upper) if starts_small else lower < upper)
        cost = math.inf
        for nit in range(1, 100 + 2 * n):
            budget.spend_short_by(_round_seconds(len(residual), n, len(chosen)), 1.0)
            if (
                self._is_hopeful
                and budget.has_rival
                and (len(chosen) > _FEW or nit > 2 * _HOPED_ROUNDS)
            ):
                self._is_hopeful = False
                raise Overrun(math.inf)
            before = p.copy()
            is_whole = _improve(program, damping, sides, levels, chosen, p, residual)
            forces = _HEAVY**2 * (sides.rows @ p - levels)
            slope = system.gradient(residual) + damping * p + forces @ sides.rows
            pulls = np.maximum(slope * (p > lower), -slope * (p < upper))
            is_free, missed = (lower < p) & (p < upper), sides.rows @ p - sides.upper[n:]
            levels -= missed * (is_whole and is_free.any())
            last, cost = cost, inner(residual, residual) + damping * inner(p, p)
            is_level = np.abs(missed).max(initial=0.0) <= noise + 1e-13 * np.abs(p).max()
            wanted = np.flatnonzero(
                ~is_free & (pulls > max(noise, 2 * pulls[is_free].max(initial=0)))
            )
            is_stuck = np.array_equal(p, before) and cost == last
            if (is_whole and is_level and not len(wanted)) or is_stuck:
                self._is_warm = True
                multipliers = np.append(-slope * ~is_free * (pulls <= 0), forces)
                return self._frame.step(program, damping, sides, p, multipliers, nit)
            chosen = np.append(is_free.nonzero()[0], _batch(wanted, pulls, int(is_free.sum())))
        raise BackendError("The working set did not settle.")


def _is_sparse_at_the_end(survey: Survey) -> bool:
    """Where bounded variables have nearly the same columns, few of them leave their bounds."""
    p = survey.region.polyhedron
    return ((p.lb > -np.inf) | (p.ub < np.inf)).mean() > 0.9 and survey.has_collinear_columns


def _round_seconds(m: int, n: int, size: int) -> float:
    reduction = 3 * BLOCKED * m * size**2 + SCALAR * 5 * m * size
    return 100 * CALL + STREAMED * m * n + reduction + 0.4 * SCALAR * min(m, size) ** 2 * size


def _vertex(lower: Array, upper: Array) -> Array:
    return np.where(lower > -np.inf, lower, np.where(upper < np.inf, upper, 0.0))


def _batch(wanted: Array, pulls: Array, free: int) -> Array:
    """Take some of those that pull hardest, and since they are alike, some from all over."""
    size = max(_FIRST_BATCH, free)
    spread = wanted[:: len(wanted) // size + 1]
    return np.union1d(wanted[np.argsort(-pulls[wanted])[: size // 2]], spread)


def _improve(
    program: Program,
    damping: float,
    sides: Sides,
    levels: Array,
    chosen: Array,
    p: Array,
    residual: Array,
) -> bool:
    """Update p and `residual` by the chosen variables; return False if a far bound stops it."""
    if not len(chosen):
        return True
    system, here = program.system, p[chosen]
    lower, upper = sides.lower[chosen], sides.upper[chosen]
    columns = system.jacobian[:, chosen] / system.scale[chosen]
    stack = [np.column_stack([sides.rows[:, chosen], sides.rows @ p - levels]) * _HEAVY]
    stack.append(np.column_stack([columns, residual]))
    if damping:
        stack.append(math.sqrt(damping) * np.column_stack([np.eye(len(here)), here]))
    triangle = np.asarray(np.linalg.qr(np.vstack(stack), mode="r"))
    # Each variable is measured from its nearer bound, and one with none is a difference of two.
    signs = np.where(here - lower <= upper - here, 1.0, -1.0)
    origin = np.where(signs > 0, lower, upper)
    is_open = np.isinf(origin)
    origin[is_open], matrix = here[is_open], triangle[:, :-1]
    target = matrix @ (here - origin) - triangle[:, -1]
    try:
        both = np.hstack([matrix * signs, -matrix[:, is_open]])
        amounts = nnls(both, target, maxiter=30 * both.shape[1])[0]
    except RuntimeError:
        raise BackendError("Lawson and Hanson's method did not converge.") from None
    there = origin + signs * amounts[: len(here)]
    there[is_open] -= amounts[len(here) :]
    kept = there.clip(lower, upper)
    if not (is_whole := np.array_equal(kept, there)):
        shares = np.divide(kept - here, there - here, out=np.ones(len(here)), where=kept != there)
        kept = np.where(shares == shares.min(), kept, here + shares.min() * (there - here))
    residual += columns @ (kept - here)
    p[chosen] = kept
    return is_whole
