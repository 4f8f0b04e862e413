"""Collect the bounds and rows of many declarations into one polyhedron."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import InfeasibleError
from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import Polyhedron, box, suits_dense
from lmsolve._sets.base import ConvexSet
from lmsolve._sets.curved import Ball
from lmsolve._sets.polyhedral import Box, Linear, Monotone, NonNegative, Simplex
from lmsolve._types import EPS, Array, Matrix


class _Rows(NamedTuple):
    variables: Array
    height: int
    matrix: Matrix | None  # None stands for the differences x[k] - x[k + 1].
    lower: Any
    upper: Any


class PolyhedronBuilder:
    """The intersection of the polyhedral sets that were added so far."""

    def __init__(self, n: int, bounds: tuple[Array, Array] | None) -> None:
        if bounds is None:
            self._ub = np.full(n, np.inf)
            self._lb = -self._ub
        else:
            self._lb, self._ub = bounds[0].copy(), bounds[1].copy()
        self._blocks: list[_Rows] = []
        self._quotients: list[tuple[Array, Array, Array]] = []  # Bounds from rows of one entry.

    def add(self, declared: ConvexSet, variables: Array) -> bool:
        """Add a set on `variables` if it is polyhedral, and return whether it is."""
        size = len(variables)
        if isinstance(declared, Box):
            lb, ub = fitted(declared.lb, size, declared), fitted(declared.ub, size, declared)
            self.add_bounds(variables, lb, ub)
        elif isinstance(declared, NonNegative):
            self.add_bounds(variables, 0.0, None)
        elif isinstance(declared, Simplex):
            self._add_simplex(declared, variables)
        elif isinstance(declared, Monotone):
            if size > 1:
                rising = variables if declared.increasing else variables[::-1]
                self._blocks.append(_Rows(rising, size - 1, None, -np.inf, 0.0))
        elif isinstance(declared, Linear):
            if declared.A.shape[1] != size:
                raise ValueError(_size_mismatch(declared, f"{declared.A.shape[1]} columns", size))
            self.add_rows(variables, declared.A, declared.lb, declared.ub)
        elif isinstance(declared, Ball) and (
            declared.ord == np.inf or declared.radius == 0 or size == 1
        ):
            center, radius = fitted(declared.center, size, declared), declared.radius
            lb, ub = center - radius, center + radius
            self.add_bounds(variables, *_inward(lb, ub, center - lb > radius, ub - center > radius))
        else:
            return False
        return True

    def add_bounds(self, variables: Array, lb: Any, ub: Any) -> None:
        self._lb[variables] = np.maximum(self._lb[variables], lb)
        if ub is not None:
            self._ub[variables] = np.minimum(self._ub[variables], ub)

    def add_polyhedron(self, variables: Array, polyhedron: Polyhedron) -> None:
        self.add_bounds(variables, polyhedron.lb, polyhedron.ub)
        if polyhedron.has_rows:
            self.add_rows(variables, polyhedron.rows, polyhedron.lower, polyhedron.upper)

    def add_rows(self, variables: Array, matrix: Matrix, lower: Any, upper: Any) -> None:
        """Add ``lower <= matrix @ x[variables] <= upper``; a row of one entry becomes a bound."""
        counts = (matrix != 0).sum(axis=1)
        zeros = np.zeros(len(counts))
        lower, upper = lower + zeros, upper + zeros
        kept = (counts > 1) & ((lower > -np.inf) | (upper < np.inf))
        if not kept.all():
            if ((counts == 0) & ((lower > 0) | (upper < 0))).any():
                raise InfeasibleError("The set is empty: a row of zeros has limits that exclude 0.")
            single = np.flatnonzero(counts == 1)
            row, column, value = sp.find(matrix[single])
            limits = _divided(lower[single[row]], upper[single[row]], value)
            self._quotients.append((variables[column], *limits))
            matrix, lower, upper = matrix[np.flatnonzero(kept)], lower[kept], upper[kept]
        if len(lower):
            self._blocks.append(_Rows(variables, len(lower), matrix, lower, upper))

    def _add_simplex(self, simplex: Simplex, variables: Array) -> None:
        total = simplex.total
        lower = total if simplex.equality else -np.inf
        if len(variables) == 1 or total == 0:
            self.add_bounds(variables, max(lower, 0.0), total)
        else:
            self.add_bounds(variables, 0.0, None)
            self._blocks.append(_Rows(variables, 1, np.ones((1, len(variables))), lower, total))

    def build(self) -> Polyhedron:
        lb, ub = self._bounds()
        if not self._blocks:
            return box(lb, ub)
        n, m = len(lb), sum(block.height for block in self._blocks)
        stored = sum(2 * b.height if b.matrix is None else b.matrix.size for b in self._blocks)
        lower, upper = np.empty(m), np.empty(m)
        dense = np.zeros((m, n)) if suits_dense(m, n, stored) else None
        start = 0
        for block in self._blocks:
            span = slice(start, start + block.height)
            lower[span], upper[span] = block.lower, block.upper
            if dense is not None:
                _write_dense(block, dense[span])
            start = span.stop
        if dense is not None:
            return Polyhedron(lb, ub, dense, lower, upper)
        rows = sp.vstack([_as_sparse(block, n) for block in self._blocks], format="csr")
        rows.sort_indices()
        return Polyhedron(lb, ub, rows, lower, upper)

    def _bounds(self) -> tuple[Array, Array]:
        _refuse_crossed(self._lb > self._ub, self._lb, self._ub)
        if not self._quotients:
            return self._lb, self._ub
        lb, ub = self._lb.copy(), self._ub.copy()
        for variables, low, high in self._quotients:
            np.maximum.at(lb, variables, low)
            np.minimum.at(ub, variables, high)
        # Quotients that cross by their rounding alone fix the variable.
        _refuse_crossed(lb - ub > 8 * EPS * np.abs(lb), lb, ub)
        crossed = lb > ub
        lb[crossed] = ub[crossed] = np.clip(ub, self._lb, self._ub)[crossed]
        return lb, ub


def enclosure(polyhedron: Polyhedron, blocks: Sequence[Block]) -> Polyhedron:
    """Return the polyhedron with the bounds and equalities that the blocks imply."""
    n = len(polyhedron.lb)
    builder, everything = PolyhedronBuilder(n, None), np.arange(n)
    builder.add_polyhedron(everything, polyhedron)
    for block in blocks:
        if (equalities := block.equalities(n)) is not None:
            builder.add_rows(everything, equalities[0], equalities[1], equalities[1])
        if block.matrix is None:
            # Without the polyhedron's own bounds, no two of ours can cross by their rounding.
            free = np.full((block.shape.count, block.shape.size), np.inf)
            lb, ub = (side.ravel() - block.offset for side in block.shape.bounds(-free, free))
            builder.add_bounds(block.variables, lb, ub)
    return builder.build()


def bounding_box(p: Polyhedron, blocks: Sequence[Block]) -> Polyhedron:
    """Return bounds that hold on the set: each row and block tightens them once."""
    lb, ub = p.lb.copy(), p.ub.copy()
    row, column, value = p.entries
    for a, limits in ((value, p.upper), (-value, -p.lower)):
        corner = np.where(a > 0, lb[column], ub[column])
        room = (limits - np.bincount(row, a * corner, len(limits)))[row]
        known = np.isfinite(room)
        far, rises = corner[known] + room[known] / a[known], a[known] > 0
        np.minimum.at(ub, column[known][rises], far[rises])
        np.maximum.at(lb, column[known][~rises], far[~rises])
    for block in blocks:
        if block.matrix is None:
            sides = block.shape.bounds(block.values(lb), block.values(ub))
            lb[block.index], ub[block.index] = (side.ravel() - block.offset for side in sides)
    return box(lb, ub)


def fitted(values: float | Array, size: int, owner: ConvexSet) -> Any:
    """Return `values`, after checking that there is one in all or one for each variable."""
    if not isinstance(values, float) and len(values) not in (1, size):
        raise ValueError(_size_mismatch(owner, f"{len(values)} entries", size))
    return values


def _size_mismatch(owner: ConvexSet, what: str, size: int) -> str:
    return (
        f"{owner!r} has {what} but applies to {size} variables; make the sizes match, or choose "
        "its variables with `.on(indices)`."
    )


def _refuse_crossed(crossed: Array, lb: Array, ub: Array) -> None:
    if np.count_nonzero(crossed):
        j = int(crossed.argmax())
        raise InfeasibleError(f"The set is empty: it needs {lb[j]} <= x[{j}] <= {ub[j]}.")


def _divided(lower: Array, upper: Array, value: Array) -> tuple[Array, Array]:
    """Return the bounds on x for ``lower <= value * x <= upper``, rounded inward."""
    lower, upper = np.where(value > 0, (lower, upper), (-upper, -lower))
    value = np.abs(value)
    lb, ub = lower / value, upper / value
    wide = lb < ub
    return _inward(lb, ub, wide & (lb * value < lower), wide & (ub * value > upper))


@np.errstate(under="ignore")
def _inward(lb: Array, ub: Array, is_low: Array, is_high: Array) -> tuple[Array, Array]:
    lb = np.where(is_low, np.nextafter(lb, np.inf), lb)
    return lb + 0.0, np.where(is_high, np.nextafter(ub, -np.inf), ub) + 0.0


def _write_dense(block: _Rows, out: Array) -> None:
    if block.matrix is None:
        variables = block.variables.tolist()
        for k in range(block.height):
            out[k, variables[k]], out[k, variables[k + 1]] = 1.0, -1.0
    elif isinstance(block.matrix, np.ndarray):
        out[:, block.variables] = block.matrix
    else:
        out[:, block.variables] = block.matrix.toarray()


def _as_sparse(block: _Rows, n: int) -> sp.csr_array:
    m, matrix = block.height, block.matrix
    if matrix is None:
        matrix = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(m, m + 1))
    if m == 1 and isinstance(matrix, np.ndarray):  # There may be many, as with simplices.
        kept = matrix[0].nonzero()[0]
        return sp.csr_array((matrix[0, kept], block.variables[kept], [0, len(kept)]), shape=(1, n))
    local = sp.csr_array(matrix)
    arrays = local.data, block.variables[local.indices], local.indptr
    return sp.csr_array(arrays, shape=(m, n), copy=True)
