"""Read the matrices of affine cvxpy expressions, all in one pass of its compiler."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lmsolve._cvxpy.atoms import Unrecognised
from lmsolve._cvxpy.canonical import compiled, flat
from lmsolve._geometry.conic.forms import by_rows
from lmsolve._types import Array


def affine_maps(expressions: list[Any], variables: list[Any]) -> tuple[sp.csr_array, Array]:
    """Return A and b for which the expressions are ``A @ variables + b``, all in row order."""
    # Labels in the objective show where the compiler puts each entry.
    labels, objective = 1, 0
    for variable in variables:
        own = np.arange(labels, labels + variable.size, dtype=float).reshape(variable.shape)
        objective, labels = objective + cp.sum(cp.multiply(own, variable)), labels + variable.size
    data = compiled(objective, [cp.Zero(flat(expression)) for expression in expressions])
    A = by_rows(data["A"])
    if A.shape != (sum(expression.size for expression in expressions), labels - 1):
        raise Unrecognised  # The compiler has added variables of its own.
    columns = np.rint(data["c"]).astype(np.intp)[A.indices] - 1
    A = sp.csr_array((A.data, columns, A.indptr), shape=(A.shape[0], labels - 1))
    A.sort_indices()
    return A, -np.asarray(data["b"], dtype=float)
