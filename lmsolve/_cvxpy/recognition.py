"""Find in cvxpy's constraints the bounds, rows and blocks, and leave the rest in conic form."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lmsolve._cvxpy.affine import affine_maps
from lmsolve._cvxpy.atoms import Term, Unrecognised, linearised
from lmsolve._cvxpy.canonical import canonicalise
from lmsolve._cvxpy.quiet import quietly
from lmsolve._cvxpy.spelling import plainly_spelled
from lmsolve._cvxpy.statement import read_statement
from lmsolve._cvxpy.sublevel import Affine, Sublevel, state
from lmsolve._geometry.block import Block
from lmsolve._geometry.gather import PolyhedronBuilder
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._sets.custom import Convex
from lmsolve._shapes.conic_form import ConicForm


class Recognised(NamedTuple):
    linear: Polyhedron
    blocks: list[Block]
    rest: ConicForm | None


class _Reading(NamedTuple):
    """A constraint that says `outer` is at most 0, or is 0, once the terms are put in."""

    constraint: Any
    outer: Any
    terms: list[Term]


def recognise(convex: Convex, size: int) -> Recognised:
    builder, blocks = PolyhedronBuilder(size, None), list[Block]()
    with quietly():
        variable, constraints = plainly_spelled(*read_statement(convex, size))
        readings, rest = [], []
        is_plain = isinstance(variable, cp.Variable) and not variable.num_attributes
        for constraint in constraints:
            try:
                if not is_plain or [v.id for v in constraint.variables()] != [variable.id]:
                    raise Unrecognised
                readings.append(_read(constraint))
            except Unrecognised:
                rest.append(constraint)
        try:
            sublevels = _evaluated(readings, variable)
        except Unrecognised:
            readings, sublevels, rest = [], [], constraints
        for reading, sublevel in zip(readings, sublevels, strict=True):
            try:
                blocks += state(sublevel, builder)
            except Unrecognised:
                rest.append(reading.constraint)
    has_rest = rest or not is_plain
    return Recognised(builder.build(), blocks, canonicalise(variable, rest) if has_rest else None)


def _read(constraint: Any) -> _Reading:
    terms: list[Term] = []
    if cp.cumsum in constraint.atoms():  # cvxpy keeps it sparse with variables of its own.
        raise Unrecognised
    if isinstance(constraint, cp.constraints.PSD) and constraint.expr.ndim == 2:
        matrix = constraint.expr
        terms.append(Term("definite", cp.Variable(), matrix, np.arange(matrix.size)[None, :]))
        return _Reading(constraint, terms[0].stand_in, terms)
    if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        return _Reading(constraint, linearised(constraint.expr, terms), terms)
    raise Unrecognised


def _evaluated(readings: list[_Reading], variable: Any) -> list[Sublevel]:
    """Return each reading in numbers."""
    if not readings:
        return []
    expressions, variables = [], [variable]
    for reading in readings:
        expressions += [reading.outer, *(term.argument for term in reading.terms)]
        variables += [term.stand_in for term in reading.terms]
    A, b = affine_maps(expressions, variables)
    on_x, on_terms = A[:, : variable.size], A[:, variable.size :]
    found, row, column = [], 0, 0
    for constraint, outer, terms in readings:
        own = slice(row, row := row + outer.size)
        arguments = slice(row, row := row + sum(term.argument.size for term in terms))
        columns = slice(column, column := column + sum(term.stand_in.size for term in terms))
        is_equality = isinstance(constraint, cp.constraints.Equality)
        found.append(
            Sublevel(
                Affine(on_x[own], b[own]),
                sp.csr_array(on_terms[own, columns]),
                terms,
                Affine(on_x[arguments], b[arguments]),
                is_equality,
            )
        )
    return found
