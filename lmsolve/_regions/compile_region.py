"""Turn declarations into bounds, rows and blocks, and return their region for a backend."""

import functools
import math
from typing import Any

import numpy as np

from lmsolve._conic.conic_forms import as_polyhedron
from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import box, whole_space
from lmsolve._geometry.polyhedron_builder import PolyhedronBuilder, fitted
from lmsolve._geometry.region import Region
from lmsolve._regions.conditional_gradient import ConditionalGradientRegion, LinearOracleRegion
from lmsolve._regions.region_choice import Opaque, Piece, conic_region, region_of
from lmsolve._sets.base import ConvexSet
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.custom import Convex, Oracle
from lmsolve._sets.normalise import as_sets
from lmsolve._sets.selection import selected
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.norm_ball import EuclideanBall
from lmsolve._shapes.second_order import LorentzCone
from lmsolve._shapes.semidefinite import Semidefinite
from lmsolve._types import Array

BACKENDS = ("auto", "cvxpy", "condg")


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
    pieces: list[Piece] = []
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
        return region_of(polyhedron, pieces, maxiter)
    sources = [piece.source for piece in pieces if isinstance(piece, Opaque)]
    oracles = [source for source in sources if isinstance(source, Oracle)]
    if backend == "cvxpy":
        if oracles:
            raise ValueError('An Oracle has no conic form for the backend "cvxpy"; use "auto".')
        return conic_region(polyhedron, pieces, maxiter)
    if any(oracle.minimize_linear is None for oracle in oracles):
        raise ValueError('The backend "condg" needs the Oracle\'s `minimize_linear`; use "auto".')
    region = region_of(polyhedron, pieces, None)
    if isinstance(region, LinearOracleRegion):
        return region_of(polyhedron, pieces, maxiter)
    return ConditionalGradientRegion(region, maxiter)


def as_they_stand(constraints: Any, n: int) -> list[Any] | None:
    """Return the sets, such that no later change to a cvxpy parameter alters them."""
    return [as_it_stands(each, n) for each in as_sets(constraints, allow_nonlinear=True)] or None


def as_it_stands(declared: ConvexSet, n: int) -> ConvexSet:
    if not isinstance(declared, Convex):
        return declared
    from lmsolve._cvxpy.statement import read_statement

    size = len(selected(declared.selections, n, declared))
    variable, constraints = read_statement(declared, size, as_written=True)
    return functools.reduce(Convex.on, declared.selections, Convex(constraints, variable))


def _pieces(declared: ConvexSet, variables: Array, builder: PolyhedronBuilder) -> list[Piece]:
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
        # They keep the caller's settings for NumPy's warnings, which a solve turns off for itself.
        functions = declared.project, declared.minimize_linear
        kept = (each and np.errstate(**np.geterr())(each) for each in functions)
        return [Opaque(Oracle(*kept), variables)]
    assert isinstance(declared, Convex)
    from lmsolve._cvxpy.recognition import recognise  # It imports cvxpy.

    linear, blocks, rest = recognise(declared, size)
    builder.add_polyhedron(variables, linear)
    pieces: list[Piece] = [block.on(variables) for block in blocks]
    if rest is not None and (flat := as_polyhedron(rest, size)) is not None:
        builder.add_polyhedron(variables, flat)
    elif rest is not None:
        used = np.flatnonzero(np.diff(rest.A.indptr[: size + 1]))
        used = used if len(used) else np.arange(size)
        columns = np.append(used, np.arange(size, rest.A.shape[1]))
        pieces.append(Opaque(rest._replace(A=rest.A[:, columns]), variables[used]))
    return pieces
