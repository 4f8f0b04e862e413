"""Check the arguments of `solve_constrained`, one kind a function."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeWarning

from lmsolve._checks import one_of, real_array, warn
from lmsolve._errors import InfeasibleError
from lmsolve._minimiser.run import StoppingCriteria
from lmsolve._residuals.losses import ROBUST_LOSSES, RobustLoss
from lmsolve._residuals.packing import Packing
from lmsolve._types import EPS, Array

SizeOrShape = int | tuple[int, ...]

NO_BOUNDS = (-np.inf, np.inf)
_NOT_PAIRS = (
    " Two pairs are read as (lb, ub); for limits (a, b) and (c, d) on two variables, write "
    "`Bounds([a, c], [b, d])`."
)
_LSMR_OPTIONS = ("atol", "btol", "conlim", "damp", "maxiter", "regularize", "show", "x0")
# The default budget: SciPy's for each variable, with room for the remedies of a small hard problem.
_LEAST_CALLS, _CALLS_PER_VARIABLE, _MOST_CALLS = 2000, 100, 12_000


def known_keys(given: Any, name: str, keys: Collection[str]) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"`{name}` must be a dict, not {given!r}.")
    for key in given:
        if key not in keys:
            raise TypeError(f"`{name}` has the unknown key {key!r}; use {', '.join(keys)}.")
    return dict(given)


def solver_hints(tr_solver: Any, tr_options: Any) -> None:
    one_of(tr_solver, "tr_solver", (None, "exact", "lsmr"))
    if tr_solver != "exact":  # With it, SciPy does not read them.
        known_keys(tr_options, "tr_options", _LSMR_OPTIONS)


def extras(args: Any, kwargs: Any) -> tuple[tuple, dict] | None:
    """Return the further arguments of the user's functions, if there are any."""
    try:
        args = () if args is None else tuple(args)
    except TypeError:
        raise TypeError(f"`args` must be a tuple; for one argument, write ({args!r},).") from None
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise TypeError(f"`kwargs` must be a dict, not {kwargs!r}.")
    return (args, dict(kwargs or {})) if args or kwargs else None


def first_guess(x0: Any, name: str = "x0") -> Array:
    """Return a new array of the shape of `x0`; a scalar becomes a vector of one."""
    x = real_array(x0, name)
    if x.size == 0:
        raise ValueError(f"`{name}` must be a scalar or a non-empty array.")
    return x if x.ndim else x.reshape(1)


def bounds_arrays(bounds: Any, shape: SizeOrShape, start: str = "x0") -> tuple[Array, Array]:
    """Return flat lb and ub, from (lb, ub), a `Bounds`, or a pair for each variable."""
    n = math.prod(shape) if isinstance(shape, tuple) else shape
    if bounds is None or bounds is NO_BOUNDS:
        ub = np.full(n, np.inf)
        return -ub, ub
    sides, could_be_pairs = _sides(bounds, n)
    lb, ub = (
        _per_variable(real_array(side, "bounds", allow_inf=True), "bounds", shape, start)
        for side in sides
    )
    hint = _NOT_PAIRS if could_be_pairs else ""
    if np.count_nonzero(crossed := (lb > ub) | (lb == np.inf) | (ub == -np.inf)):
        j = crossed.argmax()
        raise InfeasibleError(
            f"`bounds` leave no value for x[{j}]: lb = {lb[j]}, ub = {ub[j]}.{hint}"
        )
    if could_be_pairs and (lb == ub).all():
        warn(f"`bounds` fix both variables, at {lb[0]} and {lb[1]}.{hint}", OptimizeWarning)
    return lb, ub


def _sides(bounds: Any, n: int) -> tuple[Iterable[Any], bool]:
    """Return the lower and the upper side, and whether the user may have meant two pairs."""
    if isinstance(bounds, Bounds):
        return (bounds.lb, bounds.ub), False
    items: list[Any] = list(bounds) if np.iterable(bounds) else []
    are_pairs = len(items) == n and all(
        np.iterable(item) and len(list(item)) == 2 for item in items
    )
    if are_pairs and (n != 2 or any(limit is None for pair in items for limit in pair)):
        lower = [-np.inf if low is None else low for low, _ in items]
        return (lower, [np.inf if high is None else high for _, high in items]), False
    if len(items) != 2:
        raise ValueError(
            f"`bounds` must be a pair (lb, ub), a `Bounds`, or a (low, high) pair for each of the "
            f"{n} variables; pass other sets as `constraints`."
        )
    # Nobody writes a pair as an array of its own, so two arrays are surely lb and ub.
    are_arrays = isinstance(bounds, tuple) and isinstance(items[0], np.ndarray)
    return items, are_pairs and not are_arrays


