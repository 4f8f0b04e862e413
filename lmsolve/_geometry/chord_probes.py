"""Difference probes for a set that is known only by its members."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import dnrm2

from lmsolve._geometry.region import Stencil
from lmsolve._types import Array

_FLAT = 1e-10  # A set that is thinner than this, relative to its points, has no width.
_TILT = 1e-6  # Rounding in the chords tilts the directions by less than this.
_GOOD_SHARE = 0.3  # Of the wanted length. A chord that gains so much ends the search.


def spanning_chords(
    x: Array, steps: Array, members: Callable[[Array, float], Iterator[Array]]
) -> Stencil:
    """Return probes on chords from x to other members, which convexity keeps in the set.

    ``members(direction, length)`` yields members on both sides of x, the first about `length`
    away. Each direction is orthogonal to all that was found before, so it either gives an
    independent chord or is a normal of the affine hull.
    """
    unknown = np.eye(len(x))  # Its rows are an orthonormal basis of the directions left.
    offsets = []
    while len(unknown):
        direction = unknown[0]
        best, best_gain = None, 0.0
        length = _fraction(direction, steps)
        for member in members(direction, length):
            chord = member - x
            noise = _FLAT * np.abs(direction) @ (np.abs(x) + np.abs(member)) + _TILT * dnrm2(chord)
            if (width := abs(direction @ chord)) <= noise:
                continue
            fraction = min(_fraction(chord, steps), 1.0)
            if fraction * width > best_gain:
                best, best_gain = fraction * chord, fraction * width
            if best_gain >= _GOOD_SHARE * length:
                break
        if best is None:
            unknown = unknown[1:]
        else:
            offsets.append(best)
            unknown = _orthogonal_to(best, unknown)
    return Stencil(x, np.reshape(offsets, (len(offsets), len(x))))


def _fraction(move: Array, steps: Array) -> float:
    """Return the largest multiple of `move` that stays within `steps`."""
    moving = move != 0
    with np.errstate(over="ignore"):
        return float((steps[moving] / np.abs(move[moving])).min())


def _orthogonal_to(vector: Array, basis: Array) -> Array:
    """Return a basis of the part of `basis` that is orthogonal to `vector`, by a reflection."""
    normal = basis @ vector
    normal /= dnrm2(normal)
    normal[0] += np.copysign(1.0, normal[0])
    return basis[1:] - np.outer(normal[1:] / abs(normal[0]), normal @ basis)
