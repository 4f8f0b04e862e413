"""What the balls of all norms share, and the ball of the 2-norm."""

import numpy as np
import scipy.sparse as sp

from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.shape import Shape
from lmsolve._types import TINY, Array

_SAFE_SQUARES = 1e-280, 1e280  # Beyond these a sum of squares has underflowed or overflowed.


class NormBall(Shape):
    """`value` is a norm that is at least the largest entry, and each level is positive."""

    def centre(self, z: Array) -> Array:
        return np.zeros_like(z)

    def bounds(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        return np.maximum(lb, -self.level[:, None]), np.minimum(ub, self.level[:, None])


class EuclideanBall(NormBall):
    name = "2-norm ball"

    def value(self, z: Array) -> Array:
        return lengths(z)

    def nearest(self, z: Array) -> Array:
        return z * (self.level / np.maximum(lengths(z), self.level))[:, None]

    def vertex(self, c: Array) -> Array:
        return -c / (lengths(c) + TINY)[:, None] * self.level[:, None]

    def epigraph(self) -> ConicForm:
        width = self.size + 1
        level_first = sp.eye_array(width, format="csr")[np.roll(np.arange(width), 1)]
        return ConicForm(sp.csc_array(-level_first), np.zeros(width), (Cone("soc", width),))


def lengths(z: Array) -> Array:
    """Return the 2-norms along the last axis, at any scale."""
    squares = np.einsum("...i,...i->...", z, z)
    if _SAFE_SQUARES[0] < squares.min() and squares.max() < _SAFE_SQUARES[1]:
        return np.sqrt(squares)
    units = np.abs(z).max(axis=-1) + TINY
    scaled = z / units[..., None]
    return units * np.sqrt(np.einsum("...i,...i->...", scaled, scaled))
