"""The user's functions, called on copies and with their results checked and copied."""

import math
from collections.abc import Callable, Iterable
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lmsolve._checks import number_copy
from lmsolve._residuals.packing import Packing, packing_of
from lmsolve._types import EPS, FLOAT, Array, Matrix
from lmsolve._units import in_unit, unit_of


def in_callers_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, run with today's `numpy.errstate` even after the solver changes it."""
    return partial(copy_context().run, function)


class WithArguments:
    """A function with its extra arguments. Unlike a closure, it can be sent to other processes."""

    def __init__(self, function: Callable[..., Any], args: tuple, kwargs: dict) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.args, **self.kwargs)


class Aliased:
    """Residuals that the package states for a user, who knows `fun` and `x0` by other names."""

    aliases: tuple[str, str]
    skips_small_loop = False  # Whether it has a way of its own into that loop.


class ResidualFunction:
    def __init__(
        self,
        fun: Callable[[Array], Any],
        returns_jacobian: bool,
        parallel_map: Callable[..., Iterable[Any]] | None,
        name: str = "fun",
    ) -> None:
        self._fun, self._call = fun, in_callers_context(fun)
        self._returns_jacobian = returns_jacobian
        self.skips_small_loop = isinstance(fun, Aliased) and fun.skips_small_loop
        self.name, self.start_name = fun.aliases if isinstance(fun, Aliased) else (name, "x0")
        self._map = None if parallel_map is None else in_callers_context(_listed(parallel_map))
        self.is_parallel = parallel_map is not None
        self.packing: Packing | None = None  # The first call decides it.
        self._plain_shape: tuple[int, ...] | None = None  # Of float arrays that need only a copy.
        self._unit: Any = None  # Of the first residuals, if they are a quantity.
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
        return self._cleaned(output[0]), self.jacobian(output[1], len(x))

    def jacobian(self, given: Any, n: int) -> Matrix:
        """Return the user's Jacobian, checked and with its rows packed as the residuals are."""
        packing = self.packing
        assert packing is not None
        return packing.rows(checked_jacobian(given, (packing.size, n), packing.is_complex))

    def at_each(self, probes: Iterable[Array]) -> Array:
        """Return a row of residuals for each probe. The probes may be overwritten."""
        if self._map is None:
            return np.array([self._cleaned(self._call(probe)) for probe in probes])
        return np.array([self._cleaned(output) for output in self._mapped(probes)])

    def imaginary_parts(self, probes: Iterable[Array]) -> Array:
        assert self.packing is not None
        if self.packing.is_complex:
            raise ValueError("`jac='cs'` needs real residuals, not complex ones; use '3-point'.")
        rows = np.array([self.packing.vector(np.asarray(each)) for each in self._mapped(probes)])
        if rows.dtype.kind != "c":
            raise ValueError(
                f"With `jac='cs'`, `{self.name}` must carry a complex x through to complex "
                "residuals; use '3-point' if it cannot."
            )
        return rows.imag.astype(float)

    def _mapped(self, probes: Iterable[Array]) -> list[Array]:
        if self._map is None:
            return [np.array(self._call(probe), subok=True) for probe in probes]
        outputs = self._map(partial(_output_or_stop, self._fun), list(probes))
        for output in outputs:
            if isinstance(output, StopIteration):
                raise output
        return outputs

    def _cleaned(self, output: Any) -> Array:
        is_plain = type(output) is np.ndarray and output.dtype is FLOAT
        if is_plain and output.shape == self._plain_shape:
            return output.flatten()
        if output is None:
            raise ValueError(f"`{self.name}` returned None; it must return the residuals.")
        packing, name = self.packing, f"{self.name}(x)"
        if packing is None:
            self._unit = unit_of(output)
        output = in_unit(output, self._unit, f"`{name}`", "its first value")
        allow_complex = packing is None or packing.is_complex
        values = np.atleast_1d(number_copy(output, name, allow_complex=allow_complex))
        if packing is None:
            if values.size == 0:
                raise ValueError(f"`{self.name}` must return a scalar or a non-empty array.")
            mask = np.ma.getmask(output) if isinstance(output, np.ndarray) else np.ma.nomask
            packing = self.packing = packing_of(values, mask, name)
            self._plain_shape = packing.shape if packing.only_flattens else None
            if not is_plain and (given := np.asarray(output).dtype).kind in "fc":
                self.precision = max(float(np.finfo(given).eps), EPS)
        elif values.shape != packing.shape:
            raise ValueError(
                f"`{self.name}` returned shape {values.shape} after {packing.shape}; the number of "
                "residuals must not change."
            )
        return packing.vector(values)


class CopyingOperator(LinearOperator):
    """The user's operator, which may write each product into one buffer."""

    def __init__(self, given: LinearOperator) -> None:
        super().__init__(np.result_type(given.dtype or float, float), given.shape)
        self.given = given

    def _matvec(self, v: Array) -> Array:
        return np.array(self.given.matvec(v), self.dtype)

    def _rmatvec(self, r: Array) -> Array:
        return np.array(self.given.rmatvec(r), self.dtype)


def checked_jacobian(given: Any, shape: tuple[int, int], allow_complex: bool = False) -> Matrix:
    """Return a copy in double precision, as an array, a CSR array or an operator."""
    if type(given) is np.ndarray and given.dtype is FLOAT and given.shape == shape:
        return given.copy("K")
    if sp.issparse(given) or isinstance(given, LinearOperator):
        is_complex = given.dtype is not None and given.dtype.kind == "c"
        if is_complex and not allow_complex:
            raise ValueError("`jac(x)` must be real, not complex, since the residuals are real.")
        jacobian = given if sp.issparse(given) else CopyingOperator(given)
        if sp.issparse(given) and given.shape == shape:
            # As in SciPy, the result's Jacobian is of the family that the user works with.
            family = sp.csr_matrix if sp.isspmatrix(given) else sp.csr_array
            jacobian = family(given, dtype=complex if is_complex else float, copy=True)
            jacobian.sum_duplicates()
    else:
        jacobian = np.atleast_2d(number_copy(given, "jac(x)", allow_complex=allow_complex))
        if _has_axes_of_both(jacobian.shape, *shape):
            jacobian = jacobian.reshape(shape)
    if jacobian.shape != shape:
        raise ValueError(
            f"`jac` returned shape {jacobian.shape}, but must return {shape}: a row for each "
            "residual and a column for each variable."
        )
    return jacobian


def _has_axes_of_both(given: tuple[int, ...], m: int, n: int) -> bool:
    """Whether the residuals' axes come first and then those of x, as autodiff returns them."""
    leading = (math.prod(given[:k]) for k in range(len(given) + 1))
    return math.prod(given) == m * n and m in leading


def _listed(parallel_map: Callable[..., Iterable[Any]]) -> Callable[..., list[Any]]:
    return lambda function, probes: list(parallel_map(function, probes))


def _output_or_stop(fun: Callable[[Array], Any], x: Array) -> Array | StopIteration:
    try:
        return np.array(fun(x), subok=True)
    except StopIteration as stop:  # A map would take it for the end of the probes.
        return stop
