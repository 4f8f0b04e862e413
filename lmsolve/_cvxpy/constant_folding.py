"""Work out cvxpy's constant expressions, one atom at a time.

An atom's own `value` may have another shape than the atom, and then broadcasts wrongly in the next.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power

from lmsolve._linalg.matrices import as_dense
from lmsolve._types import Array, Matrix

# Atoms that take sparse arguments as they take dense ones.
_SPARSE_ATOMS = {"NegExpression", "transpose", "MulExpression", "multiply"}


def leaf_value(leaf: Any) -> Any:
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def value_of(constant: Any) -> Matrix:
    """Return the value in the constant's own shape, and sparse if it is stored so."""
    if not constant.size:
        return np.zeros(constant.shape)
    if isinstance(constant, Wrap):
        return value_of(constant.args[0])
    if isinstance(constant, Promote):
        return np.broadcast_to(dense_value(constant.args[0]).reshape(()), constant.shape)
    if isinstance(constant, Power) and not constant.args[0].is_constant():
        return np.ones(constant.shape)
    value = _computed(constant) if isinstance(constant, Atom) else leaf_value(constant)
    is_sparse = sp.issparse(value) and value.shape == constant.shape and constant.ndim == 2
    return value if is_sparse else dense(value).reshape(constant.shape)


def dense_value(constant: Any) -> Array:
    return dense(value_of(constant))


def dense(value: Any) -> Array:
    return np.asarray(as_dense(value) if sp.issparse(value) else value, dtype=float)


def applied(atom: Any, values: list[Any]) -> Any:
    """Return the atom's function of these values, as cvxpy's compiler understands it."""
    if type(atom).__name__ == "index":  # It reads a slice such as 2:-1:-1 otherwise than NumPy.
        ranges = (range(k.start, -1 if k.stop is None else k.stop, k.step) for k in atom.key)
        return values[0][np.ix_(*ranges)]
    return atom.numeric(values)


def _computed(atom: Any) -> Any:
    values, name = [value_of(part) for part in atom.args], type(atom).__name__
    if name not in _SPARSE_ATOMS or not any(map(sp.issparse, values)):
        return applied(atom, list(map(dense, values)))
    if name != "multiply":
        return atom.numeric(values)
    sparse, other = sorted(values, key=lambda value: not sp.issparse(value))
    return sp.csr_array(sparse).multiply(other)


def restated(node: Any) -> Any:
    """Return a node of a private copy in a form that has one reading. Its arguments have that."""
    if type(node).__name__ == "special_index":  # The user may since have changed the key's arrays.
        node.key = np.unravel_index(node._select_mat, node.args[0].shape or (1,), order="F")
    elif isinstance(node, cp.conv):  # A copy of it would warn that it is deprecated.
        flat = (cp.vec(part, order="C") for part in node.args)
        node = cp.reshape(cp.convolve(*flat), node.shape, order="C")
    elif isinstance(node, cp.cumsum) and not node.args[0].ndim:
        return cp.reshape(node.args[0], node.shape, order="C")
    if getattr(node, "sparse_idx", None) is not None:  # cvxpy warns as it reads such a leaf.
        return cp.Constant(value_of(node)) if node.is_constant() else _scattered(node)
    is_folded = isinstance(node, Atom) and not isinstance(node, Promote | Wrap)
    if not (is_folded and node.size and node.is_constant()):
        return node
    folded = cp.Constant(value_of(node))
    # What cvxpy knows from the parameters' attributes, it might not believe of rounded numbers.
    is_square = node.ndim == 2 and node.shape[0] == node.shape[1] > 1
    return cp.psd_wrap(folded) if is_square and node.parameters() and node.is_psd() else folded


def _scattered(variable: Any) -> Any:
    """Return a variable with a pattern as an expression of its entries."""
    if variable.attributes["bounds"] is not None:
        return variable
    places = np.ravel_multi_index(variable.sparse_idx, variable.shape)
    entries = cp.Variable(len(places), nonneg=variable.is_nonneg(), nonpos=variable.is_nonpos())
    return cp.reshape(
        sp.eye_array(variable.size, format="csc")[:, places] @ entries, variable.shape, order="C"
    )
