"""The ball of the 1-norm."""

import numpy as np
import scipy.sparse as sp

from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.norm_ball import NormBall
from lmsolve._shapes.simplex import within_sum
from lmsolve._types import Array


class DiamondBall(NormBall):
    name = "1-norm ball"

    def value(self, z: Array) -> Array:
        return np.abs(z).sum(axis=1)

    def nearest(self, z: Array) -> Array:
        return np.sign(z) * within_sum(np.abs(z), self.level)

    def vertex(self, c: Array) -> Array:
        steepest = np.arange(self.size) == np.abs(c).argmax(axis=1)[:, None]
        return -np.sign(c) * steepest * self.level[:, None]

    def epigraph(self) -> ConicForm:
        one, ones = sp.eye_array(self.size), np.ones((1, self.size))
        rows = [[one, None, -one], [-one, None, -one], [None, -np.ones((1, 1)), ones]]
        height = 2 * self.size + 1
        A = sp.block_array(rows, format="csc")
        return ConicForm(A, np.zeros(height), (Cone("nonneg", height),))
