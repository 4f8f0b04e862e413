"""The rules that turn a `Limit` into blocks and linear rows, one for each family of functions."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lmsolve._cvxpy.affine import Affine, Unrecognised, stacked
from lmsolve._cvxpy.terms import Limit
from lmsolve._geometry.block import Block, block_of
from lmsolve._geometry.polyhedron_builder import PolyhedronBuilder
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.group_ball import GroupBall
from lmsolve._shapes.norm_ball import EuclideanBall, NormBall
from lmsolve._shapes.second_order import LorentzCone
from lmsolve._shapes.semidefinite import Semidefinite
from lmsolve._shapes.separable import Separable
from lmsolve._shapes.shape import Shape
from lmsolve._shapes.variation import VariationBall
from lmsolve._types import Array


def homogeneous(
    limit: Limit, builder: PolyhedronBuilder, kind: type[Shape], *fields: Any
) -> list[Block]:
    """One term within a constant, where the shape's ``value(c * z)`` is ``c * value(z)``, c > 0."""
    if len(limit.sizes) > 1 or not limit.is_constant:
        raise Unrecognised
    is_norm = issubclass(kind, NormBall)
    values, level = (_in_ball if is_norm else _normalised)(limit, -limit.affine.offset)
    if is_norm and limit.size == 1:
        return _interval(values, level, builder)
    return [block_of(_with_interior(kind(limit.size, level, *fields)), *values)]


def separable(limit: Limit, builder: PolyhedronBuilder, kind: type[Separable]) -> list[Block]:
    """A sum of one function of single numbers."""
    values, affine, size = limit.arguments.take(limit.places), limit.affine, limit.size
    matrix, slopes, level = values.matrix, np.zeros(size), -affine.offset
    if limit.copies > 1 or size == 1 or not matrix.nnz:
        raise Unrecognised
    if not limit.is_constant:  # The affine part must be a function of the values too.
        is_plain = (np.diff(matrix.indptr) == 1).all() and len(set(matrix.indices)) == size
        if not (is_plain and np.isin(affine.matrix.indices, matrix.indices).all()):
            raise Unrecognised
        slopes = affine.matrix.toarray()[0, matrix.indices] / matrix.data
        level = level + slopes @ values.offset
    shape = _with_interior(kind(size, level, limit.weights[0], slopes))
    if kind.least_entry == 0:  # cvxpy keeps even the entries that have no weight in the domain.
        add_rows(builder, Affine(*(-part for part in limit.arguments)))
    return [block_of(shape, *values)]


def norms(limit: Limit, builder: PolyhedronBuilder) -> list[Block]:
    """A sum of 2-norms, of which an absolute value is one."""
    size, groups = limit.size, len(limit.sizes)
    if size == 1:
        for sign in (1.0, -1.0):
            add_rows(builder, limit.weighted(sign).plus(limit.affine))
        return []
    if groups == 1 and limit.is_constant:
        return homogeneous(limit, builder, EuclideanBall)
    if groups == 1:
        return [_cones([limit.affine.take(np.arange(limit.copies), -1.0)], limit.weighted())]
    if not limit.is_constant:
        raise Unrecognised
    values, level = _in_ball(limit, -limit.affine.offset)
    if groups < size:
        return [block_of(GroupBall(size, level, tuple(limit.sizes.tolist())), *values)]
    if (chains := _chains(values, limit.copies)) is None:
        return [block_of(DiamondBall(size, level), *values)]
    selection = sp.eye_array(values.matrix.shape[1], format="csr")[chains.ravel()]
    return [block_of(VariationBall(size + 1, level), selection, np.zeros(chains.size))]


