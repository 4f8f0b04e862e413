"""Turn declarations into bounds, rows and blocks, and choose the region for those."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lmsolve._geometry.block import Block, merged
from lmsolve._geometry.conic.forms import as_polyhedron, from_polyhedron, intersect, linear_part
from lmsolve._geometry.conic.region import ConicRegion
from lmsolve._geometry.gather import PolyhedronBuilder, enclosure, fitted
from lmsolve._geometry.polyhedron import Polyhedron, box, whole_space
from lmsolve._geometry.region import Region
from lmsolve._geometry.symmetry import with_symmetry_absorbed
from lmsolve._geometry.whole import whole_block
from lmsolve._regions.conditional_gradient import ConditionalGradientRegion, LinearOracleRegion
from lmsolve._regions.dykstra import DykstraRegion
from lmsolve._regions.intersection import IntersectionRegion
from lmsolve._regions.oracle import OracleRegion
from lmsolve._regions.polyhedral import PolyhedralRegion
from lmsolve._regions.product import ProductRegion
from lmsolve._regions.shape import ShapeRegion
from lmsolve._sets.base import ConvexSet
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.custom import Convex, Oracle
from lmsolve._sets.normalise import as_sets
from lmsolve._sets.selection import selected
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.norm_ball import EuclideanBall
from lmsolve._shapes.second_order import LorentzCone
from lmsolve._shapes.semidefinite import Semidefinite
from lmsolve._types import Array

BACKENDS = ("auto", "cvxpy", "condg")


class _Opaque(NamedTuple):
    """A set on its variables that is known only by a user's oracle, or by its conic form."""

    source: Oracle | ConicForm
    variables: Array

    def on(self, variables: Array) -> "_Opaque":
        return self._replace(variables=variables[self.variables])


_Piece = Block | _Opaque


def compile_region(
    constraints: Any,
    n: int,
    bounds: tuple[Array, Array] | None = None,
    backend: str = "auto",
    maxiter: int | None = None,
) -> Region:
    """Return the intersection of `constraints` and `bounds` on n variables.

    `maxiter` caps the iterations of one projection, where it takes any.
    """
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"The projection backend must be one of {BACKENDS}, not {backend!r}.")
    pieces: list[_Piece] = []
    if constraints is None:
        polyhedron = whole_space(n) if bounds is None else box(*bounds)
    else:
        builder = PolyhedronBuilder(n, bounds)
        for declared in as_sets(constraints):
            variables = selected(declared.selections, n, declared)
            if not builder.add(declared, variables):
                pieces += _pieces(declared, variables, builder)
        polyhedron = builder.build()
    if backend == "auto" or not (pieces or polyhedron.has_rows or polyhedron.has_bounds):
        return _split(polyhedron, pieces, maxiter)
    oracles = [piece.source for piece in pieces if _is_oracle(piece)]  # type: ignore[union-attr]
    if backend == "cvxpy":
        if oracles:
            raise ValueError('An Oracle has no conic form for the backend "cvxpy"; use "auto".')
        return _conic(polyhedron, pieces, maxiter)
    if any(isinstance(oracle, Oracle) and oracle.minimize_linear is None for oracle in oracles):
        raise ValueError('The backend "condg" needs the Oracle\'s `minimize_linear`; use "auto".')
    region = _split(polyhedron, pieces, None)
    if isinstance(region, LinearOracleRegion):
        return _split(polyhedron, pieces, maxiter)
    return ConditionalGradientRegion(region, maxiter)


def _pieces(declared: ConvexSet, variables: Array, builder: PolyhedronBuilder) -> list[_Piece]:
    """Return the curved parts of a declaration, and give any flat ones to the builder."""
    size, no_level = len(variables), np.zeros(1)
    if isinstance(declared, Ball):
        kind = DiamondBall if declared.ord == 1 else EuclideanBall
        center = fitted(declared.center, size, declared)
        return [Block(kind(size, np.array([declared.radius])), variables, None, -center)]
    if isinstance(declared, SecondOrderCone):
        if size > 1:
            return [Block(LorentzCone(size, no_level), variables)]
        builder.add_bounds(variables, 0.0, None)
        return []
    if isinstance(declared, PSD):
        if math.isqrt(size) ** 2 != size:
            raise ValueError(
                f"{declared!r} needs all k * k entries of a square matrix but applies to {size} "
                "variables; make the sizes match, or choose its variables with `.on(indices)`."
            )
        if size > 1 and declared.trace != 0:
            return [Block(Semidefinite(size, no_level, declared.trace), variables)]
        builder.add_bounds(variables, declared.trace or 0.0, declared.trace)
        return []
    if isinstance(declared, Oracle):
        return [_Opaque(declared, variables)]
    assert isinstance(declared, Convex)
    from lmsolve._cvxpy.recognition import recognise  # It imports cvxpy.

    linear, blocks, rest = recognise(declared, size)
    builder.add_polyhedron(variables, linear)
    pieces: list[_Piece] = [block.on(variables) for block in blocks]
    if rest is not None and (flat := as_polyhedron(rest, size)) is not None:
        builder.add_polyhedron(variables, flat)
    elif rest is not None:
        used = np.flatnonzero(np.diff(rest.A.indptr[: size + 1]))
        used = used if len(used) else np.arange(size)
        columns = np.append(used, np.arange(size, rest.A.shape[1]))
        pieces.append(_Opaque(rest._replace(A=rest.A[:, columns]), variables[used]))
    return pieces


