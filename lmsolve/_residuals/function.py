"""The user's functions, called on copies and with their results checked and copied."""

from collections.abc import Callable, Iterable
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lmsolve._checks import real_copy
from lmsolve._types import EPS, Array, Matrix

_FLOAT = np.dtype(float)


def in_callers_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, run with today's `numpy.errstate` even after the solver changes it."""
    return partial(copy_context().run, function)


class Bound:
    """A function with its extra arguments. Unlike a closure, it can be sent to other processes."""

    def __init__(self, function: Callable[..., Any], args: tuple, kwargs: dict) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.args, **self.kwargs)


class ResidualFunction:
    def __init__(
        self,
        fun: Callable[[Array], Any],
        returns_jacobian: bool,
        parallel_map: Callable[..., Iterable[Any]] | None,
        name: str = "fun",
    ) -> None:
        self._fun, self._call = fun, in_callers_context(fun)
        self._returns_jacobian, self.name = returns_jacobian, name
        self._map = None if parallel_map is None else in_callers_context(_listed(parallel_map))
        self.is_parallel = parallel_map is not None
        self._shape: tuple[int, ...] | None = None
        self.precision = EPS  # Of the type that `fun` returns.

    def __call__(self, x: Array) -> tuple[Array, Matrix | None]:
        """Return the residuals, and the Jacobian too if `fun` gives both."""
        output = self._call(x.copy())
        if not self._returns_jacobian:
            return self._cleaned(output), None
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise ValueError(
                f"With `jac=True`, `{self.name}` must return a pair: (residuals, Jacobian)."
            )
        f = self._cleaned(output[0])
        return f, clean_jacobian(output[1], (len(f), len(x)))

    def at_each(self, probes: Iterable[Array]) -> Array:
        """Return a row of residuals for each probe. The probes may be overwritten."""
        if self._map is None:
            return np.array([self._cleaned(self._call(probe)) for probe in probes])
        return np.array([self._cleaned(output) for output in self._mapped(probes)])

    def imaginary_parts(self, probes: Iterable[Array]) -> Array:
        rows = np.array([np.atleast_1d(output) for output in self._mapped(probes)])
        if rows.dtype.kind != "c":
            raise ValueError(
                f"With `jac='cs'`, `{self.name}` must carry a complex x through to complex "
                "residuals; use '3-point' if it cannot."
            )
        return rows.imag.astype(float)

    def _mapped(self, probes: Iterable[Array]) -> list[Array]:
        if self._map is None:
            return [np.array(self._call(probe)) for probe in probes]
        outputs = self._map(partial(_output_or_stop, self._fun), list(probes))
        for output in outputs:
            if isinstance(output, StopIteration):
                raise output
        return outputs

    def _cleaned(self, output: Any) -> Array:
        if type(output) is np.ndarray and output.dtype is _FLOAT and output.shape == self._shape:
            return output.copy()
        if output is None:
            raise ValueError(f"`{self.name}` returned None; it must return the residuals.")
        f = np.atleast_1d(real_copy(output, f"{self.name}(x)"))
        if self._shape is None:
            if f.ndim > 1 or f.size == 0:
                raise ValueError(
                    f"`{self.name}` must return a scalar or a non-empty 1-D array, not shape "
                    f"{f.shape}; flatten it with `.ravel()`."
                )
            self._shape = f.shape
            if (given := np.asarray(output).dtype).kind == "f":
                self.precision = max(float(np.finfo(given).eps), EPS)
        elif f.shape != self._shape:
            raise ValueError(
                f"`{self.name}` returned shape {f.shape} after {self._shape}; the number of "
                "residuals must not change."
            )
        return f


def clean_jacobian(given: Any, shape: tuple[int, int]) -> Matrix:
    """Return a float64 copy, as an array or a CSR array; an operator stays as it is."""
    if type(given) is np.ndarray and given.dtype is _FLOAT and given.shape == shape:
        return given.copy("K")
    if sp.issparse(given) or isinstance(given, LinearOperator):
        if given.dtype is not None and given.dtype.kind == "c":
            raise ValueError("`jac(x)` must be real, not complex.")
        jacobian = given
        if sp.issparse(given) and given.shape == shape:
            # As in SciPy, the result's Jacobian is of the family that the user works with.
            family = sp.csr_matrix if sp.isspmatrix(given) else sp.csr_array
            jacobian = family(given, dtype=float, copy=True)
            jacobian.sum_duplicates()
    else:
        jacobian = np.atleast_2d(real_copy(given, "jac(x)"))
        if shape[1] == 1 and jacobian.shape == shape[::-1]:
            jacobian = jacobian.T
    if jacobian.shape != shape:
        raise ValueError(
            f"`jac` returned shape {jacobian.shape}, but must return {shape}: a row for each "
            "residual and a column for each variable."
        )
    return jacobian


def _listed(parallel_map: Callable[..., Iterable[Any]]) -> Callable[..., list[Any]]:
    return lambda function, probes: list(parallel_map(function, probes))


def _output_or_stop(fun: Callable[[Array], Any], x: Array) -> Array | StopIteration:
    try:
        return np.array(fun(x))
    except StopIteration as stop:  # A map would take it for the end of the probes.
        return stop
