"""Read a sparse matrix out of an operator that stands for one, so that it can be factorised."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lmsolve._linalg.matrices import row_sizes
from lmsolve._residuals.column_groups import ColumnGroups
from lmsolve._residuals.pattern_search import find_pattern
from lmsolve._tolerances import FEW_VARIABLES
from lmsolve._types import Array, Matrix, irregular

_MOST_VARIABLES = 5000  # Beyond these, an operator was given to save memory.
_SHORT = 30  # Entries of a row or a column. More would take more products than most solves.
_PRODUCT_ROUNDING = 1e-13  # Of a row's terms.


class OperatorReader:
    """One product checks each matrix that is read."""

    def __init__(self) -> None:
        self._groups: ColumnGroups | None = None
        self._dense_rows = np.empty(0, np.intp)
        self._last: sp.csr_array | None = None

    def first(self, operator: Matrix) -> sp.csr_array | None:
        """Return the matrix, if this is an operator with short rows and columns."""
        m, n = operator.shape
        if not (isinstance(operator, LinearOperator) and FEW_VARIABLES < n <= _MOST_VARIABLES):
            return None
        if np.count_nonzero(operator.matvec(_unit(n, n // 2))) > _SHORT:
            return None
        if np.count_nonzero(operator.rmatvec(_unit(m, m // 2))) > _SHORT:
            return None
        return self._searched(operator)

    def __call__(self, operator: Matrix) -> Matrix:
        """Return a later Jacobian as a sparse array. Its pattern may have changed."""
        if not isinstance(operator, LinearOperator):
            return operator
        if self._stands_for(self._last, operator) or self._read(operator) is not None:
            return self._last
        return _by_columns(operator) if self._searched(operator) is None else self._last

    def _searched(self, operator: LinearOperator) -> sp.csr_array | None:
        (m, n), weights = operator.shape, irregular(operator.shape[1])

        def products(masks: Iterable[Array]) -> Array:
            return np.array([operator.matvec(weights * mask) for mask in masks])

        if (found := find_pattern(products, np.ones(m, dtype=bool), n)) is None:
            return None
        self._groups, self._dense_rows = ColumnGroups(found.entries), found.dense_rows.nonzero()[0]
        return self._read(operator)

    def _read(self, operator: LinearOperator) -> sp.csr_array | None:
        groups, m = self._groups, operator.shape[0]
        assert groups is not None
        products = [operator.matvec(1.0 * (groups.of_column == k)) for k in range(groups.count)]
        matrix = groups.matrix(groups.entries(np.array(products, dtype=float)))
        if len(self._dense_rows):
            rows = sp.csr_array([operator.rmatvec(_unit(m, i)) for i in self._dense_rows.tolist()])
            matrix = sp.csr_array(
                matrix + sp.eye_array(m, format="csc")[:, self._dense_rows] @ rows
            )
        self._last = matrix if self._stands_for(matrix, operator) else None
        return self._last

    @staticmethod
    def _stands_for(matrix: sp.csr_array | None, operator: LinearOperator) -> bool:
        if matrix is None:
            return False
        probe = irregular(operator.shape[1])[::-1].copy()
        errors = np.abs(operator.matvec(probe) - matrix @ probe)
        return bool((errors <= _PRODUCT_ROUNDING * row_sizes(matrix, probe)).all())


def _by_columns(operator: LinearOperator) -> sp.csr_array:
    n = operator.shape[1]
    columns = [sp.csr_array(operator.matvec(_unit(n, j))[None]) for j in range(n)]
    return sp.csr_array(sp.vstack(columns).T, dtype=float)


def _unit(length: int, index: int) -> Array:
    return np.eye(1, length, index)[0]
