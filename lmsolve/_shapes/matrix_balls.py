"""The balls of the nuclear and spectral norms, of matrices that are flattened by rows."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.timings import eigen_seconds
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.norm_ball import NormBall
from lmsolve._shapes.semidefinite import triangle_of
from lmsolve._shapes.simplex import within_sum
from lmsolve._types import TINY, Array

# Singular values from a Gram matrix keep 12 digits down to this share of the greatest.
_TRUSTED_SHARE = 1e-3


@dataclass(frozen=True)
class MatrixBall(NormBall):
    height: int

    @abstractmethod
    def _shrunk(self, values: Array) -> Array:
        """Return the singular values of the projection."""

    def _matrices(self, z: Array) -> Array:
        return z.reshape(len(z), self.height, -1)

    def _singular_values(self, z: Array) -> Array:
        return np.linalg.svd(self._matrices(z), compute_uv=False)

    @property
    def seconds(self) -> float:
        short, long = sorted((self.height, self.size // self.height))
        return eigen_seconds(short, self.count) * (1 + 0.1 * long / short)

    @property
    def cone_sizes(self) -> tuple[int, list[int]]:
        triangle = (self.height + self.size // self.height) ** 2 // 2
        return self.count * triangle, [triangle] * self.count

    def nearest(self, z: Array) -> Array:
        matrices = self._matrices(z) / self.level[:, None, None]
        is_tall = self.height**2 > self.size
        wide = matrices.mT if is_tall else matrices
        # An eigendecomposition takes half the time, and will do if no small value matters.
        squares, left = np.linalg.eigh(wide @ wide.mT)
        values = np.sqrt(np.maximum(squares, TINY))
        kept = self._shrunk(values)
        if (kept == values).all():
            return z
        if ((kept > 0) & (kept < values) & (values < _TRUSTED_SHARE * values[:, -1:])).any():
            left, values, _ = np.linalg.svd(wide, full_matrices=False)
            kept = self._shrunk(values)
        shares = kept / np.maximum(values, TINY)
        wide = (left * shares[:, None]) @ (left.mT @ wide)
        return (wide.mT if is_tall else wide).reshape(z.shape) * self.level[:, None]

    def _bordered(self, corners: Array, width: int) -> sp.csr_array:
        """Return the cone's rows for ``[[U, Z], [Z.T, V]]``, given the columns of U and V."""
        height, order = self.height, len(corners)
        corners[:height, height:] = np.arange(self.size).reshape(height, -1)
        entries = np.flatnonzero(corners.ravel() >= 0)
        places = entries, corners.ravel()[entries]
        return -triangle_of(order) @ sp.csr_array(
            (np.ones(len(entries)), places), (order**2, width)
        )


class NuclearBall(MatrixBall):
    name = "nuclear-norm ball"

    def value(self, z: Array) -> Array:
        return self._singular_values(z).sum(axis=1)

    def _shrunk(self, values: Array) -> Array:
        return within_sum(values, np.ones(len(values)))

    def vertex(self, c: Array) -> Array:
        left, _, right = np.linalg.svd(self._matrices(c), full_matrices=False)
        return -(left[..., :1] @ right[:, :1]).reshape(c.shape) * self.level[:, None]

    def epigraph(self) -> ConicForm:
        """The bordered matrix is semidefinite, and half its trace is within the level."""
        order = self.height + self.size // self.height
        side = np.arange(order) < self.height
        is_auxiliary = np.triu(side[:, None] == side)
        width = self.size + 1 + int(is_auxiliary.sum())
        corners = np.full((order, order), -1)
        corners[is_auxiliary] = np.arange(self.size + 1, width)
        trace = np.zeros((1, width))
        trace[0, corners.diagonal()], trace[0, self.size] = 0.5, -1.0
        A = sp.vstack([sp.csr_array(trace), self._bordered(corners, width)], format="csc")
        return ConicForm(A, np.zeros(A.shape[0]), (Cone("nonneg", 1), Cone("psd", A.shape[0] - 1)))


class SpectralBall(MatrixBall):
    name = "spectral-norm ball"

    def value(self, z: Array) -> Array:
        return self._singular_values(z)[:, 0]

    def _shrunk(self, values: Array) -> Array:
        return np.minimum(values, 1.0)

    def vertex(self, c: Array) -> Array:
        left, _, right = np.linalg.svd(self._matrices(c), full_matrices=False)
        return -(left @ right).reshape(c.shape) * self.level[:, None]

    def epigraph(self) -> ConicForm:
        """The bordered matrix is semidefinite with the level all along its diagonal."""
        order = self.height + self.size // self.height
        corners = np.where(np.eye(order, dtype=bool), self.size, -1)
        A = sp.csc_array(self._bordered(corners, self.size + 1))
        return ConicForm(A, np.zeros(A.shape[0]), (Cone("psd", A.shape[0]),))