def squares(limit: Limit, builder: PolyhedronBuilder) -> list[Block]:
    """A sum of squares."""
    limit, affine = limit._replace(weights=np.sqrt(limit.weights)), limit.affine
    if limit.is_constant:
        values, radius = _in_ball(limit, np.sqrt(np.maximum(-affine.offset, 0.0)))
        if limit.size == 1:
            return _interval(values, radius, builder)
        return [block_of(EuclideanBall(limit.size, radius), *values)]
    # |z|^2 <= t is |(z, t / 2s - s / 2)| <= t / 2s + s / 2, best scaled for s near |z|.
    values = limit.weighted()
    typical = np.abs(affine.offset) + (values.offset.reshape(limit.copies, -1) ** 2).sum(axis=1)
    units = np.sqrt(typical) + (typical == 0)
    half = affine.take(np.arange(limit.copies), -0.5 / units)
    heads = [Affine(half.matrix, half.offset + sign * units / 2) for sign in (1, -1)]
    return [_cones(heads, values)]


def eigenvalue(limit: Limit, builder: PolyhedronBuilder, order: int) -> list[Block]:
    """The greatest eigenvalue, of a matrix that cvxpy requires to be symmetric."""
    if limit.copies > 1 or limit.size != len(limit.arguments.offset) or len(limit.sizes) > 1:
        raise Unrecognised
    diagonal = limit.affine.take(np.zeros(limit.size, dtype=int), -np.eye(order).ravel())
    block = semidefinite(limit.weighted(-1.0).plus(diagonal))
    square, upper = limit.places.reshape(order, order), np.triu_indices(order, 1)
    skew = limit.arguments.take(square[upper]).plus(limit.arguments.take(square.T[upper], -1))
    add_rows(builder, skew, is_equality=True)
    return [block]


def semidefinite(values: Affine) -> Block:
    size = len(values.offset)
    if size == 1 or not values.matrix.nnz:
        raise Unrecognised
    return block_of(Semidefinite(size, np.zeros(1), None, is_symmetric=False), *values)


def add_rows(builder: PolyhedronBuilder, affine: Affine, *, is_equality: bool = False) -> None:
    """Add ``affine <= 0``, or ``affine == 0``."""
    upper = 0.0 - affine.offset
    variables = np.arange(affine.matrix.shape[1])
    builder.add_rows(variables, affine.matrix, upper if is_equality else -np.inf, upper)


def _with_interior(shape: Shape) -> Shape:
    """A set that is empty or flat is left to the conic route, which can tell which."""
    if isinstance(shape, NormBall):
        return shape
    if not (shape.value(shape.centre(np.ones((shape.count, shape.size)))) < shape.level).all():
        raise Unrecognised
    return shape


def _normalised(limit: Limit, level: Array) -> tuple[Affine, Array]:
    """Move a common factor into the level, which may leave a plain selection of variables."""
    largest = abs(limit.arguments.matrix).max(axis=1).toarray()[limit.places] * limit.weights
    if not (units := largest.max(axis=1)).all():
        raise Unrecognised
    (matrix, offset), divisors = limit.weighted(), np.repeat(units, limit.size)
    matrix.data /= np.repeat(divisors, np.diff(matrix.indptr))
    return Affine(matrix, offset / divisors), level / units


def _in_ball(limit: Limit, radius: Array) -> tuple[Affine, Array]:
    """Return what `_normalised` does, for a function that also ignores a common sign."""
    if not (radius > 0).all():  # It is empty, or has no interior.
        raise Unrecognised
    values, radius = _normalised(limit, radius)
    if (values.matrix.data < 0).all():
        values = values.take(np.arange(len(values.offset)), -1.0)
    return values, radius


def _interval(values: Affine, radius: Array, builder: PolyhedronBuilder) -> list[Block]:
    """The ball of a single number is two rows, and needs no block."""
    for sign in (1.0, -1.0):
        side = values.take(np.arange(len(radius)), sign)
        add_rows(builder, Affine(side.matrix, side.offset - radius))
    return []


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


def _cones(heads: list[Affine], values: Affine) -> Block:
    """Return a second-order cone for each entry of the heads, with its share of the values."""
    count, stack = len(heads[0].offset), stacked([*heads, values])
    first = np.arange(len(heads) * count).reshape(-1, count).T
    order = np.hstack([first, first.size + np.arange(len(values.offset)).reshape(count, -1)])
    return block_of(LorentzCone(order.shape[1], np.zeros(count)), *stack.take(order))
