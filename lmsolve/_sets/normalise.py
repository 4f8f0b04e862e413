"""Turn whatever was passed as `constraints` into a flat list of declarations."""

from typing import Any

from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lmsolve._sets.base import ConvexSet
from lmsolve._sets.custom import Convex, is_cvxpy
from lmsolve._sets.polyhedral import Box, Linear

_FORMS = (
    "Write a linear constraint as `Linear(A, lb, ub)`, and another convex one in cvxpy, such as "
    "`lambda x: [cvxpy.sum_squares(x) <= 1]`."
)


def as_sets(constraints: Any) -> list[ConvexSet]:
    """Return the sets to intersect; bare cvxpy constraints make one `Convex` together."""
    sets: list[ConvexSet] = []
    bare: list[Any] = []
    _collect(constraints, sets, bare)
    return [*sets, Convex(bare)] if bare else sets


def _collect(given: Any, sets: list[ConvexSet], bare: list[Any]) -> None:
    if isinstance(given, ConvexSet):
        sets.append(given)
    elif isinstance(given, list | tuple):
        for item in given:
            _collect(item, sets, bare)
    elif is_cvxpy(given, "Constraint"):
        bare.append(given)
    elif given is not None:
        sets.append(_converted(given))


def _converted(given: Any) -> ConvexSet:
    if isinstance(given, Bounds):
        return Box(given.lb, given.ub)
    if isinstance(given, LinearConstraint):
        return Linear(given.A, given.lb, given.ub)
    if isinstance(given, NonlinearConstraint | dict):
        offender = "a constraint dict" if isinstance(given, dict) else "a NonlinearConstraint"
        raise TypeError(
            f"`constraints` holds {offender}, which cannot be checked for convexity. {_FORMS}"
        )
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
