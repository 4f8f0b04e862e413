"""Points that may be lower than a stationary one, if that is a saddle or lies on a plateau."""

import math
from collections.abc import Iterator

import numpy as np

from lmsolve._linalg.matrices import as_dense
from lmsolve._minimiser.workspace import Workspace
from lmsolve._types import Array

# A term such as exp(-x t) that has died out comes back at one of these multiples of x.
_FACTORS = (0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 0.0, 3.0)
# Moves, in units of each variable's size. Long ones leave plateaus, and short ones saddles.
_MOVES, _MOVES_IF_LARGE, _RANDOM_MOVES = (0.5, -0.5, 1e-3, -1e-3), (0.5, -0.9), (0.3, -0.02, 1e-3)
_DIRECTIONS, _DIRECTIONS_AT_A_START = 4, 2
_VANISHED = 1e-8  # Of the greatest size that a variable has had.
_NULL = 1e-6  # A singular value that the errors of differences could account for.


def moves_from_a_start(n: int) -> Iterator[Array]:
    """Yield moves, in units of each variable's size, that leave a maximum or a saddle."""
    for direction in np.random.default_rng(0).standard_normal((_DIRECTIONS_AT_A_START, n)):
        yield from (move * direction / np.abs(direction).max() for move in _RANDOM_MOVES)


def null_space_points(work: Workspace, start: Array | None) -> Iterator[Array]:
    """Yield points toward which the Jacobian sees no change, though the cost may fall there.

    `start` is given if no descent has left it, so that any direction may lead down.
    """
    x, models, is_start = work.run.here.x, work.models, start is not None
    is_dead = models.dead_columns()
    has_dead, is_singular = bool(np.count_nonzero(is_dead)), models.is_singular()
    if not (has_dead or is_singular or is_start):
        return
    sizes = np.where(np.abs(x) > _VANISHED * models.peak_sizes, np.abs(x), models.peak_sizes)
    sizes += (sizes == 0) if start is None else (start == 0) * (sizes < _NULL)
    if has_dead and not models.has_few_variables:
        yield from (x + move * is_dead * sizes for move in _MOVES_IF_LARGE)
        return
    if has_dead:
        if x[is_dead].any():
            yield from (np.where(is_dead, factor * x, x) for factor in _FACTORS)
        yield from (x + move * is_dead * sizes for move in _MOVES)
        if (is_tiny := is_dead & (sizes < _VANISHED)).any():  # Such a size may stand for zero.
            yield x + is_tiny
    basis = _null_space(work, is_dead, sizes) if is_singular else np.empty(0)
    if not (len(basis) or has_dead):
        yield from (x + move * sizes for move in moves_from_a_start(len(x)) if is_start)
        if is_start and (is_tiny := sizes < _VANISHED).any():  # Such a size may stand for zero.
            yield from (x + move * is_tiny for move in _MOVES)
        return
    rng = np.random.default_rng(0)
    for _ in range(_DIRECTIONS):
        if len(basis):
            direction = rng.standard_normal(len(basis)) @ basis
        else:
            direction = rng.standard_normal(len(x)) * sizes * (is_dead | is_start)
        direction /= np.abs(direction / sizes).max()
        yield from (x + move * direction for move in _RANDOM_MOVES)


def _null_space(work: Workspace, is_dead: Array, sizes: Array) -> Array:
    """Return rows that span the part of the Jacobian's null space that the equalities allow."""
    models, box = work.models, work.run.region.tangent(work.run.here.x).polyhedron
    norms = models.norms
    unit = np.where(is_dead | (norms == 0), math.sqrt(2 * models.reference_cost) / sizes, norms)
    ties = np.vstack([np.eye(len(sizes))[box.lb == box.ub], as_dense(box.rows[box.is_equality])])
    ties = ties / unit / np.linalg.norm(ties / unit, axis=1, keepdims=True)
    stacked = np.vstack([models.system.jacobian / unit, ties])
    _, values, right = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
    return right[np.count_nonzero(values > _NULL) :] / unit
