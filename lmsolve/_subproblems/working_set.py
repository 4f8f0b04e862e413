"""Ill-conditioned least squares within bounds, where few variables end up off them.

Each round adds the variables that pull hardest, and solves for those alone by Lawson and Hanson's
solver, which never squares the Jacobian. A few equalities come along as heavy rows.
"""

import math

import numpy as np
from scipy.optimize import nnls

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.timings import BLOCKED, CALL, SCALAR, STREAMED
from lmsolve._subproblems.scaled_polyhedron import ScaledLimits, ScaledPolyhedron
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._subproblems.subproblem_solver import Structure, SubproblemSolver
from lmsolve._subproblems.work_budget import Overrun, WorkBudget
from lmsolve._types import EPS, Array, inner

_MOST_EQUALITIES = 10
_HEAVY = 1e3  # Beside columns of length 1. Each round also shifts away what the rows still miss.
_HOPED_ROUNDS = 8
_FEW = 48  # Variables off their bounds, beyond which the hope of a quick end is given up.
_FIRST_BATCH = 8  # Variables that one round adds, at the least.


class WorkingSet(SubproblemSolver):
    route = "working set (NNLS)"

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._scaled, self._is_warm = ScaledPolyhedron(region, dense=True), False
        self._is_hopeful = True  # That few variables will leave their bounds.

    @staticmethod
    def estimate(structure: Structure) -> float:
        region, (m, n) = structure.region, structure.system.jacobian.shape
        p, is_dense = region.polyhedron, isinstance(structure.system.jacobian, np.ndarray)
        if not (region.is_polyhedral and is_dense) or structure.subproblem.is_projection:
            return math.inf
        if not p.is_equality.all() or len(p.lower) > _MOST_EQUALITIES or not p.has_bounds:
            return math.inf
        if _is_sparse_at_the_end(structure):
            return _HOPED_ROUNDS * _round_seconds(m, n, _FIRST_BATCH)
        is_plain = region.is_box and np.isinf(p.ub - p.lb).all()
        return (1 if is_plain else _HOPED_ROUNDS) * _round_seconds(m, n, n)

    def solve(self, subproblem: Subproblem, damping: float, budget: WorkBudget) -> Step:
        system, n, sides = subproblem.system, len(subproblem.x), self._scaled.sides(subproblem, 0.0)
        lower, upper = sides.lower[:n], sides.upper[:n]
        starts_small = self._is_warm or _is_sparse_at_the_end(Structure(self._region, subproblem))
        p = (
            _vertex(lower, upper)
            if starts_small and not (self._is_warm or damping)
            else np.zeros(n)
        )
        self._is_hopeful &= starts_small
        residual, targets = subproblem.residual + system.jvp(p), sides.upper[n:].copy()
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
            is_whole = _improve(subproblem, damping, sides, targets, chosen, p, residual)
            forces = _HEAVY**2 * (sides.rows @ p - targets)
            slope = system.gradient(residual) + damping * p + forces @ sides.rows
            slopes = np.maximum(slope * (p > lower), -slope * (p < upper))
            is_free, missed = (lower < p) & (p < upper), sides.rows @ p - sides.upper[n:]
            targets -= missed * (is_whole and is_free.any())
            last, cost = cost, inner(residual, residual) + damping * inner(p, p)
            meets_rows = np.abs(missed).max(initial=0.0) <= noise + 1e-13 * np.abs(p).max()
            wanted = np.flatnonzero(
                ~is_free & (slopes > max(noise, 2 * slopes[is_free].max(initial=0)))
            )
            is_stuck = np.array_equal(p, before) and cost == last
            if (is_whole and meets_rows and not len(wanted)) or is_stuck:
                self._is_warm = True
                multipliers = np.append(-slope * ~is_free * (slopes <= 0), forces)
                return self._scaled.step(subproblem, damping, sides, p, multipliers, nit)
            chosen = np.append(is_free.nonzero()[0], _batch(wanted, slopes, int(is_free.sum())))
        raise BackendError("The working set did not settle.")


def _is_sparse_at_the_end(structure: Structure) -> bool:
    """Where bounded variables have nearly the same columns, few of them leave their bounds."""
    p = structure.region.polyhedron
    return ((p.lb > -np.inf) | (p.ub < np.inf)).mean() > 0.9 and structure.has_collinear_columns


def _round_seconds(m: int, n: int, size: int) -> float:
    reduction = 3 * BLOCKED * m * size**2 + SCALAR * 5 * m * size
    return 100 * CALL + STREAMED * m * n + reduction + 0.4 * SCALAR * min(m, size) ** 2 * size


def _vertex(lower: Array, upper: Array) -> Array:
    return np.where(lower > -np.inf, lower, np.where(upper < np.inf, upper, 0.0))


def _batch(wanted: Array, slopes: Array, free: int) -> Array:
    """Take some of those that pull hardest, and since they are alike, some from all over."""
    size = max(_FIRST_BATCH, free)
    spread = wanted[:: len(wanted) // size + 1]
    return np.union1d(wanted[np.argsort(-slopes[wanted])[: size // 2]], spread)


def _improve(
    subproblem: Subproblem,
    damping: float,
    sides: ScaledLimits,
    targets: Array,
    chosen: Array,
    p: Array,
    residual: Array,
) -> bool:
    """Update p and `residual` by the chosen variables; return False if a far bound stops it."""
    if not len(chosen):
        return True
    system, here = subproblem.system, p[chosen]
    lower, upper = sides.lower[chosen], sides.upper[chosen]
    columns = system.jacobian[:, chosen] / system.scale[chosen]
    stack = [np.column_stack([sides.rows[:, chosen], sides.rows @ p - targets]) * _HEAVY]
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
