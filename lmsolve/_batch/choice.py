"""Choose the domain for a list of declarations."""

from typing import Any

from lmsolve._batch.curved import CurvedDomain
from lmsolve._batch.domain import Domain
from lmsolve._geometry.block import Block
from lmsolve._regions.compile import compile_region
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.normalise import split_sets
from lmsolve._sets.polyhedral import Linear
from lmsolve._types import Array

_LARGEST_CUT = 40  # Variables. A projection's derivative costs a projection for each.


def domain_of(constraints: Any, n: int, box: tuple[Array, Array] | None = None) -> Domain | None:
    """Return None for a set that the vectorised methods cannot take, or that is a single point."""
    convex, smooth = split_sets(constraints)
    flat: list[Any] = []
    blocks: list[Block] = []
    for declared in convex:
        if (block := _block_of(declared, n)) is None:
            flat.append(declared)
            continue
        blocks.append(block)
        if (own := block.equalities(n)) is not None:
            flat.append(Linear(own[0].toarray(), own[1], own[1]))
    if smooth or not (region := compile_region(flat, n, box)).is_polyhedral:
        return None
    domain = CurvedDomain(region, blocks) if blocks else Domain(region)
    can_move = len(domain.free) and all(domain.basis[block.variables].any() for block in blocks)
    return domain if can_move else None


def _block_of(declared: Any, n: int) -> Block | None:
    """Return the block of a ball or cone that is no polyhedron."""
    if not isinstance(declared, Ball | SecondOrderCone | PSD):
        return None
    region = compile_region(declared, n)
    blocks = [] if region.is_polyhedral else region.blocks or []
    return blocks[0] if len(blocks) == 1 and blocks[0].height <= _LARGEST_CUT else None
