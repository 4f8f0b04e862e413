"""Turn whatever was passed as `constraints` into a flat list of declarations."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lmsolve._sets.base import ConvexSet
from lmsolve._sets.custom import Convex, is_cvxpy
from lmsolve._sets.nonlinear import Nonlinear, from_scipy
from lmsolve._sets.polyhedral import Box, Linear

_FORMS = (
    "Write a linear constraint as `Linear(A, lb, ub)`, and another convex one in cvxpy, such as "
    "`lambda x: [cvxpy.sum_squares(x) <= 1]`."
)


def listed(constraints: Any) -> Any:
    """Return `constraints` with each iterable made a list, which can be read more than once."""
    is_array = isinstance(constraints, np.ndarray)
    if is_array and (constraints.dtype != object or not constraints.ndim):
        return constraints
    is_single = isinstance(constraints, str | Mapping) or is_cvxpy(constraints, "Expression")
    if is_single or not isinstance(constraints, Iterable) or callable(constraints):
        return constraints
    return [listed(item) for item in constraints]


def items_of(constraints: Any) -> list[Any]:
    if isinstance(constraints := listed(constraints), list):
        return constraints
    return [] if constraints is None else [constraints]


def as_sets(constraints: Any, allow_nonlinear: bool = False) -> list[ConvexSet]:
    """Return the sets to intersect; bare cvxpy constraints make one `Convex` together."""
    sets: list[ConvexSet] = []
    bare: list[Any] = []
    for position, item in enumerate(items_of(constraints)):
        _collect(item, sets, bare, position, allow_nonlinear)
    return [*sets, Convex(bare)] if bare else sets


def split_sets(constraints: Any) -> tuple[list[ConvexSet], list[Nonlinear]]:
    """Return the convex sets, and the smooth constraints."""
    sets = as_sets(constraints, allow_nonlinear=True)
    smooth = [each for each in sets if isinstance(each, Nonlinear)]
    return [each for each in sets if not isinstance(each, Nonlinear)], smooth


def _collect(
    given: Any, sets: list[ConvexSet], bare: list[Any], position: int, allow_nonlinear: bool
) -> None:
    if isinstance(given, NonlinearConstraint | dict | Nonlinear) and not allow_nonlinear:
        raise TypeError(
            "`constraints` holds a NonlinearConstraint or a constraint dict, which may not be "
            "convex. Projections and the paper's methods need a convex set, since only then is the "
            f'nearest point unique; a solve with `method="lm"` does not. {_FORMS}'
        )
    if isinstance(given, ConvexSet):
        sets.append(given)
    elif isinstance(given, NonlinearConstraint | dict):
        sets.append(from_scipy(given, position))
    elif isinstance(given, list):
        for item in given:
            _collect(item, sets, bare, position, allow_nonlinear)
    elif is_cvxpy(given, "Constraint"):
        bare.append(given)
    elif given is not None:
        sets.append(_converted(given))


def _converted(given: Any) -> ConvexSet:
    if isinstance(given, Bounds):
        return Box(given.lb, given.ub)
    if isinstance(given, LinearConstraint):
        return Linear(given.A, given.lb, given.ub)
    if isinstance(given, type):
        raise TypeError(
            f"`constraints` holds the class {given.__name__}; call it, as in `{given.__name__}()`."
        )
    if callable(given):
        return Convex(given)
    raise TypeError(
        f"`constraints` holds {given!r}, of type {type(given).__name__}, which is not a set. "
        f"Write bounds as `Box(lb, ub)`. {_FORMS}"
    )
