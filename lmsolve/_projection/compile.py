"""Choose the region for a list of declarations."""

from typing import Any

from lmsolve._projection.gather import PolyhedronBuilder
from lmsolve._projection.polyhedral.region import PolyhedralRegion
from lmsolve._projection.polyhedron import box, whole_space
from lmsolve._projection.region import Region
from lmsolve._sets.normalise import as_sets
from lmsolve._sets.selection import selected
from lmsolve._types import Array


def compile_region(
    constraints: Any,
    n: int,
    bounds: tuple[Array, Array] | None = None,
    backend: str = "auto",
    maxiter: int | None = None,
) -> Region:
    """Return the intersection of `constraints` and `bounds` on n variables."""
    if constraints is None:
        return PolyhedralRegion(whole_space(n) if bounds is None else box(*bounds))
    builder = PolyhedronBuilder(n, bounds)
    for declared in as_sets(constraints):
        if not builder.add(declared, selected(declared.selections, n, declared)):
            raise NotImplementedError(f"{declared!r} is not polyhedral.")
    return PolyhedralRegion(builder.build(), maxiter)
