"""Read the estimator's constraints, which may have been cloned or sent to another process."""

from typing import Any

import numpy as np

from lmsolve._sets.base import ConvexSet
from lmsolve._sets.curved import Ball
from lmsolve._sets.custom import Convex, is_cvxpy
from lmsolve._sets.normalise import as_sets
from lmsolve._sets.polyhedral import Box, NonNegative, Simplex


def checked_sets(constraints: Any) -> list[ConvexSet]:
    return as_sets(_reunited(constraints), allow_nonlinear=True)


def may_score_poorly(constraints: Any) -> bool:
    """Whether the constraints may forbid even the plainest model: one feature, as it stands."""
    return not all(map(_holds_unit_vectors, _flat(constraints)))


def _holds_unit_vectors(given: Any) -> bool:
    if isinstance(given, Box):
        return bool(np.all(given.lb <= 0) and np.all(given.ub >= 1))
    if isinstance(given, Ball):
        return given.radius >= 1 and not np.any(given.center)
    if isinstance(given, Simplex):
        return given.total == 1 or (given.total > 1 and not given.equality)
    return given is None or isinstance(given, NonNegative)


def _reunited(given: Any) -> Any:
    """Undo what `clone` does to a list: each cvxpy constraint gets its own copy of the variable.

    The copies keep its name, and as separate sets they all stand for the coefficients again.
    """
    items = _flat(given)
    variables = [item.variables() for item in items if is_cvxpy(item, "Constraint")]
    copies = [variable for each in variables for variable in each]
    is_split = (
        all(len(each) <= 1 for each in variables)
        and len({variable.id for variable in copies}) > 1
        and len({(variable.name(), variable.shape) for variable in copies}) == 1
    )
    if not is_split:
        return items
    return [Convex(item) if is_cvxpy(item, "Constraint") else item for item in items]


def _flat(given: Any) -> list[Any]:
    if isinstance(given, list | tuple):
        return [leaf for item in given for leaf in _flat(item)]
    return [given]
