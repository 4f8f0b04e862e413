"""Read the matrix of an affine cvxpy expression from its tree, without its compiler."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.sum import Sum

from lmsolve._linalg.dense import as_array
from lmsolve._types import Array

# Atoms that only rearrange their arguments' entries, by their names in cvxpy.
_REARRANGING = {
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"),
    *("Vstack", "Hstack", "Concatenate", "upper_tri", "diag_mat", "diag_vec"),
}
_MOST_PROBED = 1_000_000  # Entries of the matrix of an atom that is read by trying unit vectors.


class Unrecognised(Exception):
    """The constraint has no rows or blocks, so it is left in conic form."""


class Affine(NamedTuple):
    """``matrix @ x + offset``, with the entries in row order."""

    matrix: sp.csr_array
    offset: Array

    def take(self, rows: Array, factors: Array | float = 1.0) -> "Affine":
        matrix, factors = self.matrix[rows.ravel()], (factors + np.zeros(rows.shape)).ravel()
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        return Affine(matrix, factors * self.offset[rows.ravel()])

    def plus(self, other: "Affine") -> "Affine":
        if not other.matrix.nnz:
            return Affine(self.matrix, self.offset + other.offset)
        return Affine(self.matrix + other.matrix, self.offset + other.offset)

    def after(self, outer: Any) -> "Affine":
        outer = sp.csr_array(outer)
        return Affine(outer @ self.matrix, outer @ self.offset)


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
        if not node.variables():
            return Affine(sp.csr_array((node.size, self._width)), _value(node).ravel())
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
            return self._of(arguments[0]).after(np.eye(arguments[0].shape[0]).reshape(1, -1))
        if name in ("multiply", "DivExpression"):
            constant, other = sorted(arguments, key=lambda argument: bool(argument.variables()))
            factors = _value(constant) if name == "multiply" else 1 / _value(constant)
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
        places = np.ravel(_dense(node.numeric(numbers))).astype(np.intp)
        return stacked([self._of(part) for part in node.args]).take(places - 1, places > 0)

    def _product(self, left: Any, right: Any) -> Affine:
        if left.variables() and right.variables():
            raise Unrecognised
        if right.variables():
            factor, copies = _matrix(left, (1, -1)), right.shape[1] if right.ndim == 2 else 1
            return self._of(right).after(
                sp.kron(factor, sp.eye_array(copies)) if copies > 1 else factor
            )
        factor, copies = _matrix(right, (-1, 1)).T, left.shape[0] if left.ndim == 2 else 1
        return self._of(left).after(sp.kron(sp.eye_array(copies), factor) if copies > 1 else factor)

    def _probed(self, node: Any) -> Affine:
        """Any other atom is linear in its one argument that varies."""
        varying = [k for k, argument in enumerate(node.args) if argument.variables()]
        if len(varying) > 1 or node.size * node.args[varying[0]].size > _MOST_PROBED:
            raise Unrecognised
        argument, rows = node.args[varying[0]], []
        values = [np.zeros(a.shape) if a is argument else _value(a) for a in node.args]
        for k in range(argument.size):
            values[varying[0]] = np.eye(1, argument.size, k).reshape(argument.shape)
            rows.append(np.ravel(_dense(node.numeric(values))))
        return self._of(argument).after(np.array(rows).T)


def _sums(groups: Array) -> sp.csr_array:
    """Return the matrix that adds up the entries of each group."""
    return sp.csr_array((np.ones(groups.size), (groups.ravel(), np.arange(groups.size))))


def _dense(value: Any) -> Array:
    return np.asarray(as_array(value) if sp.issparse(value) else value, dtype=float)


def _value(constant: Any) -> Array:
    return _dense(constant.value).reshape(constant.shape)


def _matrix(constant: Any, vector_shape: tuple[int, int]) -> sp.csr_array:
    if constant.ndim == 2 and sp.issparse(constant.value):
        return sp.csr_array(constant.value, dtype=float)
    return sp.csr_array(
        _value(constant).reshape(constant.shape if constant.ndim == 2 else vector_shape)
    )
