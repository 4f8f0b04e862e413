"""Steps on a set that is known by its linear minimiser: simplicial decomposition."""

import math

import numpy as np
from scipy.optimize import nnls

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._programs.budget import Budget
from lmsolve._programs.gaps import is_enough, with_gap
from lmsolve._programs.method import Method, Survey
from lmsolve._programs.program import Dual, Program, Step, step_to
from lmsolve._types import TINY, Array


class Vertices(Method):
    """Minimise over the hull of some points of the set, then add the most promising vertex."""

    route = "simplicial decomposition"
    needs_factors = False

    @staticmethod
    def estimate(survey: Survey) -> float:
        """It goes first where a set has neither a projection nor a conic form of its own."""
        return math.inf if survey.region.has_cheap_projection or survey.region.is_conic else 0.0

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        self._vertices: list[Array] = []

    def solve(self, program: Program, damping: float, budget: Budget) -> Step:
        system, m = program.system, len(program.residual)
        size = np.linalg.norm(program.residual) or 1.0

        def column(point: Array) -> Array:
            p = (point - program.x) * system.scale
            return np.append(program.residual + system.image(p), np.sqrt(damping) * p) / size

        points = [*self._vertices, program.x]
        columns = [column(point) for point in points]
        for nit in range(1, 200 + 10 * len(program.x)):
            weights = _least_norm_mixture(np.array(columns).T)
            used = np.flatnonzero(weights)
            points, columns = [points[k] for k in used], [columns[k] for k in used]
            x = self._region.polyhedron.clip(weights[used] @ np.array(points))
            here = column(x)
            dual = _across(np.array(columns), here)
            slope = size * (system.gradient(dual[:m]) + np.sqrt(damping) * dual[m:])
            vertex = self._region.minimize_linear(slope * system.scale)
            if vertex is None:
                raise BackendError("The set has no vertex in a direction of descent.")
            # Weak duality gives this bound, whatever the dual vector.
            gap = slope @ ((x - vertex) * system.scale) + 0.5 * size**2 * np.sum((here - dual) ** 2)
            step = with_gap(step_to(x, program, damping, -slope, nit), program, float(gap))
            dual_level = -float(slope @ ((vertex - program.x) * system.scale))
            step = step._replace(dual=Dual(step.p, -slope, dual_level))
            if is_enough(step, program) or any(np.array_equal(vertex, point) for point in points):
                break
            points.append(vertex)
            columns.append(column(vertex))
        self._vertices = points
        return step


def _across(columns: Array, mixture: Array) -> Array:
    """Return the part of `mixture` that is normal to the hull; the rest is only its rounding."""
    edges = columns - columns[np.abs(columns).max(axis=1).argmin()]
    edges /= np.abs(edges).max(axis=1, keepdims=True) + TINY
    return mixture - np.linalg.lstsq(edges.T, mixture, rcond=1e-14)[0] @ edges


def _least_norm_mixture(columns: Array) -> Array:
    """Return the weights of the shortest vector in the columns' hull (Lawson and Hanson)."""
    matrix = np.vstack([columns, np.ones(columns.shape[1])])
    try:
        weights = nnls(matrix, np.append(np.zeros(len(columns)), 1.0), maxiter=50 * len(matrix))[0]
    except RuntimeError:
        raise BackendError("The weights of the vertices could not be found.") from None
    return weights / weights.sum()
