"""Least squares and nonsmooth equations under any convex constraints."""

from lmsolve._cave import solve_cave
from lmsolve._errors import InfeasibleError
from lmsolve._projection.projector import Projector, project
from lmsolve._projection.region import Projection
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.custom import Convex, Oracle
from lmsolve._sets.polyhedral import Box, Linear, Monotone, NonNegative, Simplex
from lmsolve._solve.api import solve_constrained
from lmsolve._status import Status

__all__ = [
    "PSD",
    "Ball",
    "Box",
    "Convex",
    "InfeasibleError",
    "Linear",
    "Monotone",
    "NonNegative",
    "Oracle",
    "Projection",
    "Projector",
    "SecondOrderCone",
    "Simplex",
    "Status",
    "project",
    "solve_cave",
    "solve_constrained",
]
