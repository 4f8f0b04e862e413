"""A block says ``matrix @ x[variables] + offset`` is in a shape. A set is a list of blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.timings import product_seconds
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._shapes.interval import Interval, intervals
from lmsolve._shapes.shape import Shape
from lmsolve._types import EPS, Array, Matrix


@dataclass(frozen=True, eq=False)
class Block:
    shape: Shape
    variables: Array  # Distinct.
    matrix: Matrix | None = None  # An array or a CSR array; None stands for the identity.
    offset: Array | float = 0.0

    @property
    def height(self) -> int:
        return self.shape.count * self.shape.size

    @property
    def seconds(self) -> float:
        """About how long `matvec`, the projection and `rmatvec` take together."""
        return self.shape.seconds + (0 if self.matrix is None else 2 * product_seconds(self.matrix))

    @cached_property
    def index(self) -> Array | slice:
        """`variables`, as a slice if they are consecutive, which saves copying a long vector."""
        first, count = int(self.variables[0]), len(self.variables)
        is_run = np.array_equal(self.variables, np.arange(first, first + count))
        return slice(first, first + count) if is_run else self.variables

    @cached_property
    def factor(self) -> float:
        """The size of the matrix's entries if it only reorders, reflects and scales, and else 0."""
        if self.matrix is None:
            return 1.0
        if (
            isinstance(self.matrix, np.ndarray)
            or not self.height == len(self.variables) == self.matrix.nnz
        ):
            return 0.0
        sizes = np.abs(self.matrix.data)
        return (
            float(sizes[0])
            if (sizes == sizes[0]).all() and np.diff(self.matrix.indptr).all()
            else 0.0
        )

    @cached_property
    def _transpose(self) -> Matrix:
        assert self.matrix is not None
        return self.matrix.T if isinstance(self.matrix, np.ndarray) else self.matrix.T.tocsr()

    def matvec(self, x: Array) -> Array:
        return x[self.index] if self.matrix is None else self.matrix @ x[self.index]

    def rmatvec(self, y: Array, total: Array) -> None:
        """Add to `total` the transpose's product with y."""
        total[self.index] += y if self.matrix is None else self._transpose @ y

    def values(self, x: Array) -> Array:
        """Return the points that must be in the shape, a row for each copy."""
        return (self.matvec(x) + self.offset).reshape(-1, self.shape.size)

    @property
    def is_equality(self) -> bool:
        return isinstance(self.shape, Interval) and np.array_equal(
            self.shape.lower, self.shape.upper
        )

    def excess(self, x: Array) -> Array:
        """Return how far each copy is outside, in its own units; it is negative inside."""
        return self.shape.value(self.values(x)) - self.shape.level

    def centre(self, x: Array) -> Array:
        """Return values well inside the shape, of the size that they have near x."""
        if not (isinstance(self.shape, Interval) and self.matrix is not None):
            return self.shape.centre(self.values(x))
        # The value of a row may be 0 however large its terms are.
        lengths = np.sqrt((self.matrix * self.matrix).sum(axis=1))[:, None]
        return self.shape.inset(self.values(x), lengths * (np.abs(x[self.index]).mean() or 1.0))

    def holds(self, x: Array) -> bool:
        return bool(self.shape.holds(self.values(x)).all())

    def is_safe(self, x: Array) -> bool:
        """Whether x is inside, however a user's own sums round."""
        return bool((self.excess(x) + self.rounding(x) <= 0).all())

    def rounding(self, x: Array) -> Array:
        """Return by how much a user's own sums for each copy's value may differ from ours."""
        z = self.values(x)
        if self.matrix is None:
            return self.shape.rounding(z)
        terms = abs(self.matrix) @ np.abs(x[self.index]) + np.abs(self.offset)
        rounding_error = 2 * EPS * terms.reshape(z.shape).sum(axis=1)
        return self.shape.rounding(z) + self.shape.steepness(z) * rounding_error

    def rows(self, n: int) -> sp.csr_array:
        """Return the matrix as it acts on all n variables."""
        local = sp.csr_array(sp.eye_array(self.height) if self.matrix is None else self.matrix)
        arrays = local.data, self.variables[local.indices], local.indptr
        return sp.csr_array(arrays, shape=(self.height, n), copy=True)

    def full_matrix(self, n: int) -> Matrix:
        """Return `rows`, as an array if they are mostly full."""
        if not (isinstance(self.matrix, np.ndarray) and 2 * len(self.variables) > n):
            return self.rows(n)
        full = np.zeros((self.height, n))
        full[:, self.index] = self.matrix
        return full

    def on(self, variables: Array) -> "Block":
        """Return the block within a larger set, where our variable j is ``variables[j]``."""
        return replace(self, variables=variables[self.variables])

    def equalities(self, n: int) -> tuple[sp.csr_array, Array] | None:
        """Return the rows and sides on x of the shape's own linear equations."""
        if (own := self.shape.equalities()) is None:
            return None
        copies = sp.kron(sp.eye_array(self.shape.count), own[0], format="csr")
        offsets = copies @ (self.offset + np.zeros(self.height))
        return copies @ self.rows(n), np.tile(own[1], self.shape.count) - offsets

    def conic_form(self, n: int) -> ConicForm:
        shape, one = self.shape, self.shape.epigraph()
        copies = sp.eye_array(shape.count)
        on_z, on_level, on_rest = (
            sp.kron(copies, part, format="csr")
            for part in (one.A[:, : shape.size], one.A[:, [shape.size]], one.A[:, shape.size + 1 :])
        )
        A = sp.hstack([on_z @ self.rows(n), on_rest])
        b = np.tile(one.b, shape.count) - on_z @ (self.offset + np.zeros(self.height))
        b, cones = b - on_level @ shape.level, one.cones * shape.count
        if (equalities := self.equalities(n)) is not None:
            rows, sides = equalities
            rows.resize((len(sides), A.shape[1]))
            A, b = sp.vstack([rows, A]), np.append(sides, b)
            cones = (Cone("zero", len(sides)), *cones)
        return ConicForm(sp.csc_array(A), b, cones)


