"""What every shape is: the z with ``value(z) <= level``, for one convex function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.timings import pass_seconds
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import EPS, Array

_PASSES = 8  # Over the data, in a typical projection.


@dataclass(frozen=True)
class Shape(ABC):
    """Copies of one set, with a level each. Arrays have a row of `size` entries for each copy.

    Shapes that compare equal differ only in their levels, and are merged so that one call serves
    all. A subclass gives `name`, `value`, `nearest`, `centre` and `epigraph`; the rest is optional.
    """

    name: ClassVar[str]  # As `route` shows it.
    is_lipschitz: ClassVar[bool] = True  # If not, probes are checked on the conic form.
    size: int
    level: Array = field(compare=False)

    @abstractmethod
    def value(self, z: Array) -> Array:
        """Return the function, for each row."""

    @abstractmethod
    def nearest(self, z: Array) -> Array:
        """Return the projection of each row, to within rounding, and leave z as it is."""

    @abstractmethod
    def centre(self, z: Array) -> Array:
        """Return points well inside. Where the set is unbounded, they are of the size of z."""

    @abstractmethod
    def epigraph(self) -> ConicForm:
        """Return the ``[z, level]`` of one copy for which ``value(z) <= level``."""

    @property
    def count(self) -> int:
        return len(self.level)

    @property
    def seconds(self) -> float:
        """About how long `nearest` takes."""
        return _PASSES * pass_seconds(self.count * self.size)

    @property
    def cone_sizes(self) -> tuple[int, list[int]]:
        """About how many rows the conic form has, and the rows of each semidefinite cone in it."""
        return 2 * self.count * self.size, []

    def steepness(self, z: Array) -> Array | float:
        """Return a bound, near z, on the change in `value` per unit of one entry."""
        return 1.0

    def bounds(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return bounds on the points of the set that lie within these."""
        return lb, ub

    def equalities(self) -> tuple[sp.csr_array, Array] | None:
        """Return rows and sides of any linear equations that each copy must meet as well."""
        return None

    def vertex(self, c: Array) -> Array | None:
        """Return the points that minimise ``c @ z``, or None if they are not known."""
        return None

    def probes(self, z: Array, steps: Array) -> Array | None:
        """Return offsets from one copy's point z that stay inside, if they need no shift of z."""
        return None

    def tied(self, weights: Array) -> Array:
        """Return flat weights like these, in whose norm `nearest` is still the nearest point."""
        return np.repeat(weights.reshape(self.count, -1).max(axis=1), self.size)

    def holds(self, z: Array) -> Array:
        """Return which rows are in the set; one on the boundary is."""
        return self.value(z) <= self.level

    def rounding(self, z: Array) -> Array:
        """Return by how much a user's own sum for `value` may differ from ours."""
        return rounding_margin(self.size) * np.maximum(np.abs(self.level), np.abs(z).max(axis=1))

    def violation(self, z: Array) -> float:
        return float((self.value(z) - self.level).max(initial=0.0))

    def project(self, z: Array) -> Array:
        """Return the nearest points, with room to spare for rounding."""
        z, share = self.nearest(z), rounding_margin(self.size)
        while share < 1 and (tight := self.value(z) + self.rounding(z) > self.level).any():
            share *= 2
            z = z + share * tight[:, None] * (self.centre(z) - z)
        return z

    def repair(self, z: Array) -> Array:
        """Return points inside next to z, which is inside but for a solver's tolerance."""
        return self.project(z)


def rounding_margin(terms: int) -> float:
    """Return the relative room that a sum needs, since users will not add it up in our order."""
    return (2 + 0.25 * terms**0.5) * EPS
