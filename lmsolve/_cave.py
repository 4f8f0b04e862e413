"""`solve_cave`: constrained absolute value equations."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dnrm2
from scipy.optimize import OptimizeResult

from lmsolve._checks import real_array, real_vector
from lmsolve._errors import BackendError
from lmsolve._linalg.matrices import as_dense, row_sizes
from lmsolve._minimiser.sign_reflections import reflected_start
from lmsolve._regions.compile_region import compile_region
from lmsolve._sets.normalise import listed, split_sets
from lmsolve._solve.arguments import bounds_arrays
from lmsolve._solve.method_options import PAPERS_METHODS
from lmsolve._solve.solve_constrained import solve_constrained
from lmsolve._status import Status
from lmsolve._types import EPS, Array, Matrix

_ROUNDING_IN_B = 1e-14
_ROUNDING_IN_TERMS = 1e-13
_MOST_CANCELLATION = 1e-7  # Of norm(b). Far enough out, any x is a root but for rounding.
_NFEV_BEFORE_SEARCH = 100
_MOST_ENTRIES_FOR_SEARCH = 1000 * 1000
_OWN_ARGUMENTS = ("fun", "jac", "args", "kwargs", "jac_sparsity", "diff_step")


def solve_cave(
    A: Any,
    b: Any,
    constraints: Any = None,
    *,
    B: Any = None,
    x0: Any = None,
    **solver_arguments: Any,
) -> OptimizeResult:
    """Solve the absolute value equation ``A @ x - B @ abs(x) = b`` over a convex set.

    Without constraints, a square system has exactly one root if the least singular value of A
    exceeds the greatest of B. In general the problem is NP-hard, so a failure does not prove
    that there is no root. Up to 1000 unknowns, a descent that finds none soon is followed by a
    search over signs, unless `max_nfev`, `options` or one of the paper's methods is given.

    Parameters
    ----------
    A : array_like or sparse array, shape (m, n)
    b : array_like, shape (m,)
    constraints : set or list of sets
        As for `solve_constrained`.
    B : array_like or sparse array, shape (m, n)
        The default is the identity, for a square A.
    x0 : array_like, shape (n,)
        The start, by default the origin. It is projected if it is outside the set.
    **solver_arguments
        Passed to `solve_constrained`: `method`, `options`, `bounds`, `fatol` and so on. The
        default `fatol` is ``1e-14 * norm(b)``. If the solver falls short of that, a residual
        within the rounding of the equation's own terms still counts as a root.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `solve_constrained`. `success` is true only at a root.

    Examples
    --------
    >>> from lmsolve import Box, solve_cave
    >>> result = solve_cave([[4, 1], [1, 5]], [1, -11])
    >>> result.success, result.x.round(6)
    (True, array([ 1., -2.]))
    >>> solve_cave([[4, 1], [1, 5]], [1, -11], Box(-1, 1)).success
    False
    """
    for name in _OWN_ARGUMENTS:
        if name in solver_arguments:
            raise TypeError(
                f"`solve_cave` states the residuals and their Jacobian itself; leave out `{name}`."
            )
    equation = _Equation(A, B, b)
    n = equation.A.shape[1]
    start = np.zeros(n) if x0 is None else real_vector(x0, "x0")
    if len(start) != n:
        raise ValueError(f"`x0` has {len(start)} entries, but `A` has {n} columns.")
    solve = partial(_solved, equation, constraints := listed(constraints))
    if not _may_search(equation, solver_arguments) or split_sets(constraints)[1]:
        return solve(start, solver_arguments)
    first = solve(start, solver_arguments | {"max_nfev": _NFEV_BEFORE_SEARCH})
    if first.status not in (Status.BUDGET, Status.STALLED, Status.NO_ROOT):
        return first
    bounds = solver_arguments.get("bounds")
    region = compile_region(constraints, n, None if bounds is None else bounds_arrays(bounds, n))
    try:
        start = reflected_start(as_dense(equation.A), as_dense(equation.B), equation.b, region)
    except BackendError:
        start = first.x
    if not dnrm2(equation.residuals(start)) < dnrm2(first.fun):
        if first.status != Status.BUDGET:
            return first
        start = first.x
    result = solve(start, solver_arguments)
    for count in "nfev", "njev", "nit", "history":
        result[count] = first[count] + result[count]
    result.route += "; after a search by reflections"
    return result


solve_cave.__module__ = "lmsolve"


class _Equation:
    def __init__(self, A: Any, B: Any, b: Any) -> None:
        self.A, self.b = _matrix(A, "A"), real_vector(b, "b")
        m, n = self.A.shape
        if len(self.b) != m:
            raise ValueError(f"`b` has {len(self.b)} entries, but `A` has {m} rows.")
        if B is None and m != n:
            raise ValueError(f"`A` is {m} by {n}, so `B` cannot be the identity; pass `B`.")
        self.B = sp.eye_array(n, format="csr") if B is None else _matrix(B, "B")
        if self.B.shape != (m, n):
            raise ValueError(f"`B` has shape {self.B.shape}, but `A` has {(m, n)}.")
        given = np.asarray(b).dtype
        self._precision_of_b = float(np.finfo(given).eps) if given.kind == "f" else EPS
        self._signs = np.ones(n)
        self._jacobian: Matrix = None

    def residuals(self, x: Array) -> Array:
        return self.A @ x - self.B @ np.abs(x) - self.b

    def jacobian(self, x: Array) -> Matrix:
        """On a kink, a variable keeps its last sign.

        That side is known to meet the set, and the solver's factorisation still stands.
        """
        flipped = x * self._signs < 0
        if self._jacobian is None or flipped.any():
            self._signs[flipped] *= -1
            self._jacobian = self.A - self.B * self._signs
        return self._jacobian

    def rounding(self, x: Array) -> float:
        """Return the norm of residuals that rounding alone can leave at x."""
        in_terms = _ROUNDING_IN_TERMS * dnrm2(row_sizes(self.A, x) + row_sizes(self.B, x))
        if (size := dnrm2(self.b)) == 0:
            return in_terms
        return min(in_terms, _MOST_CANCELLATION * size) + self._precision_of_b * size


def _solved(
    equation: _Equation, constraints: Any, start: Array, solver_arguments: dict[str, Any]
) -> OptimizeResult:
    is_default = solver_arguments.get("fatol") is None
    if is_default:
        solver_arguments = solver_arguments | {"fatol": _ROUNDING_IN_B * dnrm2(equation.b)}
    result = solve_constrained(
        equation.residuals, start, equation.jacobian, constraints=constraints, **solver_arguments
    )
    if is_default and result.status not in (Status.ROOT, Status.CALLBACK):
        norm, allowed = dnrm2(result.fun), equation.rounding(result.x)
        if norm <= allowed:
            message = f"A root: norm(fun) = {norm:.3g} is within its rounding of {allowed:.3g}."
            result.update(status=Status.ROOT, success=True, message=message)
    return result


def _may_search(equation: _Equation, solver_arguments: dict[str, Any]) -> bool:
    """A budget of the caller's, or one of the paper's methods, gets one plain run."""
    m, n = equation.A.shape
    return (
        max(m, n) * n <= _MOST_ENTRIES_FOR_SEARCH
        and solver_arguments.get("method") not in PAPERS_METHODS
        and solver_arguments.get("max_nfev") is None
        and not solver_arguments.get("options")
    )


def _matrix(given: Any, name: str) -> Matrix:
    matrix = given if sp.issparse(given) else real_array(given, name)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"`{name}` must be a non-empty matrix, not of shape {matrix.shape}.")
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix, copy=True)
        matrix.data = real_array(matrix.data, name)
    return matrix
