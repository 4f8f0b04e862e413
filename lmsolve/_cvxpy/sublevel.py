"""Turn ``sum(weights * terms) + affine <= 0``, row by row, into linear rows or a block."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._cvxpy.affine import Affine, stacked
from lmsolve._cvxpy.atoms import Term, Unrecognised
from lmsolve._geometry.block import Block, block_of
from lmsolve._geometry.gather import PolyhedronBuilder
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.group_ball import GroupBall
from lmsolve._shapes.matrix_balls import NuclearBall, SpectralBall
from lmsolve._shapes.norm_ball import EuclideanBall
from lmsolve._shapes.second_order import LorentzCone
from lmsolve._shapes.semidefinite import Semidefinite
from lmsolve._shapes.separable import NegativeEntropy, NegativeLog, Separable, SumOfExponentials
from lmsolve._shapes.shape import Shape
from lmsolve._shapes.variation import VariationBall
from lmsolve._types import Array

_SEPARABLE: dict[str, type[Separable]] = {
    "entropy": NegativeEntropy,
    "log": NegativeLog,
    "exp": SumOfExponentials,
}


class Sublevel(NamedTuple):
    affine: Affine
    weights: sp.csr_array  # A column for each entry of each term.
    terms: list[Term]
    arguments: Affine  # Those of the terms, stacked.
    is_equality: bool


class _Sum(NamedTuple):
    """Rows that are alike: each is a sum of terms of one kind, on groups of these sizes."""

    kind: str
    sizes: Array
    places: Array  # Of each row's groups among the arguments, one after another.
    weights: Array  # For each of `places`.
    height: int  # Of the argument, where that is a matrix.


def state(sublevel: Sublevel, builder: PolyhedronBuilder) -> list[Block]:
    """Return the blocks, and give any linear rows to the builder."""
    affine, arguments = sublevel.affine, sublevel.arguments
    numbers = affine.offset, affine.matrix.data, arguments.offset, arguments.matrix.data
    if not all(np.isfinite(part).all() for part in (*numbers, sublevel.weights.data)):
        raise Unrecognised
    if not sublevel.terms:
        _add_rows(builder, affine, sublevel.is_equality)
        return []
    kind, sizes, places, weights, height = _as_sum(sublevel)
    count, size = places.shape
    each, level, is_constant = np.arange(count), -affine.offset, affine.matrix.nnz == 0
    if kind in _SEPARABLE:
        return [_separable(_SEPARABLE[kind], arguments.take(places), weights, affine, builder)]
    if kind == "definite":
        return [_semidefinite(arguments, size)]
    if kind == "eigenvalue" and len(sizes) == count == 1:
        diagonal = affine.take(np.zeros(size, dtype=int), -np.eye(height).ravel())
        block = _semidefinite(arguments.take(places, -weights).plus(diagonal), size)
        # cvxpy requires the argument of `lambda_max` to be symmetric.
        square = places.reshape(height, height)
        upper = np.triu_indices(height, 1)
        _add_rows(
            builder, arguments.take(square[upper]).plus(arguments.take(square.T[upper], -1)), True
        )
        return [block]
    if kind == "norm" and size == 1:
        for sign in (1.0, -1.0):
            _add_rows(builder, arguments.take(places, sign * weights).plus(affine), False)
        return []
    if kind == "square":
        weights = np.sqrt(weights)
    if not is_constant:
        return [_cone(kind, len(sizes), arguments.take(places, weights), affine)]
    if not (level > 0).all():  # It is empty, or has no interior.
        raise Unrecognised
    level = np.sqrt(level) if kind == "square" else level
    # A common factor goes into the level, which may leave a plain selection of variables.
    largest = abs(arguments.matrix).max(axis=1).toarray()[places] * weights
    if not largest.max(axis=1).all():
        raise Unrecognised
    units = largest.max(axis=1)
    values = arguments.take(places, weights)
    values.matrix.data /= np.repeat(np.repeat(units, size), np.diff(values.matrix.indptr))
    values = values._replace(offset=values.offset / np.repeat(units, size))
    if (values.matrix.data < 0).all():
        values = values.take(np.arange(count * size), -1.0)
    if size == 1:
        for sign in (1.0, -1.0):
            side = values.take(each, sign)
            _add_rows(builder, Affine(side.matrix, side.offset - level / units), False)
        return []
    if kind == "norm" and size == len(sizes) and (chains := _chains(values, count)) is not None:
        selection = sp.eye_array(values.matrix.shape[1], format="csr")[chains.ravel()]
        return [block_of(VariationBall(size + 1, level / units), selection, np.zeros(chains.size))]
    return [block_of(_ball(kind, sizes, level / units, height), *values)]


def _as_sum(sublevel: Sublevel) -> _Sum:
    terms, weights = sublevel.terms, sublevel.weights
    lengths = np.diff(weights.indptr)
    is_alike = len({term.kind for term in terms}) == 1 and (lengths == lengths[0]).all()
    if not (is_alike and lengths[0] and (weights.data > 0).all()):
        raise Unrecognised
    firsts = np.cumsum([0, *(term.argument.size for term in terms)])
    pool = np.concatenate(
        [t.groups.ravel() + first for t, first in zip(terms, firsts, strict=False)]
    )
    sizes = np.concatenate([np.full(len(term.groups), term.groups.shape[1]) for term in terms])
    columns = weights.indices
    used = sizes[columns]
    if (used.reshape(len(lengths), -1) != used[: lengths[0]]).any():
        raise Unrecognised
    shifts = np.repeat((sizes.cumsum() - sizes)[columns] - (used.cumsum() - used), used)
    places = pool[shifts + np.arange(used.sum())].reshape(len(lengths), -1)
    factors = np.repeat(weights.data, used).reshape(places.shape)
    height = terms[0].argument.shape[0] if terms[0].argument.ndim else 1
    if len(terms) > 1 and terms[0].kind not in ("norm", "square", *_SEPARABLE):
        raise Unrecognised
    return _Sum(terms[0].kind, used[: lengths[0]], places, factors, height)


def _chains(values: Affine, count: int) -> Array | None:
    """Return for each copy the variables whose successive differences it holds, if it does."""
    matrix = values.matrix
    if values.offset.any() or (np.diff(matrix.indptr) != 2).any():
        return None
    pairs, signs = matrix.indices.reshape(count, -1, 2), matrix.data.reshape(-1, 2)
    is_linked = (pairs[:, 1:, 0] == pairs[:, :-1, 1]).all()
    if not is_linked or signs.sum(axis=1).any() or (np.abs(signs) != 1).any():
        return None
    return np.hstack([pairs[:, :1, 0], pairs[:, :, 1]])


def _ball(kind: str, sizes: Array, level: Array, height: int) -> Shape:
    size = int(sizes.sum())
    if kind == "square" or (kind == "norm" and len(sizes) == 1):
        return EuclideanBall(size, level)
    if kind == "norm":
        is_plain = size == len(sizes)
        return (
            DiamondBall(size, level) if is_plain else GroupBall(size, level, tuple(sizes.tolist()))
        )
    if kind in ("nuclear", "spectral"):
        return (NuclearBall if kind == "nuclear" else SpectralBall)(size, level, height)
    raise Unrecognised


def _cone(kind: str, groups: int, values: Affine, affine: Affine) -> Block:
    count = len(affine.offset)
    each, size = np.arange(count), len(values.offset) // count
    if kind == "norm" and groups == 1:
        heads = [affine.take(each, -1.0)]
    elif kind == "square":
        # |z|^2 <= t is |(z, t / 2s - s / 2)| <= t / 2s + s / 2, best scaled for s near |z|.
        squares = np.abs(affine.offset) + (values.offset.reshape(count, -1) ** 2).sum(axis=1)
        units = np.sqrt(squares) + (squares == 0)
        half = affine.take(each, -0.5 / units)
        heads = [Affine(half.matrix, half.offset + sign * units / 2) for sign in (1, -1)]
    else:
        raise Unrecognised
    stack = stacked([*heads, values])
    first = np.arange(len(heads) * count).reshape(-1, count).T
    order = np.hstack([first, first.size + np.arange(count * size).reshape(count, size)])
    return block_of(LorentzCone(order.shape[1], np.zeros(count)), *stack.take(order))


def _separable(
    kind: type[Separable],
    values: Affine,
    weights: Array,
    affine: Affine,
    builder: PolyhedronBuilder,
) -> Block:
    matrix, slopes, level = values.matrix, np.zeros(weights.size), -affine.offset
    is_plain = (np.diff(matrix.indptr) == 1).all() and len(set(matrix.indices)) == weights.size
    if len(weights) > 1 or weights.size == 1 or not matrix.nnz:
        raise Unrecognised
    if affine.matrix.nnz:  # It must be a function of the values too.
        if not (is_plain and np.isin(affine.matrix.indices, matrix.indices).all()):
            raise Unrecognised
        slopes = affine.matrix.toarray()[0, matrix.indices] / matrix.data
        level = level + slopes @ values.offset
    shape = kind(weights.size, level, weights[0], slopes)
    if not shape.value(shape.centre(np.ones((1, shape.size))))[0] < level[0]:
        raise Unrecognised  # It is empty, or has no interior.
    if kind.least_entry == 0:
        _add_rows(builder, Affine(-matrix, -values.offset), False)
    return block_of(shape, *values)


def _semidefinite(values: Affine, size: int) -> Block:
    if size == 1 or not values.matrix.nnz:
        raise Unrecognised
    return block_of(Semidefinite(size, np.zeros(1), None, is_symmetric=False), *values)


def _add_rows(builder: PolyhedronBuilder, affine: Affine, is_equality: bool) -> None:
    upper = 0.0 - affine.offset
    variables = np.arange(affine.matrix.shape[1])
    builder.add_rows(variables, affine.matrix, upper if is_equality else -np.inf, upper)
