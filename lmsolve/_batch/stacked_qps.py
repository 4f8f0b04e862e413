"""Many small quadratic programs with the same rows, by a primal-dual active-set method.

Each round solves every program on its guessed face, drops the rows whose multipliers have the wrong
sign, and adds those that are broken. That can cycle, so DAQP takes what a few rounds leave over.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmsolve._batch.stacks import diagonals, dots, outers, solved
from lmsolve._linalg.dense_qp import solve_dense_qp
from lmsolve._types import EPS, Array

_ROUNDS = 5  # Nearly every program that settles at all has done so by then.
_LARGEST = 20  # Variables. Beyond it, DAQP's updates cost less than a factorisation a round.
_CROWD = 16  # Programs that must share a face to repay a factorisation of their own.
_MISS = 1e-9  # Of a row's terms. An active row that is missed by more depends on the others.
_KEY_BITS = 63  # With fewer rows, a face is the bits of one integer.


class StackedQPs(NamedTuple):
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` with ``lower <= rows @ x <= upper``."""

    hessian: Array  # Positive definite: one for each program, or one for all.
    gradient: Array
    rows: Array
    lower: Array
    upper: Array

    def part(self, chosen: Array) -> "StackedQPs":
        hessian = self.hessian if self.hessian.ndim == 2 else self.hessian[chosen]
        sides = self.lower[chosen], self.upper[chosen]
        return StackedQPs(hessian, self.gradient[chosen], self.rows, *sides)


def solve_stacked_qps(programs: StackedQPs, guess: Array | None = None) -> tuple[Array, Array]:
    """Return the solutions, NaN where there is none, and the faces on which they lie.

    A face has 1 for each row at its upper side, -1 for each at its lower side, and otherwise 0.
    """
    count, n = programs.gradient.shape
    faces = np.zeros(programs.lower.shape, np.int8) if guess is None else guess.copy()
    if not len(programs.rows):
        return _on_faces(programs, faces)[0], faces
    x, left = np.empty((count, n)), np.arange(count)
    for _ in range(_ROUNDS if n <= _LARGEST else 1):
        face = faces[left]
        found, multipliers = _on_faces(programs, face)
        units = diagonals(programs.hessian) ** -0.5
        scaled = np.abs(found) / units + np.abs(programs.gradient) * units
        terms = np.sqrt(dots(scaled, scaled))[:, None] * (units @ np.abs(programs.rows).T)
        values, slack = found @ programs.rows.T, np.where(face, _MISS, 2 * EPS) * terms
        broken = (values > programs.upper + slack).astype(np.int8)
        broken -= values < programs.lower - slack
        is_needless = face * multipliers < 0
        x[left], faces[left] = found, np.where(face, face * ~is_needless, broken)
        is_open = (is_needless | (broken != 0) | np.isnan(values)).any(axis=1)
        if not is_open.any():
            return x, faces
        left, programs = left[is_open], programs.part(is_open)
    x[left], faces[left] = _one_by_one(programs)
    return x, faces


def _on_faces(programs: StackedQPs, faces: Array) -> tuple[Array, Array]:
    """Return the minimisers with the active rows as equalities, and the rows' multipliers."""
    count, n = programs.gradient.shape
    x, multipliers = np.full((count, n), np.nan), np.zeros(faces.shape)
    limits = np.where(faces > 0, programs.upper, programs.lower)
    for members, active in _groups(faces != 0, programs.hessian.ndim == 2):
        size = n + active.shape[-1]
        if size > 2 * n:
            continue
        hessian = programs.hessian if programs.hessian.ndim == 2 else programs.hessian[members]
        rows, entries = programs.rows[active], (members[:, None], active)
        system = np.zeros((*active.shape[:-1], size, size))
        system[..., :n, :n], system[..., n:, :n], system[..., :n, n:] = hessian, rows, rows.mT
        sides = np.hstack([-programs.gradient[members], limits[entries]])
        is_shared = system.ndim == 2
        found = solved(system, sides.T).T if is_shared else solved(system, sides[..., None])[..., 0]
        x[members], multipliers[entries] = found[:, :n], found[:, n:]
    return x, multipliers


def _groups(is_active: Array, shares_hessian: bool) -> Iterator[tuple[Array, Array]]:
    """Yield programs with equally many active rows, and those rows: one list, if it is shared."""
    sizes = np.count_nonzero(is_active, axis=1)
    if shares_hessian and is_active.shape[1] < _KEY_BITS:
        keys = is_active @ (1 << np.arange(is_active.shape[1]))
        order = keys.argsort()
        _, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        for first, count in zip(firsts[counts >= _CROWD], counts[counts >= _CROWD], strict=True):
            members = order[first : first + count]
            sizes[members] = -1
            yield members, is_active[members[0]].nonzero()[0]
    for size in np.bincount(sizes[sizes >= 0]).nonzero()[0]:
        members = (sizes == size).nonzero()[0]
        yield members, is_active[members].nonzero()[1].reshape(len(members), size)


def _one_by_one(programs: StackedQPs) -> tuple[Array, Array]:
    count, n = programs.gradient.shape
    hessians, free = np.broadcast_to(programs.hessian, (count, n, n)), np.full(n, np.inf)
    units = diagonals(hessians) ** -0.5
    x, multipliers = np.full((count, n), np.nan), np.zeros(programs.lower.shape)
    for k in np.flatnonzero(np.isfinite(programs.gradient * units).all(axis=1)):
        hessian, gradient = hessians[k] * outers(units[k]), programs.gradient[k] * units[k]
        sides = np.append(-free, programs.lower[k]), np.append(free, programs.upper[k])
        if found := solve_dense_qp(hessian, gradient, programs.rows * units[k], *sides):
            x[k], multipliers[k] = found.x, found.multipliers[n:]
    return x * units, np.sign(multipliers)
