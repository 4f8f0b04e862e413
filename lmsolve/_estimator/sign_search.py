"""Fit ``A @ x - B @ abs(x)`` by a search over signs: once they are fixed, the model is linear.

A sign of 0 is left open. There ``abs(x[j])`` gives way to a new variable ``t >= abs(x[j])``, which
is the convex fit in the positive and negative parts, and bounds the cost of either sign from below.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from lmsolve._errors import InfeasibleError
from lmsolve._estimator.design import joined
from lmsolve._estimator.target_fits import Problem
from lmsolve._linalg.matrices import column_norms
from lmsolve._regions.compile_region import compile_region
from lmsolve._sets.base import ConvexSet
from lmsolve._sets.custom import Oracle
from lmsolve._sets.normalise import split_sets
from lmsolve._sets.polyhedral import Box, Linear, NonNegative
from lmsolve._status import Status
from lmsolve._tolerances import NO_GAIN
from lmsolve._types import Array, Matrix

_MOST_SIGNS_TO_ENUMERATE = 10
_SCOUTING_CALLS = 100  # A descent across kinks need only find good signs, not the minimum.
_ON_KINK = 1e-7  # Of the greatest term. An interior-point solver ends near zero, never on it.


def fit_with_abs(problem: Problem, x0: Array, is_cold: bool) -> OptimizeResult:
    if problem.seeks_root:
        return problem.solve_with_kinks(x0)
    search = _Search(problem)
    if not search.is_open.any():
        return problem.solve_linear(search.matrix(search.known), x0, is_cold=is_cold)
    if is_cold and len(problem.y) > problem.size:  # With fewer rows, any x would fit.
        x0 = search.convex_start(x0)
    # An oracle's set cannot always be cut by an orthant.
    if any(isinstance(each, Oracle) for each in problem.sets):
        result = problem.solve_with_kinks(x0)
        result.success |= result.status == Status.NO_ROOT
        return result
    result = problem.solve_with_kinks(x0, max_nfev=_SCOUTING_CALLS)
    if result.status == Status.ROOT:
        return result
    result = search.refined(result.x)
    if np.count_nonzero(search.is_open) <= _MOST_SIGNS_TO_ENUMERATE:
        result = search.branched(search.known, result)
    return result


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._norms = column_norms(problem.B)
        self._column_sizes = column_norms(problem.A) + self._norms
        box = compile_region(split_sets(problem.sets)[0], problem.size).polyhedron
        # The signs that the set dictates, and any sign for a variable that B ignores.
        self.known = np.select([(box.lb >= 0) | (self._norms == 0), box.ub <= 0], [1.0, -1.0])
        self.is_open = self.known == 0

    def matrix(self, signs: Array) -> Matrix:
        """Return the linear model in x and, after it, a t for each open sign."""
        A, B = self._problem.A, self._problem.B
        return joined([[A - B * signs, -B[:, signs == 0]]], like=A)

    def convex_start(self, x: Array) -> Array:
        """Ask only ``t >= 0``, which leaves the set's own projection as cheap as it is."""
        size, start = len(x), np.append(x, np.abs(x[self.is_open]))
        positive = [NonNegative().on(slice(size, None))]
        return self._problem.solve_linear(self.matrix(self.known), start, positive, True).x[:size]

    def refined(self, x: Array) -> OptimizeResult:
        """Solve in the orthant of x, then cross the answer's kinks for as long as that pays."""
        signs = np.where(self.is_open, np.where(x < 0, -1.0, 1.0), self.known)
        best = self._solve(signs, x)
        while True:
            terms = np.abs(best.x) * self._column_sizes
            scale = max(terms.max(), np.sqrt(2 * best.cost))
            kinks = np.flatnonzero(self.is_open & (terms <= _ON_KINK * scale))
            flips = [kinks] if len(kinks) else []
            if 1 < len(kinks) <= _MOST_SIGNS_TO_ENUMERATE:
                flips += list(kinks)
            for flip in flips:
                other = signs.copy()
                other[flip] *= -1
                if (found := self._attempt(other, best.x)) and _beats(found, best):
                    signs, best = other, found
                    break
            else:
                return best

    def branched(self, signs: Array, best: OptimizeResult) -> OptimizeResult:
        """Return the best fit with these signs if it beats `best`: branch and bound."""
        found, undecided = self._attempt(signs, best.x), np.flatnonzero(signs == 0)
        if found is None:
            return best
        if not len(undecided):
            return found if _beats(found, best) else best
        if found.success and not _beats(found, best):
            return best
        x, t = np.split(found.x, [len(signs)])
        j = undecided[np.argmax((t - np.abs(x[undecided])) * self._norms[undecided])]
        for sign in (1, -1) if x[j] >= 0 else (-1, 1):
            best = self.branched(np.where(np.arange(len(signs)) == j, sign, signs), best)
        return best

    def _attempt(self, signs: Array, x: Array) -> OptimizeResult | None:
        try:
            return self._solve(signs, x)
        except InfeasibleError:
            return None

    def _solve(self, signs: Array, x: Array) -> OptimizeResult:
        sides, undecided = signs * self.is_open, signs == 0
        orthant = Box(np.where(sides > 0, 0, -np.inf), np.where(sides < 0, 0, np.inf))
        also: list[ConvexSet] = [orthant.on(slice(len(x)))]
        if undecided.any():
            picked = sp.eye_array(len(x), format="csr")[undecided]
            t = sp.eye_array(picked.shape[0])
            also.append(Linear(sp.block_array([[picked, t], [-picked, t]]), lb=0))
        start = np.append(x, np.abs(x[undecided]))
        return self._problem.solve_linear(self.matrix(signs), start, also)


def _beats(found: OptimizeResult, best: OptimizeResult) -> bool:
    return found.cost < (1 - NO_GAIN) * best.cost
