"""Turn declarations into a region, whether or not some of them are smooth functions."""

from typing import Any

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._nonlinear.constraint_function import ConstraintFunction
from lmsolve._nonlinear.feasible_sqp import SmallRegion
from lmsolve._nonlinear.large_region import LargeRegion
from lmsolve._nonlinear.restoration import within
from lmsolve._nonlinear.smooth_constraints import Constraints
from lmsolve._regions.compile_region import compile_region
from lmsolve._sets.normalise import split_sets
from lmsolve._types import Array


def compile_constraints(constraints: Any, x: Array, bounds: tuple[Array, Array] | None) -> Region:
    """Return the region of `constraints`, of which the smooth ones are first called near x."""
    others, smooth = split_sets(constraints)
    convex = compile_region(others or None, len(x), bounds)
    if not smooth:
        return convex
    functions = [ConstraintFunction(each, convex.polyhedron) for each in smooth]

    def intersect(more: list[Any]) -> Region:
        return compile_region([*others, *more], len(x), bounds)

    with np.errstate(all="ignore"):
        x = within(convex, x)
        found = Constraints(functions, convex, intersect, x)
        return (LargeRegion if found.are_many or found.is_hard_to_start else SmallRegion)(found, x)