def positive_per_variable(value: Any, name: str, shape: SizeOrShape) -> Array:
    values = _per_variable(real_array(value, name), name, shape)
    if not (values > 0).all():
        raise ValueError(f"`{name}` must be positive, not {value!r}.")
    return values


def relative_steps(diff_step: Any, shape: SizeOrShape) -> Array | None:
    """As in SciPy, a step of zero stands for the default, and a negative one is as good as any."""
    steps = np.abs(_per_variable(real_array(diff_step, "diff_step"), "diff_step", shape))
    return np.where(steps > 0, steps, math.sqrt(EPS)) if steps.any() else None


def variable_scale(x_scale: Any, shape: SizeOrShape) -> Array | None:
    if x_scale is None or isinstance(x_scale, str):
        one_of(x_scale, "x_scale", (None, "jac"), ", or positive numbers")
        return None
    return positive_per_variable(x_scale, "x_scale", shape)


def robust_loss(loss: Any, f_scale: Any) -> RobustLoss | None:
    if not callable(loss):
        one_of(loss, "loss", ("linear", *ROBUST_LOSSES), ", or a function")
        if loss == "linear":
            return None
    if not 0 < (scale := abs(_number(f_scale, "f_scale"))) < math.inf:
        raise ValueError(f"`f_scale` must be positive and finite, not {f_scale!r}.")
    return RobustLoss(loss, scale)


def sparsity_pattern(given: Any, shape: tuple[int, int], packing: Packing) -> sp.csr_array:
    """The pattern has a row for each residual, either as `fun` returns them or as packed."""
    if not sp.issparse(given):
        given = np.atleast_2d(real_array(given, "jac_sparsity"))
    if given.shape != shape and given.shape == (packing.size, shape[1]):
        rows = np.arange(packing.size) if packing.kept is None else packing.kept
        given = sp.csr_array(given)[np.tile(rows, 1 + packing.is_complex)]
    if given.shape != shape:
        raise ValueError(f"`jac_sparsity` has shape {given.shape}, but the Jacobian has {shape}.")
    pattern = sp.csr_array(given.copy() != 0)  # Comparing sorts the indices in place.
    pattern.sum_duplicates()
    return pattern


def limits(
    tolerances: dict[str, Any], fatol: Any, max_nfev: Any, maxiter: Any, n: int
) -> StoppingCriteria:
    values = []
    for name, given in tolerances.items():
        value = 0.0 if given is None else _number(given, name)
        if given is not None and value < EPS:
            warn(f"Setting `{name}` below the machine epsilon ({EPS:.2e}) switches that test off.")
        values.append(value if value >= EPS else 0.0)
    if fatol is not None:
        if (fatol := _number(fatol, "fatol")) < 0:
            raise ValueError(f"`fatol` must be at least 0, not {fatol!r}.")
    elif not any(values):
        raise ValueError(
            "At least one of `ftol`, `xtol` and `gtol` must be above the machine epsilon "
            f"({EPS:.2e})."
        )
    budget = min(_LEAST_CALLS + _CALLS_PER_VARIABLE * n, _MOST_CALLS)
    max_nfev = budget if max_nfev is None else _count(max_nfev, "max_nfev", 1)
    maxiter = math.inf if maxiter is None else _count(maxiter, 'options["maxiter"]', 0)
    return StoppingCriteria(values[0], values[1], values[2], fatol, max_nfev, maxiter)


def _count(value: Any, name: str, least: int) -> float:
    if (count := value if type(value) is int else _number(value, name)) < least:
        raise ValueError(f"`{name}` must be None or at least {least}, not {value!r}.")
    return count if count == math.inf else int(count)


def _number(value: Any, name: str) -> float:
    if type(value) is float and value == value:
        return value
    array = real_array(value, name, allow_inf=True)
    if array.size != 1:
        raise ValueError(f"`{name}` must be one number, not {value!r}.")
    return array.item()


def _per_variable(values: Array, name: str, shape: SizeOrShape, start: str = "x0") -> Array:
    """Return a flat array, from one that is flat already or that broadcasts to `shape`."""
    n = math.prod(shape) if isinstance(shape, tuple) else shape
    if values.shape == (n,):
        return values
    spread = np.empty(shape)
    try:
        spread[...] = values
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {values.shape}, but `{start}` has shape {spread.shape}; give one "
            "number, or one for each variable."
        ) from None
    return spread.reshape(n)
