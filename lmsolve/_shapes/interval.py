"""Limits on single numbers: bounds and linear rows, where they meet other shapes."""

from dataclasses import dataclass

import numpy as np

from lmsolve._linalg.timings import pass_seconds
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.shape import Shape
from lmsolve._types import Array


@dataclass(frozen=True, eq=False)
class Interval(Shape):
    """Each copy is one number, with a finite limit on one side at least. The levels are zero."""

    name = "bounds and rows"
    lower: Array  # A column, as is `upper`.
    upper: Array

    __eq__, __hash__ = object.__eq__, object.__hash__  # Merging would keep only one's limits.

    @property
    def seconds(self) -> float:
        return 2 * pass_seconds(self.count)

    def value(self, z: Array) -> Array:
        return np.maximum(self.lower - z, z - self.upper)[:, 0]

    def nearest(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def centre(self, z: Array) -> Array:
        return self.inset(z, np.abs(z).mean() or 1.0)

    def inset(self, z: Array, depth: Array | float) -> Array:
        """Return the nearest numbers that are so deep inside, or else in the middle."""
        depth = np.minimum(depth, 0.5 * (self.upper - self.lower))
        return np.minimum(np.maximum(z, self.lower + depth), self.upper - depth)

    def rounding(self, z: Array) -> Array:
        return np.zeros(len(z))

    def tied(self, weights: Array) -> Array:
        return weights

    def epigraph(self) -> ConicForm:
        raise NotImplementedError("A polyhedron has a conic form of its own.")


def intervals(lower: Array, upper: Array) -> Interval:
    return Interval(1, np.zeros(len(lower)), lower[:, None], upper[:, None])
