"""Choose the region for a polyhedron and curved pieces, by the variables that they share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmsolve._conic.conic_forms import from_polyhedron, intersect, linear_part
from lmsolve._geometry.block import Block, merged
from lmsolve._geometry.polyhedron import Polyhedron, whole_space
from lmsolve._geometry.polyhedron_builder import PolyhedronBuilder, enclosure
from lmsolve._geometry.region import Region
from lmsolve._geometry.whole_region import whole_block
from lmsolve._polyhedra.symmetric_matrices import with_symmetry_absorbed, with_trace_absorbed
from lmsolve._regions.conditional_gradient import LinearOracleRegion
from lmsolve._regions.conic_region import ConicRegion
from lmsolve._regions.dykstra import DykstraRegion
from lmsolve._regions.intersection_region import IntersectionRegion
from lmsolve._regions.oracle_region import OracleRegion
from lmsolve._regions.polyhedral_region import PolyhedralRegion
from lmsolve._regions.product_region import ProductRegion
from lmsolve._regions.shape_region import ShapeRegion
from lmsolve._sets.custom import Oracle
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import Array


class Opaque(NamedTuple):
    """A set on its variables that is known only by a user's oracle, or by its conic form."""

    source: Oracle | ConicForm
    variables: Array

    def on(self, variables: Array) -> "Opaque":
        return self._replace(variables=variables[self.variables])


Piece = Block | Opaque


def _is_oracle(piece: Piece) -> bool:
    return isinstance(piece, Opaque) and isinstance(piece.source, Oracle)


def region_of(polyhedron: Polyhedron, pieces: list[Piece], maxiter: int | None) -> Region:
    """Return a product of the pieces that share no variable with anything, and of the rest."""
    if not pieces:
        return PolyhedralRegion(polyhedron, maxiter)
    n = len(polyhedron.lb)
    polyhedron, blocks = with_symmetry_absorbed(
        polyhedron, [p for p in pieces if isinstance(p, Block)]
    )
    polyhedron, blocks = with_trace_absorbed(polyhedron, blocks)
    pieces = [*blocks, *(piece for piece in pieces if isinstance(piece, Opaque))]
    uses = polyhedron.constrains + np.bincount(
        np.concatenate([p.variables for p in pieces]), minlength=n
    )
    lone_blocks, tangled, parts = list[Block](), list[Piece](), list[tuple[Region, Array]]()
    is_left = np.ones(n, dtype=bool)
    for piece in pieces:
        is_exact = _is_oracle(piece)
        if isinstance(piece, Block):
            is_exact = piece.matrix is None and piece.shape.is_lipschitz
        if not (is_exact and uses[piece.variables].max() == 1):
            tangled.append(piece)
            continue
        is_left[piece.variables] = False
        if isinstance(piece, Block):
            lone_blocks.append(piece)
        else:
            parts.append((_oracle_region(piece, maxiter), piece.variables))
    parts += [(ShapeRegion(b.shape, b.offset), b.variables) for b in merged(lone_blocks, n)]
    if not parts:
        return _overlapping(polyhedron, pieces, maxiter)
    left, position = is_left.nonzero()[0], is_left.cumsum() - 1
    if len(left):
        rest = polyhedron.restricted(left, np.arange(len(polyhedron.lower)))
        parts.append((region_of(rest, [piece.on(position) for piece in tangled], maxiter), left))
    if np.array_equal(parts[0][1], np.arange(n)):
        return parts[0][0]
    return ProductRegion(parts, n)


def _oracle_region(piece: Opaque, maxiter: int | None) -> Region:
    oracle, size = piece.source, len(piece.variables)
    assert isinstance(oracle, Oracle)
    if oracle.project is None:
        return LinearOracleRegion(oracle, size, maxiter)
    return OracleRegion(oracle, size)


def _overlapping(polyhedron: Polyhedron, pieces: list[Piece], maxiter: int | None) -> Region:
    n = len(polyhedron.lb)
    first, others, is_taken = list[Piece](), list[Piece](), np.zeros(n, dtype=bool)
    for piece in pieces:
        if _is_oracle(piece) and not is_taken[piece.variables].any():
            first.append(piece)
            is_taken[piece.variables] = True
        else:
            others.append(piece)
    if not first:
        return _intersection(polyhedron, pieces, maxiter)
    sides = region_of(whole_space(n), first, None), region_of(polyhedron, others, None)
    if not all(side.has_cheap_projection or side.is_polyhedral for side in sides):
        raise ValueError(
            "An Oracle can share variables with other constraints only if it has `project`, and "
            "they are linear or have one exact projection together. Make the Oracle describe the "
            "whole intersection, or state its set in cvxpy."
        )
    return DykstraRegion(*sides, maxiter)


def _intersection(polyhedron: Polyhedron, pieces: list[Piece], maxiter: int | None) -> Region:
    """Whatever has only a conic form becomes one more block, which Clarabel projects on."""
    n = len(polyhedron.lb)
    blocks = merged([piece for piece in pieces if isinstance(piece, Block)], n)
    rest = [piece for piece in pieces if isinstance(piece, Opaque)]
    if not blocks:
        return conic_region(polyhedron, pieces, maxiter)
    if rest:
        used = np.unique(np.concatenate([piece.variables for piece in rest]))
        position = np.zeros(n, dtype=np.intp)
        position[used] = np.arange(len(used))
        region = conic_region(whole_space(len(used)), [piece.on(position) for piece in rest], None)
        blocks.append(replace(whole_block(region), variables=used))
        builder = PolyhedronBuilder(n, None)
        builder.add_polyhedron(np.arange(n), polyhedron)
        builder.add_polyhedron(used, region.polyhedron)
        polyhedron = builder.build()
    return IntersectionRegion(polyhedron, blocks, maxiter)


def conic_region(polyhedron: Polyhedron, pieces: list[Piece], maxiter: int | None) -> Region:
    n, blocks = len(polyhedron.lb), [piece for piece in pieces if isinstance(piece, Block)]
    known, everything = PolyhedronBuilder(n, None), np.arange(n)
    known.add_polyhedron(everything, enclosure(polyhedron, blocks))
    forms = [(from_polyhedron(polyhedron), everything)]
    forms += [(block.conic_form(n), everything) for block in merged(blocks, n)]
    for piece in pieces:
        if isinstance(piece, Opaque) and isinstance(piece.source, ConicForm):
            forms.append((piece.source, piece.variables))
            known.add_polyhedron(piece.variables, linear_part(piece.source, len(piece.variables)))
    return ConicRegion(lambda: intersect(forms, n), known.build(), maxiter)
