"""Check the arguments of `solve_constrained`, one kind a function."""

import math
import numbers
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

from lmsolve._checks import real_array
from lmsolve._errors import InfeasibleError
from lmsolve._methods.run import Limits
from lmsolve._residuals.losses import ROBUST_LOSSES, RobustLoss
from lmsolve._types import EPS, Array

_LSMR_OPTIONS = ("atol", "btol", "conlim", "damp", "maxiter", "regularize", "show", "x0")


def one_of(value: Any, name: str, choices: Collection[Any], also: str = "") -> None:
    if not (isinstance(value, str | numbers.Number | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}{also}, not {value!r}.")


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


def bounds_arrays(bounds: Any, n: int) -> tuple[Array, Array]:
    if isinstance(bounds, Bounds):
        sides = [side[0] if np.shape(side) == (1,) else side for side in (bounds.lb, bounds.ub)]
    elif hasattr(bounds, "__len__") and len(bounds) == 2:
        sides = list(bounds)
    else:
        raise ValueError(
            "`bounds` must be a pair (lb, ub) or a `Bounds`; pass other sets as `constraints`."
        )
    lb, ub = (
        _per_variable(real_array(side, "bounds", allow_inf=True), "bounds", n) for side in sides
    )
    if np.count_nonzero(crossed := (lb > ub) | (lb == np.inf) | (ub == -np.inf)):
        j = crossed.argmax()
        raise InfeasibleError(f"`bounds` leave no value for x[{j}]: lb = {lb[j]}, ub = {ub[j]}.")
    return lb, ub


def positive_per_variable(value: Any, name: str, n: int) -> Array:
    values = _per_variable(real_array(value, name), name, n)
    if not (values > 0).all():
        raise ValueError(f"`{name}` must be positive, not {value!r}.")
    return values


def variable_scale(x_scale: Any, n: int) -> Array | None:
    if x_scale is None or isinstance(x_scale, str):
        one_of(x_scale, "x_scale", (None, "jac"), ", or positive numbers")
        return None
    return positive_per_variable(x_scale, "x_scale", n)


def robust_loss(loss: Any, f_scale: Any) -> RobustLoss | None:
    if not callable(loss):
        one_of(loss, "loss", ("linear", *ROBUST_LOSSES), ", or a function")
        if loss == "linear":
            return None
    if not 0 < (scale := _number(f_scale, "f_scale")) < math.inf:
        raise ValueError(f"`f_scale` must be positive and finite, not {f_scale!r}.")
    return RobustLoss(loss, scale)


def sparsity_pattern(given: Any, shape: tuple[int, int]) -> sp.csr_array:
    if not sp.issparse(given):
        given = np.atleast_2d(real_array(given, "jac_sparsity"))
    if given.shape != shape:
        raise ValueError(f"`jac_sparsity` has shape {given.shape}, but the Jacobian has {shape}.")
    pattern = sp.csr_array(given != 0)
    pattern.sum_duplicates()
    return pattern


def limits(tolerances: dict[str, Any], fatol: Any, max_nfev: Any, maxiter: Any, n: int) -> Limits:
    values = []
    for name, given in tolerances.items():
        value = 0.0 if given is None else _number(given, name)
        if given is not None and value < EPS:
            warnings.warn(
                f"Setting `{name}` below the machine epsilon ({EPS:.2e}) switches that test off.",
                stacklevel=3,
            )
        values.append(value if value >= EPS else 0.0)
    if fatol is not None:
        if (fatol := _number(fatol, "fatol")) < 0:
            raise ValueError(f"`fatol` must be at least 0, not {fatol!r}.")
    elif not any(values):
        raise ValueError(
            "At least one of `ftol`, `xtol` and `gtol` must be above the machine epsilon "
            f"({EPS:.2e})."
        )
    max_nfev = 2000 + 100 * min(n, 100) if max_nfev is None else _count(max_nfev, "max_nfev", 1)
    maxiter = math.inf if maxiter is None else _count(maxiter, 'options["maxiter"]', 0)
    return Limits(values[0], values[1], values[2], fatol, max_nfev, maxiter)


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


def _per_variable(values: Array, name: str, n: int) -> Array:
    if values.ndim == 0:
        return np.full(n, values)
    if values.shape != (n,):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but `x0` has {n} entries; give one number, or "
            "one for each variable."
        )
    return values
