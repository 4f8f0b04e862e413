"""Read the matrix of an affine cvxpy expression from its tree, without its compiler."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.sum import Sum

from lmsolve._cvxpy.constant_folding import applied, dense, dense_value, value_of
from lmsolve._types import EPS, Array

# Atoms that only rearrange their arguments' entries, by their names in cvxpy.
_REARRANGING = {
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"),
    *("Vstack", "Hstack", "Concatenate", "upper_tri", "diag_mat", "diag_vec"),
}
_MOST_PROBED = 1_000_000  # Entries of the matrix of an atom that is read by trying unit vectors.
# Rows that repeat so often, and then hold so many entries, are better stated by an auxiliary.
_MOST_REPEATS, _MOST_REPEATED = 30, 1_000_000
_ZERO_SUM = 16 * EPS  # Of its terms: a sum that is smaller is taken to be 0.


class Unrecognised(Exception):
    """The constraint has no rows or blocks, so it is left in conic form."""


class Affine(NamedTuple):
    """``matrix @ x + offset``, with the entries in row order."""

    matrix: sp.csr_array
    offset: Array

    def take(self, rows: Array, factors: Array | float = 1.0) -> "Affine":
        stored = np.diff(self.matrix.indptr)[rows].sum()
        if stored > max(_MOST_REPEATS * max(self.matrix.nnz, rows.size), _MOST_REPEATED):
            raise Unrecognised
        matrix, factors = self.matrix[rows.ravel()], (factors + np.zeros(rows.shape)).ravel()
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        return Affine(matrix, factors * self.offset[rows.ravel()])

    def plus(self, other: "Affine") -> "Affine":
        offset = _unless_cancelled(self.offset + other.offset, np.abs(self.offset))
        if not other.matrix.nnz:
            return Affine(self.matrix, offset)
        return Affine(_unless_cancelled(self.matrix + other.matrix, abs(self.matrix)), offset)

    def after(self, outer: Any) -> "Affine":
        outer = sp.csr_array(outer)
        matrix, offset = outer @ self.matrix, outer @ self.offset
        if np.bincount(self.matrix.indices).max(initial=0) > 1:
            matrix = _unless_cancelled(matrix, abs(outer) @ abs(self.matrix))
        if self.offset.any():
            offset = _unless_cancelled(offset, abs(outer) @ np.abs(self.offset))
        return Affine(matrix, offset)


def _unless_cancelled(sums: Any, terms: Any) -> Any:
    """In ``sum(x - mean(x)) == 0``, the rounding errors would else be all that the row says."""
    if not sp.issparse(sums):
        return np.where(np.abs(sums) < _ZERO_SUM * terms, 0.0, sums)
    is_cancelled = abs(sums) < _ZERO_SUM * terms
    return sums - sums.multiply(is_cancelled) if is_cancelled.nnz else sums


def stacked(parts: list[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    matrix = sp.vstack([part.matrix for part in parts], format="csr")
    return Affine(matrix, np.concatenate([part.offset for part in parts]))


class AffineReader:
    """Its maps act on the given variables, one after another."""

    def __init__(self, variables: list[Any]) -> None:
        ends = np.cumsum([variable.size for variable in variables])
        self._width = int(ends[-1])
        self._ends = {variable.id: end for variable, end in zip(variables, ends, strict=True)}
        self._known: dict[int, Affine] = {}

    def read(self, expressions: list[Any]) -> Affine:
        matrix, offset = stacked([self._of(expression) for expression in expressions])
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return Affine(matrix, offset)

    def _of(self, node: Any) -> Affine:
        if id(node) not in self._known:
            self._known[id(node)] = self._evaluated(node)
        return self._known[id(node)]

    def _evaluated(self, node: Any) -> Affine:
        if node.is_constant():
            return Affine(sp.csr_array((node.size, self._width)), dense_value(node).ravel())
        if isinstance(node, cp.Variable):
            first = self._ends[node.id] - node.size
            matrix = sp.eye_array(node.size, self._width, k=first, format="csr")
            return Affine(matrix, np.zeros(node.size))
        if not isinstance(node, AffAtom):
            raise Unrecognised
        name, arguments = type(node).__name__, node.args
        if name in _REARRANGING:
            return self._rearranged(node)
        if name == "AddExpression":
            parts = [self._broadcast(argument, node.shape) for argument in arguments]
            if len(parts) == 2:
                return parts[0].plus(parts[1])
            return stacked(parts).after(_sums(np.arange(len(parts) * node.size) % node.size))
        if name == "NegExpression":
            return Affine(*(-part for part in self._of(arguments[0])))
        if isinstance(node, Sum):
            shape = arguments[0].shape
            kept = np.zeros(shape, dtype=bool).any(node.axis, keepdims=True).shape
            groups = np.broadcast_to(np.arange(node.size).reshape(kept), shape)
            return self._of(arguments[0]).after(_sums(groups))
        if name == "Trace" and arguments[0].ndim == 2:
            diagonal = np.arange(0, arguments[0].size, arguments[0].shape[0] + 1)
            return self._of(arguments[0]).take(diagonal).after(np.ones((1, len(diagonal))))
        if name in ("multiply", "DivExpression"):
            other, constant = arguments if arguments[1].is_constant() else arguments[::-1]
            if not constant.is_constant():
                raise Unrecognised
            factors = dense_value(constant) if name == "multiply" else 1 / dense_value(constant)
            return self._broadcast(other, node.shape, np.broadcast_to(factors, node.shape))
        if name == "MulExpression" and max(argument.ndim for argument in arguments) <= 2:
            return self._product(*arguments)
        return self._probed(node)

    def _broadcast(self, node: Any, shape: tuple[int, ...], factors: Array | None = None) -> Affine:
        if node.shape == shape and factors is None:
            return self._of(node)
        places = np.broadcast_to(np.arange(node.size).reshape(node.shape), shape)
        return self._of(node).take(places, 1.0 if factors is None else factors)

    def _rearranged(self, node: Any) -> Affine:
        """The atom itself says where each entry goes, when it is given their numbers from 1 on."""
        firsts = np.cumsum([1, *(argument.size for argument in node.args)])
        numbers = [
            np.arange(first, first + argument.size, dtype=float).reshape(argument.shape)
            for first, argument in zip(firsts, node.args, strict=False)
        ]
        places = np.ravel(dense(applied(node, numbers))).astype(np.intp)
        if len(places) != node.size:
            raise Unrecognised
        return stacked([self._of(part) for part in node.args]).take(places - 1, places > 0)

    def _product(self, left: Any, right: Any) -> Affine:
        if not (left.is_constant() or right.is_constant()):
            raise Unrecognised
        if left.is_constant():
            factor, copies = _matrix(left, (1, -1)), right.shape[1] if right.ndim == 2 else 1
            return self._of(right).after(
                sp.kron(factor, sp.eye_array(copies)) if copies > 1 else factor
            )
        factor, copies = _matrix(right, (-1, 1)).T, left.shape[0] if left.ndim == 2 else 1
        return self._of(left).after(sp.kron(sp.eye_array(copies), factor) if copies > 1 else factor)

    def _probed(self, node: Any) -> Affine:
        """Any other atom is linear in its one argument that varies."""
        varying = [k for k, argument in enumerate(node.args) if not argument.is_constant()]
        if len(varying) > 1 or node.size * node.args[varying[0]].size > _MOST_PROBED:
            raise Unrecognised
        argument, rows = node.args[varying[0]], []
        values = [np.zeros(a.shape) if a is argument else dense_value(a) for a in node.args]
        for k in range(argument.size):
            values[varying[0]] = np.eye(1, argument.size, k).reshape(argument.shape)
            rows.append(np.ravel(dense(applied(node, values))))
        return self._of(argument).after(np.array(rows).T)


def _sums(groups: Array) -> sp.csr_array:
    """Return the matrix that adds up the entries of each group."""
    return sp.csr_array((np.ones(groups.size), (groups.ravel(), np.arange(groups.size))))


def _matrix(constant: Any, vector_shape: tuple[int, int]) -> sp.csr_array:
    value = value_of(constant)
    return sp.csr_array(value if constant.ndim == 2 else value.reshape(vector_shape), dtype=float)