def _is_oracle(piece: _Piece) -> bool:
    return isinstance(piece, _Opaque) and isinstance(piece.source, Oracle)


def _split(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    """Return a product of the pieces that share no variable with anything, and of the rest."""
    if not pieces:
        return PolyhedralRegion(polyhedron, maxiter)
    n = len(polyhedron.lb)
    polyhedron, blocks = with_symmetry_absorbed(
        polyhedron, [p for p in pieces if isinstance(p, Block)]
    )
    pieces = [*blocks, *(piece for piece in pieces if isinstance(piece, _Opaque))]
    uses = polyhedron.constrains + np.bincount(
        np.concatenate([p.variables for p in pieces]), minlength=n
    )
    lone_blocks, parts, tangled, is_left = (
        [],
        list[tuple[Region, Array]](),
        [],
        np.ones(n, dtype=bool),
    )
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
        parts.append((_split(rest, [piece.on(position) for piece in tangled], maxiter), left))
    if np.array_equal(parts[0][1], np.arange(n)):
        return parts[0][0]
    return ProductRegion(parts, n)


def _oracle_region(piece: _Opaque, maxiter: int | None) -> Region:
    oracle, size = piece.source, len(piece.variables)
    assert isinstance(oracle, Oracle)
    if oracle.project is None:
        return LinearOracleRegion(oracle, size, maxiter)
    return OracleRegion(oracle, size)


def _overlapping(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    n = len(polyhedron.lb)
    first, others, is_taken = list[_Piece](), list[_Piece](), np.zeros(n, dtype=bool)
    for piece in pieces:
        if _is_oracle(piece) and not is_taken[piece.variables].any():
            first.append(piece)
            is_taken[piece.variables] = True
        else:
            others.append(piece)
    if not first:
        return _intersection(polyhedron, pieces, maxiter)
    sides = _split(whole_space(n), first, None), _split(polyhedron, others, None)
    if not all(side.has_cheap_projection or side.is_polyhedral for side in sides):
        raise ValueError(
            "An Oracle can share variables with other constraints only if it has `project`, and "
            "they are linear or have one exact projection together. Make the Oracle describe the "
            "whole intersection, or state its set in cvxpy."
        )
    return DykstraRegion(*sides, maxiter)


def _intersection(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    """Whatever has only a conic form becomes one more block, which Clarabel projects on."""
    n = len(polyhedron.lb)
    blocks = merged([piece for piece in pieces if isinstance(piece, Block)], n)
    rest = [piece for piece in pieces if isinstance(piece, _Opaque)]
    if not blocks:
        return _conic(polyhedron, pieces, maxiter)
    if rest:
        used = np.unique(np.concatenate([piece.variables for piece in rest]))
        position = np.zeros(n, dtype=np.intp)
        position[used] = np.arange(len(used))
        region = _conic(whole_space(len(used)), [piece.on(position) for piece in rest], None)
        blocks.append(replace(whole_block(region), variables=used))
        builder = PolyhedronBuilder(n, None)
        builder.add_polyhedron(np.arange(n), polyhedron)
        builder.add_polyhedron(used, region.polyhedron)
        polyhedron = builder.build()
    return IntersectionRegion(polyhedron, blocks, maxiter)


def _conic(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    n, blocks = len(polyhedron.lb), [piece for piece in pieces if isinstance(piece, Block)]
    known, everything = PolyhedronBuilder(n, None), np.arange(n)
    known.add_polyhedron(everything, enclosure(polyhedron, blocks))
    forms = [(from_polyhedron(polyhedron), everything)]
    forms += [(block.conic_form(n), everything) for block in merged(blocks, n)]
    for piece in pieces:
        if isinstance(piece, _Opaque) and isinstance(piece.source, ConicForm):
            forms.append((piece.source, piece.variables))
            known.add_polyhedron(piece.variables, linear_part(piece.source, len(piece.variables)))
    return ConicRegion(lambda: intersect(forms, n), known.build(), maxiter)
