"""Projection as a program whose Hessian is the identity."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.region import Projection, Region, finite
from lmsolve._linalg.dense import DenseSystem
from lmsolve._linalg.sparse import SparseSystem
from lmsolve._linalg.system import System
from lmsolve._programs.choice import Minimiser, is_certified
from lmsolve._programs.method import Method
from lmsolve._programs.program import Program
from lmsolve._types import Array

_DENSE_VARIABLES = 600  # Up to so many, a dense method may be the quickest.
_UNCERTIFIED_ACCURACY = 1e-6  # Of the squared distance.


def identity_program(v: Array, system: System | None = None) -> Program:
    """Return the program that minimises the distance from v."""
    zeros = np.zeros(len(v))
    system = system or SparseSystem(sp.eye_array(len(v), format="csr"), np.ones(len(v)))
    return Program(v, system, zeros, zeros, math.inf, 0.0, is_projection=True)


class NearestPoint:
    def __init__(
        self, region: Region, maxiter: int | None, methods: Sequence[type[Method]] | None = None
    ) -> None:
        self._minimiser, self._maxiter = Minimiser(region, methods), maxiter
        n = len(region.polyhedron.lb)
        is_dense = region.is_polyhedral and isinstance(region.polyhedron.rows, np.ndarray)
        self._system: System = identity_program(np.zeros(n)).system
        if is_dense and n <= _DENSE_VARIABLES:
            self._system = DenseSystem(np.eye(n), np.ones(n))

    def project(self, v: Array, eps: float, accuracy: float = _UNCERTIFIED_ACCURACY) -> Projection:
        """With an infinite `eps`, the squared distance may be too long by the share `accuracy`."""
        program = identity_program(finite(v), self._system)
        program = program._replace(negligible=eps, maxiter=self._maxiter)
        if eps == math.inf:
            program = program._replace(accuracy=accuracy)
        step = self._minimiser.solve(program, 0.0)
        return Projection(step.x, float(step.gap), step.nit, is_certified(step, program))
