"""Difference probes that stay inside a conic set."""

import numpy as np
from scipy.linalg import null_space

from lmsolve._conic.lifted_set import LiftedSet
from lmsolve._errors import BackendError
from lmsolve._geometry.null_space import free_directions
from lmsolve._geometry.region import Stencil
from lmsolve._polyhedra.row_margins import AIM
from lmsolve._shapes.inward import step_fraction
from lmsolve._types import TINY, Array

_BATCH = 32
_SAMPLE = 16


def stencil(lifted_set: LiftedSet, x: Array, steps: Array) -> Stencil:
    """Probe at x if each probe fits one way or the other, and else from a little further in."""
    w, n = lifted_set.lifted(x), lifted_set.n
    moves = _along_equalities(lifted_set, steps)
    inward = (lifted_set.interior_points_near(w) or [lifted_set.interior_point])[0] - w
    distance = (np.abs(inward[:n]) / np.where(steps > 0, steps, np.inf)).max(initial=1.0)
    base, fraction, hardest = w, 1.0, moves[:: len(moves) // _SAMPLE + 1]
    for shift in 2.0 ** np.arange(-1, 200):
        # A few probes rule out most bases cheaply.
        if _signs(lifted_set, base, fraction * hardest).all():
            signs = _signs(lifted_set, base, fraction * moves)
            if signs.all() and (base is w or lifted_set.accepted(base) is not None):
                whole = _signs(lifted_set, base, moves) if fraction < 1 else signs
                lengths = np.where(whole, whole, fraction * signs)
                return Stencil(base[:n].copy(), lengths[:, None] * moves[:, :n])
            hardest = moves[(signs == 0).nonzero()[0][:_SAMPLE]]
        fraction = min(step_fraction(shift), distance / shift)
        base = lifted_set.clip(w + fraction * shift / distance * inward)
    raise BackendError("The set is too thin to hold difference probes; pass `jac`.")


def _signs(lifted_set: LiftedSet, base: Array, moves: Array) -> Array:
    """Return +1 for each move that fits, -1 if only its opposite does, and else 0."""
    signs = _fit(lifted_set, base, moves).astype(float)
    blocked = signs == 0
    signs[blocked] -= _fit(lifted_set, base, -moves[blocked])
    return signs


def _fit(lifted_set: LiftedSet, base: Array, moves: Array) -> Array:
    fits = np.zeros(len(moves), dtype=bool)
    for start in range(0, len(moves), _BATCH):
        probes = base + moves[start : start + _BATCH]
        safe = lifted_set.is_safe(lifted_set.auxiliaries.tightened(probes, 2 * AIM), 0.5)
        if not (lifted_set.auxiliaries.are_determined or safe.all()):
            safe |= lifted_set.is_safe(probes, 0.5)
        fits[start : start + _BATCH] = safe
    return fits


def _along_equalities(lifted_set: LiftedSet, steps: Array) -> Array:
    """Return moves of w that keep the equalities, one for each variable of x that is free."""
    system, n = lifted_set.system, lifted_set.n
    moves = np.eye(n, system.width)
    units = system.units_with(np.where(steps > 0, steps, steps.max() or 1.0))
    rows = system.A[: lifted_set.cones.equalities].toarray() * units
    rows = np.vstack([rows, moves[steps <= 0]])
    if not len(rows):
        return moves * units
    rows /= np.abs(rows).max(axis=1, keepdims=True) + TINY
    # What the auxiliaries cannot absorb binds x.
    binding = rows[:, :n]
    if rows[:, n:].any():
        binding = null_space(rows[:, n:].T, rcond=1e-12).T @ binding
    moves = free_directions(binding) @ moves
    if rows[:, n:].any():
        moves[:, n:] = -np.linalg.lstsq(rows[:, n:], rows @ moves.T, rcond=1e-12)[0].T
    return moves * units
