"""Find in cvxpy's constraints the bounds, rows and blocks, and leave the rest in conic form."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lmsolve._cvxpy.affine import Affine, AffineReader
from lmsolve._cvxpy.atoms import Term, Unrecognised, linearised
from lmsolve._cvxpy.canonical import canonicalise
from lmsolve._cvxpy.quiet import quietly
from lmsolve._cvxpy.spelling import plainly_spelled
from lmsolve._cvxpy.statement import read_statement
from lmsolve._cvxpy.sublevel import Sublevel, state
from lmsolve._geometry.block import Block
from lmsolve._geometry.gather import PolyhedronBuilder
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._sets.custom import Convex
from lmsolve._shapes.conic_form import ConicForm


class Recognised(NamedTuple):
    linear: Polyhedron
    blocks: list[Block]
    rest: ConicForm | None


def recognise(convex: Convex, size: int) -> Recognised:
    builder, blocks, rest = PolyhedronBuilder(size, None), list[Block](), []
    with quietly():
        variable, constraints = plainly_spelled(*read_statement(convex, size))
        is_plain = isinstance(variable, cp.Variable) and not variable.num_attributes
        for constraint in constraints:
            try:
                if not is_plain or [v.id for v in constraint.variables()] != [variable.id]:
                    raise Unrecognised
                blocks += state(_read(constraint, variable), builder)
            except Unrecognised:
                rest.append(constraint)
    has_rest = rest or not is_plain
    return Recognised(builder.build(), blocks, canonicalise(variable, rest) if has_rest else None)


def _read(constraint: Any, variable: Any) -> Sublevel:
    """Return the constraint in numbers."""
    terms: list[Term] = []
    if isinstance(constraint, cp.constraints.PSD) and constraint.expr.ndim == 2:
        outer, matrix = cp.Variable(), constraint.expr
        terms.append(Term("definite", outer, matrix, np.arange(matrix.size)[None, :]))
    elif isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        outer = linearised(constraint.expr, terms)
    else:
        raise Unrecognised
    n, is_equality = variable.size, isinstance(constraint, cp.constraints.Equality)
    matrix, offset = AffineReader([variable, *(term.stand_in for term in terms)]).read([outer])
    affine = Affine(matrix[:, :n] if terms else matrix, offset)
    arguments = AffineReader([variable]).read([t.argument for t in terms]) if terms else affine
    return Sublevel(affine, matrix[:, n:], terms, arguments, is_equality)
