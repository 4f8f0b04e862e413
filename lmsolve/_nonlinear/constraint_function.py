"""One of the user's constraint functions: checked calls, and its Jacobian."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lmsolve._checks import real_copy
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import as_dense
from lmsolve._nonlinear.constraint_differences import ConstraintDifferences
from lmsolve._regions.compile_region import compile_region
from lmsolve._residuals.column_groups import ColumnGroups, GroupedProber
from lmsolve._residuals.found_sparsity import FoundSparsity
from lmsolve._residuals.grouped_moves import Moves
from lmsolve._residuals.probers import Prober, prober_for
from lmsolve._residuals.residual_function import in_callers_context
from lmsolve._sets.nonlinear import Nonlinear
from lmsolve._sets.selection import selected
from lmsolve._tolerances import FEW_VARIABLES
from lmsolve._types import EPS, FLOAT, Array, Matrix


class ConstraintFunction:
    """Make it before changing `numpy.errstate`, and call `start` before anything else."""

    def __init__(self, declared: Nonlinear, box: Polyhedron) -> None:
        self.declared, self._box, self._n = declared, box, len(box.lb)
        self._variables = selected(declared.selections, self._n, declared)
        self._fun = in_callers_context(declared.fun)
        self._jac = in_callers_context(declared.jac) if callable(declared.jac) else None
        self._size: int | None = None
        self._precision = EPS  # Of the type that `fun` returns.
        self._hess = in_callers_context(declared.hess) if callable(declared.hess) else None
        self.differences: ConstraintDifferences | None = None
        self.sparsity: FoundSparsity | None = None

    def start(self, x: Array) -> Array:
        """Return the first values, from which the limits and the Jacobian get their shapes."""
        declared, values = self.declared, self(x)
        if not np.isfinite(values).all():
            raise ValueError(
                f"In {declared}, `fun` returns NaN or infinity at the start. Choose an `x0` at "
                "which it is defined, and give `bounds` that keep it so."
            )
        self._size = size = len(values)
        for limit in declared.lb, declared.ub:
            if not isinstance(limit, float) and len(limit) not in (1, size):
                raise ValueError(
                    f"In {declared}, `fun` returns {size} values but the limits have {len(limit)}; "
                    "give one number, or one for each value."
                )
        self.lower, self.upper = np.full(size, declared.lb), np.full(size, declared.ub)
        if self._jac is None:
            is_central, prober = declared.jac != "2-point", self._prober(x, values)
            self.differences = ConstraintDifferences(
                self, self._box, prober, is_central, self._precision
            )
        return values

    def _prober(self, x: Array, values: Array) -> Prober:
        def at_each(probes: Iterable[Array]) -> Array:
            return np.array([self(probe) for probe in probes])

        bounds = compile_region(None, len(x), (self._box.lb, self._box.ub))
        moves, ungrouped = Moves(at_each, bounds), partial(prober_for, at_each, bounds)
        if (pattern := self.declared.sparsity) is not None:
            entries = sp.csr_array(self._widened(pattern, "finite_diff_jac_sparsity") != 0)
            return GroupedProber(moves, ColumnGroups(entries), ungrouped)
        if len(x) > FEW_VARIABLES:
            found = FoundSparsity(moves, np.minimum(self._box.ub - self._box.lb, 1.0))
            self.sparsity = found if found.start(x, values, self._precision) else None
        return (
            GroupedProber(moves, self.sparsity.groups, ungrouped) if self.sparsity else ungrouped()
        )

    def hessian(self, x: Array, multipliers: Array) -> sp.csr_array | None:
        """Return the user's Hessian of ``multipliers @ fun``, unless there is none to store."""
        if self._hess is None:
            return None
        given, size = self._hess(x[self._variables], multipliers.copy()), len(self._variables)
        if isinstance(given, LinearOperator):
            return None
        given = given if sp.issparse(given) else np.atleast_2d(self._real(given, "hess(x, v)"))
        if given.shape != (size, size):
            raise ValueError(
                f"In {self.declared}, `hess(x, v)` has shape {given.shape}, but must have "
                f"{(size, size)}: a row and a column for each variable."
            )
        if not self.declared.selections:
            return sp.csr_array(given, dtype=float)
        picked = sp.eye_array(self._n, format="csr")[self._variables]
        return sp.csr_array(picked.T @ sp.csr_array(given) @ picked)

    def __call__(self, x: Array) -> Array:
        output = self._fun(x[self._variables], *self.declared.args)
        if type(output) is np.ndarray and output.shape == (self._size,) and output.dtype is FLOAT:
            return output.copy()
        if isinstance(output, float):
            values = np.array([output])
        elif output is None:
            raise ValueError(f"In {self.declared}, `fun` returned None; it must return numbers.")
        else:
            values = self._real(output, "fun(x)").ravel()
            if self._size is None and (given := np.asarray(output).dtype).kind == "f":
                self._precision = max(float(np.finfo(given).eps), EPS)
        if self._size is not None and len(values) != self._size:
            raise ValueError(
                f"In {self.declared}, `fun` returned {len(values)} values after {self._size}; "
                "their number must not change."
            )
        return values

    def jacobian(self, x: Array, values: Array | None) -> Matrix:
        """Without the values it is a probe, whose pattern needs no check."""
        if self._jac is not None:
            return self._widened(self._jac(x[self._variables], *self.declared.args), "jac(x)")
        assert self.differences is not None
        jacobian = self.differences(x, self(x) if values is None else values)
        if self.sparsity is None:
            return jacobian
        if values is None:
            return self.sparsity.with_dense_rows(jacobian)
        sizes = self.differences.sizes(x)
        checked = self.sparsity.checked(x, values, sizes, self._precision, jacobian)
        if checked is None:
            self.differences.forget()
        return self.jacobian(x, values) if checked is None else checked

    def _widened(self, given: Matrix, name: str) -> Matrix:
        """Return an array or a CSR array, with a column for every variable of the problem."""
        shape = self._size, len(self._variables)
        if not isinstance(given, np.ndarray) and sp.issparse(given):
            rows = sp.csr_array(given.reshape(1, -1) if given.ndim == 1 else given, copy=True)
            rows.data = self._real(rows.data, name)
        else:
            rows = self._real(as_dense(given) if isinstance(given, LinearOperator) else given, name)
            if rows.ndim < 2:
                rows = rows.reshape((-1, 1) if shape[1] == 1 else (1, -1))
        if rows.shape != shape:
            raise ValueError(
                f"In {self.declared}, `{name}` has shape {rows.shape}, but must have {shape}: a "
                "row for each value of `fun` and a column for each variable."
            )
        if not self.declared.selections:
            return rows
        return rows @ sp.eye_array(self._n, format="csr")[self._variables]

    def _real(self, output: Matrix, name: str) -> Array:
        if type(output) is np.ndarray and output.dtype is FLOAT:
            return output.copy()
        try:
            return real_copy(output, name)
        except ValueError as error:
            raise ValueError(f"In {self.declared}, {error}") from None
