"""The ball of a sum of 2-norms, as in the group lasso and in isotropic total variation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.norm_ball import NormBall
from lmsolve._shapes.simplex import within_sum
from lmsolve._types import TINY, Array


@dataclass(frozen=True)
class GroupBall(NormBall):
    name = "ball of a sum of norms"
    groups: tuple[int, ...]  # The sizes of the groups, which follow one another in z.

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """Where each group starts, and the group of each entry."""
        sizes = np.array(self.groups)
        return sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes)

    def _norms(self, z: Array) -> Array:
        scaled = z / self.level[:, None]
        return self.level[:, None] * np.sqrt(np.add.reduceat(scaled**2, self._layout[0], axis=1))

    def value(self, z: Array) -> Array:
        return self._norms(z).sum(axis=1)

    def nearest(self, z: Array) -> Array:
        norms = self._norms(z)
        return z * (within_sum(norms, self.level) / (norms + TINY)).take(self._layout[1], axis=1)

    def vertex(self, c: Array) -> Array:
        norms = self._norms(c)
        steepest = self._layout[1] == norms.argmax(axis=1)[:, None]
        return -c * steepest * (self.level / (norms.max(axis=1) + TINY))[:, None]

    def epigraph(self) -> ConicForm:
        """An auxiliary for each group bounds its norm, and their sum is within the level."""
        size, count = self.size, len(self.groups)
        columns = np.insert(np.arange(size), self._layout[0], size + 1 + np.arange(count))
        cones = -sp.eye_array(size + 1 + count, format="csr")[columns]
        total = sp.csr_array(np.repeat([0.0, -1.0, 1.0], [size, 1, count])[None, :])
        return ConicForm(
            sp.vstack([total, cones], format="csc"),
            np.zeros(1 + size + count),
            (Cone("nonneg", 1), *(Cone("soc", group + 1) for group in self.groups)),
        )
