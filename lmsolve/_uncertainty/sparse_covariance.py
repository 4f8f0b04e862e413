"""A block of the covariance for a sparse Jacobian, by one solve for each of its columns."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import splu

from lmsolve._geometry.region import Region
from lmsolve._linalg.factorisers import ldl
from lmsolve._linalg.matrices import column_norms, require_dense, weighted_rows
from lmsolve._residuals.losses import RobustLoss
from lmsolve._types import TINY, Array, irregular, sizes_or_one
from lmsolve._uncertainty.active_face import LEAST_OUTSIDE, OUTSIDE, sampled_normals, touching
from lmsolve._uncertainty.covariance import NOTICED, marked
from lmsolve._uncertainty.sandwich import MOST_LOST

# Beside columns and normals of length 1. It swamps the directions that the data do not see, and so
# marks them, and it lets dependent constraints be factorised.
_RIDGE = 1e-13
_RIDGE_RATIO = 4.0  # Each null direction multiplies the determinant by the ridge's factor.
_PIVOT_THRESHOLD = 1e-4
_LONG_ROW = 300  # Entries. A longer row would fill the normal equations, so it borders them.
_COLUMNS_AT_ONCE = 32
_POWER_STEPS, _SERIES_ERROR = 30, 1e-5
_ALL_ACROSS = 1e-9  # The most of an axis that the errors of sampled normals leave along the face.


def sparse_covariance(
    jacobian: sp.csr_array,
    region: Region,
    start: Array,
    result: OptimizeResult,
    loss: RobustLoss | None,
    wanted: Array,
) -> Array:
    """Return the covariance of the `wanted` variables, with the noise taken from the residuals."""
    x, f, norms = result.x, result.fun, column_norms(jacobian)
    misfit = math.sqrt(2 * result.cost)
    noticed = max(misfit, NOTICED * float(np.linalg.norm(norms * x))) / math.sqrt(len(f))
    resolution = np.fmin(noticed / norms, np.maximum(np.abs(x), sizes_or_one(start)))
    is_free, normals = _face(region.tangent(x), x, result.grad, resolution)
    # A variable that only constraints determine borrows the others' scale.
    norms = np.where(norms > 0, norms, np.median(norms[norms > 0]) if norms.any() else 1.0)
    to_scaled = sp.diags_array(1 / norms, format="csc")[:, is_free.nonzero()[0]]
    require_dense((len(wanted), len(wanted)), 2)
    covariance = np.zeros((len(wanted), len(wanted)))
    if not is_free.any():
        return marked(covariance, np.inf, is_free[wanted], ~is_free[wanted])
    matrix = sp.csr_array(jacobian @ to_scaled)
    system = _BorderedSystem(matrix, sp.csr_array(normals @ to_scaled))
    dof = len(f) - system.rank()
    scatter = None if loss is None else _Sandwich(system, matrix, f, loss, max(dof, 1))
    chosen = sp.csr_array(to_scaled)[wanted]
    whole, seen, unseen = np.empty((3, len(wanted)))
    for first in range(0, len(wanted), _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        sides = chosen[part].toarray().T
        columns = system.solve(sides)
        effects = matrix @ columns
        whole[part], seen[part] = np.vecdot(sides.T, columns.T), np.vecdot(effects.T, effects.T)
        unseen[part] = _RIDGE * np.vecdot(columns.T, columns.T)
        if scatter is None:  # This cancels the ridge's bias.
            columns = misfit**2 / max(dof, 1) * (columns + _RIDGE * system.solve(columns))
        else:
            columns = scatter.times(columns)
        covariance[:, part] = chosen @ columns
    # Where a ridge sets the variance, it is either that of the variables or that of the normals.
    is_ridged, is_unknown = ~(seen > 0.5 * np.abs(whole)), unseen > 0.5 * (whole - seen)
    symmetric, variance = 0.5 * (covariance + covariance.T), 1.0 if dof > 0 else np.inf
    return marked(symmetric, variance, is_ridged & is_unknown, is_ridged & ~is_unknown)


def _face(region: Region, x: Array, gradient: Array, resolution: Array) -> tuple[Array, Any]:
    """Return which variables are off their bounds, and the normals of the other constraints."""
    at_bound, is_active = touching(region.polyhedron, x, resolution)
    if region.is_polyhedral:
        return ~at_bound, sp.csr_array(region.polyhedron.rows)[is_active.nonzero()[0]]
    length = max(OUTSIDE * resolution.min(), LEAST_OUTSIDE * np.abs(x).max())
    normals = sampled_normals(region, x, gradient, ~at_bound, length)
    is_held = np.vecdot(normals.T, normals.T) > 1 - _ALL_ACROSS  # They are orthonormal.
    return ~(at_bound | is_held), sp.csr_array(normals)


class _BorderedSystem:
    """The normal equations, bordered by the long rows and by the normals."""

    def __init__(self, matrix: sp.csr_array, normals: sp.csr_array) -> None:
        is_long = np.diff(matrix.indptr) > _LONG_ROW
        short, lengths = matrix[~is_long], np.sqrt(normals.multiply(normals).sum(axis=1))
        normals = (sp.diags_array(1 / (lengths + TINY)) @ normals).tocsr()[lengths > 0]
        border = sp.vstack([matrix[is_long], normals])
        self._counts = matrix.shape[1], np.count_nonzero(is_long), normals.shape[0]
        self._matrix = sp.block_array([[short.T @ short, border.T], [border, None]], format="csr")
        # The order depends on the pattern alone, so a large ridge keeps this factorisation safe.
        self._order = ldl(sp.csc_matrix(sp.triu(self._ridged(1.0, 1.0)))).factors()[2]
        self._factors = self._factorised(_RIDGE, _RIDGE)

    def _ridged(self, on_variables: float, on_normals: float) -> sp.csr_array:
        diagonal = np.repeat([on_variables, -1.0, -on_normals], self._counts)
        return sp.csr_array(self._matrix + sp.diags_array(diagonal))

    def _factorised(self, on_variables: float, on_normals: float) -> Any:
        ordered = self._ridged(on_variables, on_normals)[self._order][:, self._order].tocsc()
        return splu(ordered, "NATURAL", _PIVOT_THRESHOLD if any(self._counts[1:]) else 0.0)

    def solve(self, sides: Array) -> Array:
        padded = np.zeros((len(self._order), sides.shape[1]))
        padded[: len(sides)] = sides
        padded[self._order] = self._factors.solve(padded[self._order])
        return padded[: len(sides)]

    def rank(self) -> int:
        """Return the number of directions along the face that the data determine."""

        def nullity(*ridges: float) -> int:
            pivots = [each.U.diagonal() for each in (self._factorised(*ridges), self._factors)]
            larger, present = (np.log(np.abs(each)).sum() for each in pivots)
            return round((larger - present) / math.log(_RIDGE_RATIO))

        n, _, normals = self._counts
        dependent = nullity(_RIDGE, _RIDGE_RATIO * _RIDGE) if normals else 0
        return int(n - (normals - dependent) - nullity(_RIDGE_RATIO * _RIDGE, _RIDGE))


class _Sandwich:
    """The rule of `sandwich` by solves alone. Each point's leverage is taken to be the mean one."""

    def __init__(
        self, system: _BorderedSystem, weighted: sp.csr_array, f: Array, loss: RobustLoss, dof: int
    ) -> None:
        slope, curvature = loss.weights(f)
        self._system, self._rows = system, weighted_rows(weighted, 1 / loss.scipy_row_weights(f))
        self._variances, self._negative = (slope * f) ** 2 * len(f) / dof, np.maximum(-curvature, 0)
        v, most = irregular(weighted.shape[1])[:, None], 0.0
        for _ in range(_POWER_STEPS if self._negative.any() else 0):
            v = self._through(self._negative, v / (np.linalg.norm(v) + TINY))
            most = float(np.linalg.norm(v))
        self._negative *= MOST_LOST / max(most, MOST_LOST)
        self._terms = math.ceil(math.log(_SERIES_ERROR, min(most, MOST_LOST))) if most else 0

    def times(self, columns: Array) -> Array:
        """Take the inverse Hessian's product with some vectors, and return the covariance's."""
        return self._corrected(self._through(self._variances, self._corrected(columns)))

    def _through(self, weights: Array, v: Array) -> Array:
        return self._system.solve(self._rows.T @ (weights[:, None] * (self._rows @ v)))

    def _corrected(self, columns: Array) -> Array:
        """Allow for the negative curvature of outliers, by Neumann's series."""
        found = columns
        for _ in range(self._terms):
            found = columns + self._through(self._negative, found)
        return found