def block_of(shape: Shape, rows: sp.csr_array, offset: Array) -> Block:
    """Return the block for rows on all the variables, as a plain selection if they are one."""
    variables, columns = np.unique(rows.indices, return_inverse=True)
    if (
        len(variables) == len(offset)
        and (np.diff(rows.indptr) == 1).all()
        and (rows.data == 1).all()
    ):
        return Block(shape, rows.indices.astype(np.intp), None, offset)
    local = sp.csr_array((rows.data, columns, rows.indptr), shape=(len(offset), len(variables)))
    is_full = 4 * local.nnz > len(offset) * len(variables)
    return Block(shape, variables.astype(np.intp), local.toarray() if is_full else local, offset)


def merged(blocks: Sequence[Block], n: int) -> list[Block]:
    """Return the same set, with each kind of shape in one block."""
    kinds: dict[Shape, list[Block]] = {}
    for block in blocks:
        kinds.setdefault(block.shape, []).append(block)
    return [alike[0] if len(alike) == 1 else _joined(alike, n) for alike in kinds.values()]


def _joined(alike: list[Block], n: int) -> Block:
    shape = replace(alike[0].shape, level=np.concatenate([block.shape.level for block in alike]))
    offset = np.concatenate([block.offset + np.zeros(block.height) for block in alike])
    if any(block.matrix is not None for block in alike):
        return block_of(shape, sp.vstack([block.rows(n) for block in alike], format="csr"), offset)
    variables = np.concatenate([block.variables for block in alike])
    return block_of(shape, sp.eye_array(n, format="csr")[variables], offset)


def blocks_of(p: Polyhedron) -> list[Block]:
    """Return a block each for the equality rows, other rows, bounds and fixed variables."""
    blocks, is_fixed = [], p.lb == p.ub
    for chosen in (np.flatnonzero(p.is_equality), np.flatnonzero(~p.is_equality)):
        if len(chosen):
            shape, rows = intervals(p.lower[chosen], p.upper[chosen]), p.rows[chosen]
            blocks.append(block_of(shape, sp.csr_array(rows), np.zeros(len(chosen))))
    for mask in (~is_fixed & ((p.lb > -np.inf) | (p.ub < np.inf)), is_fixed):
        if mask.any():
            blocks.append(Block(intervals(p.lb[mask], p.ub[mask]), np.flatnonzero(mask)))
    return blocks
