"""The active face: the directions that keep every active constraint active, to first order.

The variables fall into blocks that no constraint links, and each block is treated in its own units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, qr

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense, require_dense
from lmsolve._tolerances import TOUCHING
from lmsolve._types import TINY, Array

_ROW_ROUNDING = 1e-11  # Of the terms of a constraint.
_CURVED_TILT = 1e-8  # The error of a normal from projections.
# A curved face is read from this share of the resolution outside it, and beyond the rounding of x.
OUTSIDE, LEAST_OUTSIDE = 1e-3, 1e-7
# Shares of that distance.
_INSIDE = 0.01  # If no probe is projected by more, no constraint is active.
_LEAST_NORMAL = 0.1  # A shorter sum of normals has mostly cancelled, and is not magnified.
_STEP = 0.01  # Of the differences of the projection.
_FLAT_ZERO, _CURVED_ZERO = 1e-13, 1e-5  # A shorter row of an orthonormal basis is only its error.
_BALANCING_ROUNDS = 20
_POWER_STEPS = 3  # Each leaves only the share `OUTSIDE` of what lies along the face.


class ActiveFace(NamedTuple):
    basis: Array  # A column for each direction. The row of a parameter that cannot move is zero.
    tilt: Array  # The relative error of each direction.
    normals: Array  # A row for each active constraint.


def active_face(region: Region, x: Array, resolution: Array) -> ActiveFace:
    """`resolution` is the change in each variable alone that the data would just notice."""
    least_tilt, region = region.normal_error, region.tangent(x)
    n, rows = len(x), _active_rows(region.polyhedron, x, resolution)
    if region.is_polyhedral and not len(rows):
        return ActiveFace(np.eye(n), np.zeros(n), rows)
    directions, tilt, normals = [], [], []
    for block, is_curved in linked_blocks(region, rows):
        if is_curved:
            length = max(OUTSIDE * resolution[block].min(), LEAST_OUTSIDE * np.abs(x[block]).max())
            along, across = _curved_face(region, x, block, length)
        else:
            across = rows[:, block][rows[:, block].any(axis=1)]
            along = _flat_face(across)
        directions.append(_widened(aligned(along, resolution[block]).T, block, n))
        normals.append(_widened(across, block, n))
        tilt += [max(_CURVED_TILT * is_curved, least_tilt) if len(across) else 0.0] * along.shape[1]
    return ActiveFace(np.vstack(directions).T, np.array(tilt), np.vstack(normals))


def aligned(basis: Array, resolution: Array) -> Array:
    """Return a basis of the same space in which each direction leads with a variable of its own.

    The leaders are the variables that the data see best, so that none swamps several directions.
    """
    if basis.shape[1] in (0, len(basis)):
        return np.eye(*basis.shape)
    leaders = qr(basis.T / resolution, mode="r", pivoting=True)[1][: basis.shape[1]]
    return np.linalg.solve(basis[leaders].T, basis.T).T


def _widened(rows: Array, block: Array, n: int) -> Array:
    wide = np.zeros((len(rows), n))
    wide[:, block] = rows
    return wide


def touching(p: Polyhedron, x: Array, resolution: Array) -> tuple[Array, Array]:
    """Return which variables are on a bound, and which rows are active."""
    at_bound = np.minimum(x - p.lb, p.ub - x) <= TOUCHING * np.minimum(resolution, p.ub - p.lb)
    (row, column, value), noticed = p.entries, np.full(len(p.lower), np.inf)
    np.minimum.at(noticed, row, np.abs(value) * resolution[column])
    is_active = -p.excess(x) <= _ROW_ROUNDING * (p.abs_rows @ np.abs(x)) + TOUCHING * noticed
    return at_bound, is_active | p.is_equality


def _active_rows(p: Polyhedron, x: Array, resolution: Array) -> Array:
    at_bound, is_active = touching(p, x, resolution)
    return np.vstack([np.eye(len(x))[at_bound], as_dense(p.rows)[is_active]])


def linked_blocks(region: Region, active_rows: Array) -> Iterator[tuple[Array, bool]]:
    """Yield the variables of each block, and whether it takes more than rows to describe it."""
    n = active_rows.shape[1]
    if region.is_polyhedral:
        links, is_curved = sp.csr_array(active_rows != 0), np.zeros(len(active_rows), dtype=bool)
    elif (form := region.conic_form()) is None:
        labels = region.metric(np.arange(1.0, n + 1))
        links = sp.csr_array(np.unique(labels)[:, None] == labels)
        is_curved = np.ones(links.shape[0], dtype=bool)
    else:
        sizes = [cone.size for cone in form.cones]
        is_curved = np.repeat([cone.kind not in ("zero", "nonneg") for cone in form.cones], sizes)
        # All the rows of a curved cone become its first one.
        row = np.arange(len(is_curved))
        target = np.where(is_curved, np.repeat(np.cumsum(sizes) - sizes, sizes), row)
        links = sp.csr_array((np.ones(len(row)), (target, row)), (len(row),) * 2) @ abs(form.A)
        links = sp.csr_array(links != 0)
        is_curved |= links[:, n:].sum(axis=1) > 0
    from scipy.sparse.csgraph import connected_components  # Kept out of `import lmsolve`.

    labels = connected_components(links.T @ links, directed=False)[1]
    curved_labels = set(labels[links.T @ is_curved.astype(float) > 0])
    for label in np.unique(labels[:n]):
        yield (labels[:n] == label).nonzero()[0], label in curved_labels


def _flat_face(rows: Array) -> Array:
    if not len(rows):
        return np.eye(rows.shape[1])
    # Rows and columns of like size make the rank independent of their units.
    units = np.ones(rows.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        rows = rows / np.abs(rows).max(axis=1, keepdims=True)
        sizes = np.abs(rows).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        rows, units = rows / sizes, units / sizes
    basis = null_space(rows, rcond=_ROW_ROUNDING)
    basis[np.linalg.norm(basis, axis=1) < _FLAT_ZERO] = 0.0
    return units[:, None] * basis


def _curved_face(region: Region, x: Array, block: Array, length: float) -> tuple[Array, Array]:
    """Return the tangents as columns and the normals as rows, from projections `length` from x.

    Just outside a face, the projection's derivative is 1 along the face and 0 across it.
    """
    axes = np.eye(len(block))

    def projected(move: Array) -> Array:
        v = x.copy()
        v[block] += length * move
        return (region.project(v).x - x)[block] / length

    # What the projection takes from a probe is a normal, and their sum leaves every active
    # constraint. The gradient may leave one by much less than another.
    refused = np.array([move - projected(move) for move in (*axes, *-axes)])
    if np.abs(refused).max() < _INSIDE:
        return axes, axes[:0]
    outward = refused.sum(axis=0)
    outward /= max(np.abs(outward).max(), _LEAST_NORMAL)
    slopes = np.array([projected(outward + h) - projected(outward - h) for h in _STEP * axes])
    values, vectors = np.linalg.eigh((slopes + slopes.T) / (4 * _STEP))
    along = vectors[:, values > 0.5]
    along[np.linalg.norm(along, axis=1) < _CURVED_ZERO] = 0.0
    return along, vectors[:, values <= 0.5].T


def sampled_normals(
    region: Region, x: Array, gradient: Array, is_free: Array, length: float
) -> Array:
    """Return rows that span the normals of a curved face in many variables, by a few projections.

    Just outside the face, what the projection takes from a random move is a normal.
    """
    random, normals = np.random.default_rng(0), np.empty((0, len(x)))
    outside = x - length * gradient / (np.linalg.norm(gradient) + TINY)
    while True:
        v = random.standard_normal(len(x))
        for _ in range(_POWER_STEPS):
            v = is_free * (v - normals.T @ (normals @ v))
            v /= np.linalg.norm(v) + TINY
            ahead, behind = (region.project(outside + h * length * v).x for h in (_STEP, -_STEP))
            v -= (ahead - behind) / (2 * _STEP * length)
        v = is_free * (v - normals.T @ (normals @ v))
        if not (size := np.linalg.norm(v)) > 0.5:
            return normals
        require_dense((len(normals) + 1, len(x)), 2)
        normals = np.vstack([normals, v / size])
