"""The cones' logarithmic barrier, ``-sum(log(factors))``, with its Hessian as a sum of squares.

For moves that change the slacks by ``ds @ y``, the barrier's gradient in y is minus the sum of the
`slopes`, and its Hessian is ``slopes.T @ slopes + bends.T @ bends``.
"""

import numpy as np
from scipy.linalg import lapack

from lmsolve._conic.cones import Cones
from lmsolve._conic.curved_cones import Curved, Power, SecondOrder, TriangleCone, norms
from lmsolve._types import Array


def factors(cones: Cones, s: Array) -> Array | None:
    """Return the barrier's factors, or None unless s is strictly inside the cones."""
    parts = [s[cones.equalities : cones.linear]]
    with np.errstate(all="ignore"):
        for shape, rows, size in cones.groups:
            parts.append(_factors(shape, s[rows].reshape(-1, size)).ravel())
    found = np.concatenate(parts)
    return found if (found > 0).all() else None


def slopes_and_bends(cones: Cones, s: Array, ds: Array) -> tuple[Array, Array]:
    linear, moves = slice(cones.equalities, cones.linear), ds.shape[1]
    slopes, bends = [ds[linear] / s[linear, None]], [np.empty((0, moves))]
    for shape, rows, size in cones.groups:
        slope, bend = _derivatives(
            shape, s[rows].reshape(-1, size), ds[rows].reshape(-1, size, moves)
        )
        slopes.append(slope.reshape(-1, moves))
        bends.append(bend.reshape(-1, moves))
    return np.vstack(slopes), np.vstack(bends)


def _factors(shape: Curved, s: Array) -> Array:
    if isinstance(shape, SecondOrder):
        radius = norms(s[:, 1:])
        return np.column_stack([s[:, 0] - radius, s[:, 0] + radius])
    if isinstance(shape, TriangleCone):
        roots = map(lapack.dpotrf, shape.matrices(s))
        return np.array([root.diagonal() ** 2 * (failed == 0) for root, failed in roots])
    if isinstance(shape, Power):
        mean = shape.mean(s[:, :-1])
        return np.column_stack([mean - s[:, -1], mean + s[:, -1], s[:, :-1]])
    x, y, z = s.T
    return np.column_stack([y * np.log(z / y) - x, y, z])


def _derivatives(shape: Curved, s: Array, ds: Array) -> tuple[Array, Array]:
    """Return slopes and bends, with an axis each for the cones, their rows and the moves."""
    if isinstance(shape, TriangleCone):
        return _of_semidefinite(shape, s, ds)
    values, entries = _factors(shape, s)[..., None], s[..., None]
    if isinstance(shape, SecondOrder):
        radius = norms(s[:, 1:])[:, None, None]
        ray = np.divide(entries[:, 1:], radius, out=0 * entries[:, 1:], where=radius > 0)
        outward = (ray * ds[:, 1:]).sum(axis=1, keepdims=True)
        slopes = np.hstack([ds[:, :1] - outward, ds[:, :1] + outward]) / values
        return slopes, np.sqrt(2 / values[:, :1] / values[:, 1:]) * (ds[:, 1:] - ray * outward)
    if isinstance(shape, Power):
        powers, mean = shape.powers[..., None], values[:, :2].mean(axis=1, keepdims=True)
        relative = ds[:, :-1] / entries[:, :-1]
        growth = (powers * relative).sum(axis=1, keepdims=True)
        sides = np.hstack([mean * growth - ds[:, -1:], mean * growth + ds[:, -1:]]) / values[:, :2]
        stiffness = powers * (mean / values[:, :2]).sum(axis=1, keepdims=True)
        return np.hstack([sides, relative]), np.sqrt(stiffness) * (relative - growth)
    y, z, relative = entries[:, 1:2], entries[:, 2:], ds[:, 1:] / entries[:, 1:]
    turn = relative[:, 1:] - relative[:, :1]
    slope = (np.log(z / y) * ds[:, 1:2] + y * turn - ds[:, :1]) / values[:, :1]
    return np.hstack([slope, relative]), np.sqrt(y / values[:, :1]) * turn


def _of_semidefinite(shape: TriangleCone, s: Array, ds: Array) -> tuple[Array, Array]:
    roots = [lapack.dpotrf(matrix)[0] for matrix in shape.matrices(s)]
    inverses = np.array([lapack.dtrtri(root)[0] for root in roots])[:, None]
    whitened = inverses.swapaxes(2, 3) @ shape.matrices(ds.swapaxes(1, 2)) @ inverses
    triangle = whitened[..., shape.pairs[0], shape.pairs[1]].swapaxes(1, 2)
    return triangle[:, shape.axis > 0], np.sqrt(2.0) * triangle[:, shape.axis == 0]
