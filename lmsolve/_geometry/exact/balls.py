"""Balls of the 1-norm and the 2-norm."""

from abc import abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dnrm2

from lmsolve._geometry.exact.base import ExactRegion, finite
from lmsolve._geometry.polyhedral.cut_box import onto_simplex
from lmsolve._geometry.polyhedron import box
from lmsolve._geometry.region import Cone, ConicForm, Projection, Stencil, rounding_margin
from lmsolve._types import EPS, Array


class NormBall(ExactRegion):
    _ord: int

    def __init__(self, radius: float, center: Array) -> None:
        self._radius, self._center = radius, center
        self._margin = rounding_margin(len(center))
        self.polyhedron = box(center - radius, center + radius)

    @abstractmethod
    def _norm(self, z: Array) -> float: ...

    @property
    def route(self) -> str:
        return f"exact: {self._ord}-norm ball"

    def contains(self, x: Array) -> bool:
        return self._norm(x - self._center) <= self._radius

    def violation(self, x: Array) -> float:
        return max(self._norm(x - self._center) - self._radius, 0.0)

    def rough_projection(self, v: Array) -> Array:
        return self._within(v, self._radius * (1 - self._margin))

    def _within(self, x: Array, radius: float) -> Array:
        """Move x toward the centre until it is within `radius`, rounding included."""
        z = x - self._center
        norm = finite(self._norm(z))
        if norm <= radius:
            return x.copy()
        z /= norm
        inset = 2 * EPS  # It must grow where a far centre makes the grid of floats coarse.
        while self._norm((x := self._center + radius * (1 - inset) * z) - self._center) > radius:
            inset = min(2 * inset, 1.0)
        return x

    def stencil(self, x: Array, steps: Array) -> Stencil:
        radius, power = self._radius, self._ord
        moves = np.minimum(steps, 0.5 * radius) * np.where(x > self._center, -1.0, 1.0)
        moves = (x + moves) - x
        z = (x - self._center) / radius
        growth = (np.abs(z + moves / radius) ** power - np.abs(z) ** power).max()
        if growth > 0 and self._norm(z) ** power + growth > 1 - power * self._margin:
            room = 1 - (np.abs(moves).max() / radius) ** power
            blur = EPS * self._norm(x)
            x = self._within(x, max(radius * (room ** (1 / power) - self._margin) - blur, 0.0))
        return Stencil(x, np.diag(moves)[moves != 0])


class EuclideanBall(NormBall):
    _ord = 2

    def _norm(self, z: Array) -> float:
        return float(dnrm2(z))

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        return Projection(self.rough_projection(v))

    def minimize_linear(self, c: Array) -> Array:
        return self.rough_projection(self._center - c / (self._norm(c) or 1.0) * self._radius)

    def conic_form(self) -> ConicForm:
        n = len(self._center)
        A = -sp.eye_array(n + 1, n, k=-1, format="csc")
        return ConicForm(A, np.append(self._radius, -self._center), (Cone("soc", n + 1),))


class DiamondBall(NormBall):
    _ord = 1

    def _norm(self, z: Array) -> float:
        return float(np.abs(z).sum())

    def project(self, v: Array, eps: float = 0.0) -> Projection:
        z = v - self._center
        if finite(self._norm(z)) > self._radius:
            v = self._center + np.sign(z) * onto_simplex(np.abs(z), self._radius)
        return Projection(self.rough_projection(v))

    def minimize_linear(self, c: Array) -> Array:
        vertex, j = self._center.copy(), np.abs(c).argmax()
        vertex[j] -= np.sign(c[j]) * self._radius
        return self.rough_projection(vertex)

    def conic_form(self) -> ConicForm:
        n = len(self._center)
        one = sp.eye_array(n)
        A = sp.block_array([[one, -one], [-one, -one], [None, np.ones((1, n))]], format="csc")
        b = np.concatenate([self._center, -self._center, [self._radius]])
        return ConicForm(A, b, (Cone("nonneg", 2 * n + 1),))
