"""Split a force among the active constraints, which gives their Lagrange multipliers."""

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.region import Region
from lmsolve._nonlinear.linear_least_squares import least_squares
from lmsolve._nonlinear.linearisation import unit_rows
from lmsolve._types import Array, Matrix

_MOST_NORMALS = 30
_BALANCED = 1e-7  # The share of the force that may be left over.
# Shares of x: short enough to stay by one normal, and long beside the projection's error.
_EXACT_PROBE, _ITERATIVE_PROBE = 1e-7, 1e-4
_LEAST_NORMAL = 1e-3  # Of a probe. If the projection takes less away, no curved side is in the way.


def multipliers_of(
    force: Array,
    rows: Matrix,
    sides: tuple[Array, Array],
    scale: Array,
    convex: Region,
    x: Array,
    most_normals: int = _MOST_NORMALS,
) -> Array:
    """Return the weights with which `rows`, and normals of `convex` at x, add up to `force`.

    `sides` says which rows are at a lower limit, for a weight <= 0, and which at an upper one. The
    rows include those of `convex`. Its curved sides, if any, are found by projections.
    """
    active = (sides[0] | sides[1]).nonzero()[0]
    lower, upper = -np.where(sides[0], np.inf, 0.0)[active], np.where(sides[1], np.inf, 0.0)[active]
    normals = rows[active]
    weights = _fitted(force, normals, lower, upper, scale)
    for _ in range(0 if convex.is_polyhedral else most_normals):
        left = force - weights[: len(active)] @ normals[: len(active)]
        unbalanced = np.linalg.norm((force - weights @ normals) / scale)
        if unbalanced <= _BALANCED * np.linalg.norm(force / scale):
            break
        share = _EXACT_PROBE if convex.has_cheap_projection else _ITERATIVE_PROBE
        length = share * (np.linalg.norm(x) or 1.0)
        outside = x + length / np.linalg.norm(left) * left
        normal = outside - convex.project(outside).x
        if np.linalg.norm(normal) <= _LEAST_NORMAL * length:
            break
        normals = sp.vstack([sp.csr_array(normals), sp.csr_array(normal[None])], format="csr")
        lower, upper = np.append(lower, 0.0), np.append(upper, np.inf)
        weights = _fitted(force, normals, lower, upper, scale)
    multipliers = np.zeros(rows.shape[0])
    multipliers[active] = weights[: len(active)]
    return multipliers


def _fitted(force: Array, normals: Matrix, lower: Array, upper: Array, scale: Array) -> Array:
    rows, weights = unit_rows(normals, scale)
    columns = rows.T if isinstance(rows, np.ndarray) else sp.csr_array(rows.T)
    return weights * least_squares(columns, force / scale, (lower, upper))
