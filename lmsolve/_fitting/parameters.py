"""A model's parameters: their names, their bounds and their start."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lmsolve._checks import real_array, real_vector
from lmsolve._errors import InfeasibleError
from lmsolve._sets.names import positions_of
from lmsolve._solve.arguments import bounds_arrays, first_guess
from lmsolve._types import Array


def start_and_bounds(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Array, Array, Array]:
    """Return the start, and the lower and upper bounds. `p0` may be None, or a dict by name."""
    if not (p0 is None or isinstance(p0, Mapping)):
        start = first_guess(p0, "p0").ravel()
        return start, *_bounds(f, bounds, len(start))
    names = parameter_names(f, None) if p0 is None else names_to_fit(f, p0)
    lb, ub = _bounds(f, bounds, len(names))
    start = default_start(lb, ub)
    if p0:
        start[positions_of(p0, names, "`p0`")] = real_vector(list(p0.values()), "p0")
    return start, lb, ub


def _bounds(f: Callable[..., Any], bounds: Any, n: int) -> tuple[Array, Array]:
    if isinstance(bounds, Mapping):
        if unfitted := [each.name for each in _signature(f)[0][n:] if each.name in bounds]:
            raise ValueError(
                f"`bounds` names {unfitted[0]!r}, which keeps its default in `f`. To fit it, give "
                f"it a start in `p0`. The fitted names are {parameter_names(f, n)}."
            )
        lower, upper = named_limits(bounds, parameter_names(f, n))
        if any(map(np.ndim, lower + upper)):
            raise ValueError("Each limit in `bounds` must be a number or None, not an array.")
        bounds = (
            real_array(lower, "bounds", allow_inf=True),
            real_array(upper, "bounds", allow_inf=True),
        )
    return bounds_arrays(bounds, n, "p0")


def named_limits(bounds: Mapping[str, Any], names: tuple[str, ...]) -> tuple[list[Any], list[Any]]:
    """Return the lower and the upper limit of each parameter, from a dict of pairs."""
    lower, upper = [-np.inf] * len(names), [np.inf] * len(names)
    for j, pair in zip(positions_of(bounds, names, "`bounds`"), bounds.values(), strict=True):
        if not (np.iterable(pair) and len(list(pair)) == 2):
            raise ValueError(
                f"`bounds[{names[j]!r}]` must be a pair (low, high), with None for no limit, not "
                f"{pair!r}."
            )
        low, high = pair
        lower[j], upper[j] = -np.inf if low is None else low, np.inf if high is None else high
        if np.isscalar(low) and np.isscalar(high) and lower[j] > upper[j]:
            raise InfeasibleError(f"`bounds` leave no value for {names[j]!r}: {low!s} > {high!s}.")
    return lower, upper


def default_start(lb: Array, ub: Array) -> Array:
    """Return SciPy's start: 1, or 1 inside a single bound, or midway between two."""
    has_lb, has_ub = np.isfinite(lb), np.isfinite(ub)
    middle = 0.5 * (np.where(has_lb, lb, 0.0) + np.where(has_ub, ub, 0.0))
    return np.where(has_lb, np.where(has_ub, middle, lb + 1), np.where(has_ub, ub - 1, 1.0))


def parameter_names(f: Callable[..., Any], n: int | None) -> tuple[str, ...]:
    """Return n names, or without n those of all the positional arguments after the first."""
    named, rest = _signature(f)
    names = [argument.name for argument in named]
    if n is None:
        if not names:
            raise ValueError("Unable to determine number of fit parameters from `f`; pass `p0`.")
        return tuple(names)
    return (*names[:n], *(f"{rest}[{k}]" for k in range(n - len(names))))


def names_to_fit(f: Callable[..., Any], p0: Mapping[str, Any]) -> tuple[str, ...]:
    """As after a short list, the last arguments keep their defaults if `p0` leaves them out."""
    named = _signature(f)[0]
    if not named:
        raise ValueError("`p0` is a dict, but `f` does not name its parameters; pass a list.")
    positions_of(p0, [argument.name for argument in named], "`p0`")
    while len(named) > 1 and named[-1].name not in p0 and named[-1].default is not named[-1].empty:
        named.pop()
    return tuple(argument.name for argument in named)


def _signature(f: Callable[..., Any]) -> tuple[list[inspect.Parameter], str]:
    """Return the positional arguments after the first, and the name for any further ones."""
    try:
        arguments = list(inspect.signature(f).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        arguments = []
    named = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return named[1:], next((a.name for a in arguments if a.kind is a.VAR_POSITIONAL), "p")
