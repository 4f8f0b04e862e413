"""A search for the signs of a root of ``A x - B|x| = b``, by Douglas-Rachford reflections.

A root is a point (x, y, z) on both the plane ``A x - B y = b, z = x`` and the set ``y = |x|, z in
C``. Each has a cheap projection. Reflections through them do not lower any cost, so unlike a
descent they are not caught by the minima on kinks. They come with no guarantee.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lstsq, svd, svdvals

from lmsolve._geometry.region import Region
from lmsolve._types import EPS, Array

_ITERATIONS = 5000
_WEIGHT_OF_SET = 0.5
_MET = 1e-10  # A residual, as a share of b.
_FIRST_LOOK = 20  # Reflections before x is first examined.
_NEWTON_STEPS = 3


def reflected_start(A: Array, B: Array, b: Array, region: Region) -> Array:
    """Return a point of the region, with the least residuals that the search came across."""

    def miss(x: Array) -> float:
        return float(np.linalg.norm(A @ x - B @ np.abs(x) - b))

    least, best, enough = math.inf, np.zeros(A.shape[1]), _MET * np.linalg.norm(b)
    has_one_root_at_most = len(b) >= len(best) and svdvals(A)[-1] > svdvals(B)[0]
    for reflected in _reflections(A, B, b, region):
        for x in _newton_points(A, B, b, reflected):
            if has_one_root_at_most and miss(x) <= enough:
                return region.project(x).x
            if (norm := miss(point := _toward(region, x))) < least:
                least, best = norm, point
        if least <= enough:
            break
    return region.project(best).x


def _reflections(A: Array, B: Array, b: Array, region: Region) -> Iterator[Array]:
    """Yield x now and then: soon at first, and later at about the cost of a factorisation."""
    n, stretch = A.shape[1], math.hypot(1.0, _WEIGHT_OF_SET)
    scale = region.metric(_positive(np.linalg.norm(B, axis=0)))
    # With z eliminated, the plane's projection is Euclidean in (stretch * x, y).
    basis, heights = _plane(np.hstack([A / (stretch * scale), -B / scale]), b)
    state, due = np.zeros((3, n)), _FIRST_LOOK
    for k in range(_ITERATIONS):
        flat = np.append((state[0] + _WEIGHT_OF_SET**2 * state[2]) / stretch, state[1])
        flat -= (basis @ flat - heights) @ basis
        on_plane = np.array([flat[:n] / stretch, flat[n:], flat[:n] / stretch])
        x, y, z = 2 * on_plane - state
        size = np.maximum((np.abs(x) + y) / 2, 0.0)
        state += [np.copysign(size, x), size, scale * _toward(region, z / scale)] - on_plane
        if k == due:
            due += min(2 * k, _FIRST_LOOK + n)
            yield on_plane[0] / scale


def _plane(rows: Array, b: Array) -> tuple[Array, Array]:
    """Return ``rows @ u = b``, or its least-squares form, with orthonormal rows."""
    lengths = _positive(np.linalg.norm(rows, axis=1))
    left, values, right = svd(rows / lengths[:, None], full_matrices=False)
    rank = np.count_nonzero(values > max(rows.shape) * EPS * values[0])
    return right[:rank], (b / lengths) @ left[:, :rank] / values[:rank]


def _toward(region: Region, z: Array) -> Array:
    """A costly set gives way to its bounds."""
    return region.project(z).x if region.has_cheap_projection else region.polyhedron.clip(z)


def _newton_points(A: Array, B: Array, b: Array, x: Array) -> Iterator[Array]:
    """Yield x and a few Newton iterates from it, since signs settle long before values do."""
    yield x
    for _ in range(_NEWTON_STEPS):
        V = A - B * np.sign(x)
        x = x - lstsq(V, V @ x - b, lapack_driver="gelsy", check_finite=False)[0]
        yield x


def _positive(norms: Array) -> Array:
    return np.where(norms > 0, norms, norms.max() or 1.0)
