"""Projection as a program whose Hessian is the identity."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.region import Projection, Region, finite
from lmsolve._linalg.damped_system import System
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._linalg.sparse_system import SparseSystem
from lmsolve._subproblems.portfolio import Portfolio, is_certified
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._subproblems.subproblem_solver import SubproblemSolver
from lmsolve._types import Array

_MOST_FOR_DAQP = 600  # Up to so many, a dense method may be the quickest.
_UNCERTIFIED_ACCURACY = 1e-6  # Of the squared distance.


def projection_subproblem(v: Array, system: System | None = None) -> Subproblem:
    """Return the program that minimises the distance from v."""
    zeros = np.zeros(len(v))
    system = system or SparseSystem(sp.eye_array(len(v), format="csr"), np.ones(len(v)))
    return Subproblem(v, system, zeros, zeros, math.inf, 0.0, is_projection=True)


class NearestPoint:
    def __init__(
        self,
        region: Region,
        maxiter: int | None,
        solvers: Sequence[type[SubproblemSolver]] | None = None,
    ) -> None:
        self._portfolio, self._maxiter = Portfolio(region, solvers), maxiter
        n = len(region.polyhedron.lb)
        is_dense = region.is_polyhedral and isinstance(region.polyhedron.rows, np.ndarray)
        self._system: System = projection_subproblem(np.zeros(n)).system
        if is_dense and n <= _MOST_FOR_DAQP:
            self._system = DenseSystem(np.eye(n), np.ones(n))

    def project(self, v: Array, eps: float, accuracy: float = _UNCERTIFIED_ACCURACY) -> Projection:
        """With an infinite `eps`, the squared distance may be too long by the share `accuracy`."""
        subproblem = projection_subproblem(finite(v), self._system)
        subproblem = subproblem._replace(negligible=eps, maxiter=self._maxiter)
        if eps == math.inf:
            subproblem = subproblem._replace(accuracy=accuracy)
        step = self._portfolio.solve(subproblem, 0.0)
        return Projection(step.x, float(step.gap), step.nit, is_certified(step, subproblem))
