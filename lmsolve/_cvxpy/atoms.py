"""The cvxpy atoms that have a shape. Each entry of an atom is a function of a group of numbers."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power

from lmsolve._cvxpy.affine import Unrecognised
from lmsolve._cvxpy.canonical import flat
from lmsolve._cvxpy.constant_folding import dense, dense_value, value_of
from lmsolve._cvxpy.rules import eigenvalue, homogeneous, norms, separable, squares
from lmsolve._cvxpy.terms import Rule, Term
from lmsolve._shapes.largest_sum import LargestSum
from lmsolve._shapes.matrix_balls import NuclearBall, SpectralBall
from lmsolve._shapes.separable import NegativeEntropy, NegativeLog, SumOfExponentials
from lmsolve._types import EPS, Array, Matrix

_MOST_DECOMPOSED = 1000  # The order of a sparse quadratic form that may be made dense.
_SEMIDEFINITE = 1e-9  # An eigenvalue may be negative by this share of the greatest.


def linearised(expression: Any, terms: list[Term]) -> Any:
    """Return the expression with a stand-in for each atom that is not affine, and list those."""
    if expression.is_affine():
        return expression
    if not isinstance(expression, Atom):
        raise Unrecognised
    if isinstance(expression, AffAtom):
        return expression.copy([linearised(argument, terms) for argument in expression.args])
    argument = expression.args[0]
    if type(expression) in (cp.rel_entr, cp.kl_div) and expression.args[1].is_constant():
        return linearised(_as_entropy(expression), terms)
    if not all(other.is_constant() for other in expression.args[1:]):
        raise Unrecognised
    if not argument.is_affine():
        return linearised(_simplified(expression), terms)

    def term(
        rule: Rule, groups: Array, *settings: Any, of: Any = argument, shape: Any = expression.shape
    ) -> Any:
        terms.append(Term(rule, settings, cp.Variable(shape), of, groups))
        return terms[-1].stand_in

    # A subclass is another function, unless it only approximates its exponent.
    kind = type(expression)
    if (reader := ATOMS.get(kind.__mro__[1] if kind.__name__.endswith("Approx") else kind)) is None:
        raise Unrecognised
    return reader(expression, term)


def _simplified(atom: Any) -> Any:
    """Return a nest of atoms as one, where it is one."""
    inner = atom.args[0]
    if isinstance(atom, cp.norm1) and inner.is_nonneg():
        return cp.sum(inner, axis=atom.axis, keepdims=atom.keepdims)
    if isinstance(atom, Power) and _exponent(atom) == 2:
        if isinstance(inner, cp.Pnorm) and inner.p == 2:
            return cp.sum(cp.square(inner.args[0]), axis=inner.axis, keepdims=inner.keepdims)
        if isinstance(inner, cp.abs):
            return cp.square(inner.args[0])
    raise Unrecognised


def _as_entropy(divergence: Any) -> Any:
    x, prior = divergence.args[0], dense_value(divergence.args[1])
    if not (prior > 0).all():
        raise Unrecognised
    relative = -cp.entr(x) - cp.multiply(np.log(prior), x)
    return relative - x + prior if isinstance(divergence, cp.kl_div) else relative


def _exponent(atom: Any) -> float:
    return float(getattr(atom.p, "value", atom.p))


def _each(argument: Any) -> Array:
    return np.arange(argument.size)[:, None]


def _whole(argument: Any) -> Array:
    return np.arange(argument.size)[None, :]


def _along_axis(atom: Any) -> Array:
    argument = atom.args[0]
    if atom.axis is None:
        return _whole(argument)
    axes = np.atleast_1d(atom.axis)
    places = np.arange(argument.size).reshape(argument.shape)
    return np.moveaxis(places, axes, np.arange(-len(axes), 0)).reshape(atom.size, -1)


Maker = Callable[..., Any]


def _one_norm(atom: Any, term: Maker) -> Any:
    each = term(norms, _each(atom.args[0]), shape=atom.args[0].shape)
    return cp.sum(each, axis=atom.axis, keepdims=atom.keepdims)


def _two_norm(atom: Any, term: Maker) -> Any:
    if atom.p != 2:
        raise Unrecognised
    return term(norms, _along_axis(atom))


def _square(atom: Any, term: Maker) -> Any:
    if _exponent(atom) != 2:
        raise Unrecognised
    return term(squares, _each(atom.args[0]))


def _sum_of_squares(atom: Any, term: Maker) -> Any:
    divisor = float(dense_value(atom.args[1]).item())
    if not divisor > 0:
        raise Unrecognised
    return term(squares, _along_axis(atom)) / divisor


def _quadratic_form(atom: Any, term: Maker) -> Any:
    sign = 1.0 if atom.is_atom_convex() else -1.0
    matrix = sign * value_of(atom.args[1])
    image = _root(matrix if sp.issparse(matrix) else np.atleast_2d(matrix)) @ flat(atom.args[0])
    return sign * term(squares, _whole(image), of=image)


def _root(matrix: Matrix) -> Matrix:
    """Return R with ``R.T @ R`` equal to a semidefinite matrix."""
    diagonal = matrix.diagonal()
    if (matrix != 0).sum() == np.count_nonzero(diagonal):
        if diagonal.min() < -_SEMIDEFINITE * diagonal.max():
            raise Unrecognised
        return sp.diags_array(np.sqrt(np.maximum(diagonal, 0.0)), format="csc")
    if sp.issparse(matrix) and len(diagonal) > _MOST_DECOMPOSED:
        raise Unrecognised
    # Judged against its diagonal, each variable may have its own units. But then a row of rounding
    # errors is magnified too, and shows itself by making the matrix indefinite.
    for units in np.sqrt(np.abs(diagonal)) + (diagonal == 0), np.ones(len(diagonal)):
        values, vectors = np.linalg.eigh(dense(matrix) / units / units[:, None])
        if values[0] >= -_SEMIDEFINITE * values[-1]:
            kept = values > len(values) * EPS * values[-1]
            return (vectors[:, kept] * np.sqrt(values[kept])).T * units
    raise Unrecognised


def _of_matrix(rule: Rule, *settings: Any) -> Callable[[Any, Maker], Any]:
    """The matrix's height is the last of the rule's settings."""

    def reader(atom: Any, term: Maker) -> Any:
        if (matrix := atom.args[0]).ndim != 2:
            raise Unrecognised
        return term(rule, _whole(matrix), *settings, matrix.shape[0])

    return reader


# Each returns its atom as an affine expression of ``term(rule, groups, *settings)``.
ATOMS: dict[type, Callable[[Any, Maker], Any]] = {
    cp.abs: lambda atom, term: term(norms, _each(atom.args[0])),
    cp.norm1: _one_norm,
    cp.Pnorm: _two_norm,
    Power: _square,
    cp.quad_over_lin: _sum_of_squares,
    cp.QuadForm: _quadratic_form,
    cp.entr: lambda atom, term: -term(separable, _each(atom.args[0]), NegativeEntropy),
    cp.log: lambda atom, term: -term(separable, _each(atom.args[0]), NegativeLog),
    cp.exp: lambda atom, term: term(separable, _each(atom.args[0]), SumOfExponentials),
    cp.normNuc: _of_matrix(homogeneous, NuclearBall),
    cp.sigma_max: _of_matrix(homogeneous, SpectralBall),
    cp.lambda_max: _of_matrix(eigenvalue),
    cp.sum_largest: lambda atom, term: term(homogeneous, _along_axis(atom), LargestSum, atom.k),
}
