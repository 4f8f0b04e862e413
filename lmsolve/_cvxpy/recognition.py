"""Find in cvxpy's constraints the bounds, rows and blocks, and leave the rest in conic form."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lmsolve._cvxpy.affine import Affine, AffineReader, Unrecognised
from lmsolve._cvxpy.atoms import linearised
from lmsolve._cvxpy.canonical import canonicalise
from lmsolve._cvxpy.rules import add_rows, semidefinite
from lmsolve._cvxpy.spelling import plainly_spelled
from lmsolve._cvxpy.statement import read_statement
from lmsolve._cvxpy.terms import Term, limit_of
from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.polyhedron_builder import PolyhedronBuilder
from lmsolve._sets.custom import Convex
from lmsolve._shapes.conic_form import ConicForm


class Recognised(NamedTuple):
    linear: Polyhedron
    blocks: list[Block]
    rest: ConicForm | None


def recognise(convex: Convex, size: int) -> Recognised:
    builder, blocks, rest = PolyhedronBuilder(size, None), list[Block](), []
    statement = read_statement(convex, size)
    with np.errstate(all="ignore"):  # What is not finite is refused by name.
        variable, constraints = plainly_spelled(*statement)
        is_plain = isinstance(variable, cp.Variable) and not variable.num_attributes
        for constraint in constraints:
            try:
                if not is_plain or [v.id for v in constraint.variables()] != [variable.id]:
                    raise Unrecognised
                blocks += _blocks(constraint, variable, builder)
            except Unrecognised:
                rest.append(constraint)
        form = canonicalise(variable, rest) if rest or not is_plain else None
    return Recognised(builder.build(), blocks, form)


def _blocks(constraint: Any, variable: Any, builder: PolyhedronBuilder) -> list[Block]:
    """Return the constraint's blocks, and give any linear rows to the builder."""
    if isinstance(constraint, cp.constraints.PSD) and constraint.expr.ndim == 2:
        return [semidefinite(_read([constraint.expr], [variable]))]
    if not isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        raise Unrecognised
    terms: list[Term] = []
    outer = linearised(constraint.expr, terms)
    whole = _read([outer], [variable, *(term.stand_in for term in terms)])
    if not terms:
        add_rows(builder, whole, is_equality=isinstance(constraint, cp.constraints.Equality))
        return []
    n, arguments = variable.size, _read([term.argument for term in terms], [variable])
    affine = Affine(whole.matrix[:, :n], whole.offset)
    limit = limit_of(terms, whole.matrix[:, n:], arguments, affine)
    return terms[0].rule(limit, builder, *terms[0].settings)


def _read(expressions: list[Any], variables: list[Any]) -> Affine:
    affine = AffineReader(variables).read(expressions)
    if not (np.isfinite(affine.offset).all() and np.isfinite(affine.matrix.data).all()):
        raise Unrecognised
    return affine
