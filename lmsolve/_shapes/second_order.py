"""The second-order cone, ``norm(z[1:]) <= z[0]``. Its levels are zero."""

import numpy as np
import scipy.sparse as sp

from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.norm_ball import lengths
from lmsolve._shapes.shape import Shape, rounding_margin
from lmsolve._types import TINY, Array


class LorentzCone(Shape):
    name = "second-order cone"

    def value(self, z: Array) -> Array:
        return lengths(z[:, 1:]) - z[:, 0]

    def nearest(self, z: Array) -> Array:
        height, width = z[:, 0], lengths(z[:, 1:])
        rim = np.clip(0.5 * height + 0.5 * width, 0.0, width)
        nearest = z * (rim / (width + TINY))[:, None]
        nearest[:, 0] = np.maximum(height, rim)
        return nearest

    def centre(self, z: Array) -> Array:
        centre, size = np.zeros_like(z), lengths(z)
        centre[:, 0] = size + (size == 0) * (size.max() or 1.0)
        return centre

    def bounds(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        lb = np.maximum(lb, -ub[:, :1])
        lb[:, 0] = np.maximum(lb[:, 0], 0.0)
        return lb, np.minimum(ub, ub[:, :1])

    def vertex(self, c: Array) -> Array | None:
        return np.zeros_like(c) if self.holds(c).all() else None

    def probes(self, z: Array, steps: Array) -> Array:
        """Move each entry toward the axis, and raise z[0] with it where the cone is too narrow."""
        moves = np.minimum(steps, 0.5 * steps[0]) * np.where(z > 0, -1.0, 1.0)
        offsets, slope = np.diag(moves), 1 + rounding_margin(self.size)
        offsets[:, 0] = np.maximum(slope * lengths(z[1:] + offsets[:, 1:]) - z[0], 0.0)
        offsets[0, 0] = steps[0]
        return offsets[moves != 0]

    def epigraph(self) -> ConicForm:
        A = -sp.eye_array(self.size, self.size + 1, format="csc")
        return ConicForm(A, np.zeros(self.size), (Cone("soc", self.size),))
