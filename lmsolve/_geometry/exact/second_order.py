"""The second-order cone, ``norm(x[1:]) <= x[0]``."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dnrm2

from lmsolve._geometry.exact.base import ExactRegion, finite
from lmsolve._geometry.polyhedron import whole_space
from lmsolve._geometry.region import Cone, ConicForm, Projection, Stencil, rounding_margin
from lmsolve._types import Array


class SecondOrderRegion(ExactRegion):
    def __init__(self, n: int) -> None:
        self._n, self._slope = n, 1 + rounding_margin(n)
        self.polyhedron = whole_space(n)
        self.polyhedron.lb[0] = 0.0

    @property
    def route(self) -> str:
        return "exact: second-order cone"

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        height, width = v[0], dnrm2(v[1:])
        finite(abs(height) + width)
        if width <= -height:
            return Projection(np.zeros(len(v)))
        x = v.copy()
        if width > height:
            x *= 0.5 * (1 + height / width)
            height, width = 0.0, dnrm2(x[1:])
        x[0] = max(height, self._slope * width)
        return Projection(x)

    def contains(self, x: Array) -> bool:
        return bool(dnrm2(x[1:]) <= x[0])

    def violation(self, x: Array) -> float:
        return max(float(dnrm2(x[1:]) - x[0]), 0.0)

    def stencil(self, x: Array, steps: Array) -> Stencil:
        """Move each entry toward the axis, and raise x[0] with it where the cone is too narrow."""
        moves = np.minimum(steps, 0.5 * steps[0]) * np.where(x > 0, -1.0, 1.0)
        offsets = np.diag(moves)
        widths = np.array([dnrm2(probe) for probe in x[1:] + offsets[:, 1:]])
        offsets[:, 0] = np.maximum(self._slope * widths - x[0], 0.0)
        offsets[0, 0] = steps[0]
        return Stencil(x, offsets[moves != 0])

    def minimize_linear(self, c: Array) -> Array | None:
        return np.zeros(len(c)) if self.contains(c) else None

    def conic_form(self) -> ConicForm:
        n = self._n
        return ConicForm(-sp.eye_array(n, format="csc"), np.zeros(n), (Cone("soc", n),))
