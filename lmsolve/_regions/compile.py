"""Choose the region for a list of declarations."""

import math
from typing import Any, NamedTuple

import numpy as np

from lmsolve._geometry.exact.balls import DiamondBall, EuclideanBall
from lmsolve._geometry.exact.oracle import OracleRegion
from lmsolve._geometry.exact.second_order import SecondOrderRegion
from lmsolve._geometry.exact.semidefinite import SemidefiniteRegion
from lmsolve._geometry.gather import PolyhedronBuilder, fitted
from lmsolve._geometry.polyhedral.region import PolyhedralRegion
from lmsolve._geometry.polyhedron import Polyhedron, box, whole_space
from lmsolve._geometry.region import ConicForm, Region
from lmsolve._regions.conditional_gradient import (
    ConditionalGradientRegion,
    LinearOracleRegion,
)
from lmsolve._regions.dykstra import DykstraRegion
from lmsolve._regions.product import ProductRegion
from lmsolve._sets.base import ConvexSet
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.custom import Convex, Oracle
from lmsolve._sets.normalise import as_sets
from lmsolve._sets.selection import selected
from lmsolve._types import Array

BACKENDS = ("auto", "cvxpy", "condg")


class _Piece(NamedTuple):
    """A set that is no polyhedron, on its variables."""

    declared: ConvexSet
    shape: Region | ConicForm
    variables: Array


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
        polyhedron, pieces = _gathered(as_sets(constraints), n, bounds, maxiter)
    if backend == "auto" or not (pieces or polyhedron.has_rows or polyhedron.has_bounds):
        return _split(polyhedron, pieces, maxiter)
    oracles = [piece.declared for piece in pieces if isinstance(piece.declared, Oracle)]
    if backend == "cvxpy":
        if oracles:
            raise ValueError('An Oracle has no conic form for the backend "cvxpy"; use "auto".')
        return _conic(polyhedron, pieces, maxiter)
    if any(oracle.minimize_linear is None for oracle in oracles):
        raise ValueError('The backend "condg" needs the Oracle\'s `minimize_linear`; use "auto".')
    region = _split(polyhedron, pieces, None)
    if isinstance(region, LinearOracleRegion):
        return _split(polyhedron, pieces, maxiter)
    return ConditionalGradientRegion(region, maxiter)


def _gathered(
    sets: list[ConvexSet], n: int, bounds: tuple[Array, Array] | None, maxiter: int | None
) -> tuple[Polyhedron, list[_Piece]]:
    builder, pieces = PolyhedronBuilder(n, bounds), list[_Piece]()
    for declared in sets:
        variables = selected(declared.selections, n, declared)
        if builder.add(declared, variables):
            continue
        shape = _shape(declared, len(variables), maxiter)
        if isinstance(shape, Polyhedron):
            builder.add_polyhedron(variables, shape)
        else:
            pieces.append(_Piece(declared, shape, variables))
    return builder.build(), pieces


def _shape(declared: ConvexSet, size: int, maxiter: int | None) -> Region | ConicForm | Polyhedron:
    if isinstance(declared, Ball):
        center = fitted(declared.center, size, declared) + np.zeros(size)
        return (DiamondBall if declared.ord == 1 else EuclideanBall)(declared.radius, center)
    if isinstance(declared, SecondOrderCone):
        return SecondOrderRegion(size) if size > 1 else box(np.zeros(1), np.full(1, np.inf))
    if isinstance(declared, PSD):
        return _semidefinite(declared, size)
    if isinstance(declared, Oracle):
        if declared.project is None:
            return LinearOracleRegion(declared, size, maxiter)
        return OracleRegion(declared, size)
    assert isinstance(declared, Convex)
    from lmsolve._cvxpy.canonical import canonicalise
    from lmsolve._cvxpy.statement import read_statement
    from lmsolve._geometry.conic.forms import as_polyhedron

    form = canonicalise(*read_statement(declared, size))
    return as_polyhedron(form, size) or form


def _semidefinite(declared: PSD, size: int) -> Region | Polyhedron:
    order, trace = math.isqrt(size), declared.trace
    if order**2 != size:
        raise ValueError(
            f"{declared!r} needs all k * k entries of a square matrix but applies to {size} "
            "variables; make the sizes match, or choose its variables with `.on(indices)`."
        )
    if order > 1 and trace != 0:
        return SemidefiniteRegion(order, trace)
    return box(np.full(size, trace or 0.0), np.full(size, np.inf if trace is None else trace))


def _split(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    """Return a product of the pieces that share no variable with anything, and of the rest."""
    if not pieces:
        return PolyhedralRegion(polyhedron, maxiter)
    n = len(polyhedron.lb)
    uses = polyhedron.constrains.astype(int)
    for piece in pieces:
        uses[piece.variables] += 1
    parts, tangled, is_left = [], [], np.ones(n, dtype=bool)
    for piece in pieces:
        if isinstance(piece.shape, Region) and uses[piece.variables].max() == 1:
            parts.append((piece.shape, piece.variables))
            is_left[piece.variables] = False
        else:
            tangled.append(piece)
    if not parts:
        return _overlapping(polyhedron, pieces, maxiter)
    left, position = is_left.nonzero()[0], is_left.cumsum() - 1
    if len(left):
        rest = polyhedron.restricted(left, np.arange(len(polyhedron.lower)))
        tangled = [piece._replace(variables=position[piece.variables]) for piece in tangled]
        parts.append((_split(rest, tangled, maxiter), left))
    if np.array_equal(parts[0][1], np.arange(n)):
        return parts[0][0]
    return ProductRegion(parts, n)


def _overlapping(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    first, others, is_taken = [], [], np.zeros(len(polyhedron.lb), dtype=bool)
    for piece in pieces:
        if isinstance(piece.declared, Oracle) and not is_taken[piece.variables].any():
            first.append(piece)
            is_taken[piece.variables] = True
        else:
            others.append(piece)
    if not first:
        return _conic(polyhedron, pieces, maxiter)
    sides = _split(whole_space(len(is_taken)), first, None), _split(polyhedron, others, None)
    if not all(side.has_cheap_projection or side.is_polyhedral for side in sides):
        raise ValueError(
            "An Oracle can share variables with other constraints only if it has `project`, and "
            "they are linear or have one exact projection together. Make the Oracle describe the "
            "whole intersection, or state its set in cvxpy."
        )
    return DykstraRegion(*sides, maxiter)


def _conic(polyhedron: Polyhedron, pieces: list[_Piece], maxiter: int | None) -> Region:
    from lmsolve._geometry.conic.forms import from_polyhedron, intersect, linear_part
    from lmsolve._geometry.conic.region import ConicRegion

    n = len(polyhedron.lb)
    known, members = PolyhedronBuilder(n, None), []
    known.add_polyhedron(np.arange(n), polyhedron)
    forms = [(from_polyhedron(polyhedron), np.arange(n))]
    for _, shape, variables in pieces:
        if isinstance(shape, Region):
            members.append((shape, variables))
            form, implied = shape.conic_form(), shape.polyhedron
        else:
            form, implied = shape, linear_part(shape, len(variables))
        assert form is not None
        forms.append((form, variables))
        known.add_polyhedron(variables, implied)
    return ConicRegion(intersect(forms, n), known.build(), maxiter, members)
