"""Sets that users describe themselves, by oracles or in cvxpy."""

import sys
from collections.abc import Callable
from typing import Any, ClassVar

from lmsolve._sets.base import ConvexSet
from lmsolve._types import Array


class Oracle(ConvexSet):
    """A closed convex set that is known by its projection, its linear minimiser, or both.

    Parameters
    ----------
    project : callable, optional
        ``project(v)`` returns the point of the set nearest to v.
    minimize_linear : callable, optional
        ``minimize_linear(c)`` returns a point of the set that minimises ``c @ x``. The set must
        then be bounded. Without `project`, projections are by conditional gradients.

    Examples
    --------
    >>> import numpy as np
    >>> from lmsolve import Oracle, project
    >>> disc = Oracle(project=lambda v: v / max(1.0, np.linalg.norm(v)))
    >>> project([3.0, 4.0], disc)
    array([0.6, 0.8])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"project": None, "minimize_linear": None}
    project: Callable[[Array], Any] | None
    minimize_linear: Callable[[Array], Any] | None

    def __init__(
        self,
        project: Callable[[Array], Any] | None = None,
        minimize_linear: Callable[[Array], Any] | None = None,
    ) -> None:
        functions = {"project": project, "minimize_linear": minimize_linear}
        if project is None and minimize_linear is None:
            raise TypeError("An Oracle needs `project`, `minimize_linear` or both.")
        for name, function in functions.items():
            if function is not None and not callable(function):
                raise TypeError(f"`{name}` must be a function of a vector, not {function!r}.")
        vars(self).update(functions)


class Convex(ConvexSet):
    """Any convex set that cvxpy can state.

    Parameters
    ----------
    constraints : cvxpy constraint, list of them, or callable
        A callable takes x as a cvxpy variable and returns the constraints.
    variable : cvxpy.Variable, optional
        The variable that stands for x, if the constraints have auxiliary ones too. A matrix is
        flattened in row order.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from lmsolve import Convex, project
    >>> x, t = cp.Variable(2), cp.Variable(2)
    >>> diamond = Convex([-t <= x, x <= t, cp.sum(t) <= 1], variable=x)
    >>> project([1.0, 1.5], diamond).round(6)
    array([0.25, 0.75])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"constraints": None, "variable": None}
    constraints: Any
    variable: Any

    def __init__(self, constraints: Any, variable: Any = None) -> None:
        if variable is not None and not is_cvxpy(variable, "Variable"):
            raise TypeError(f"`variable` must be a cvxpy Variable, not {variable!r}.")
        if not callable(constraints):
            constraints = _cvxpy_constraints(constraints)
        elif variable is not None:
            raise TypeError("A function receives x as its argument, so leave `variable` out.")
        vars(self).update(constraints=constraints, variable=variable)

    def _key(self) -> tuple[Any, ...]:
        if callable(self.constraints):
            return (self.constraints,)
        # In cvxpy `==` builds a constraint. The ids outlive pickling, but repeat between processes.
        parts = (*self.constraints, self.variable)
        return tuple(part if part is None else (part.id, str(part)) for part in parts)


def is_cvxpy(value: Any, class_name: str) -> bool:
    """Whether `value` is of that cvxpy class, which it cannot be unless cvxpy is imported."""
    return isinstance(value, getattr(sys.modules.get("cvxpy"), class_name, ()))


def _cvxpy_constraints(given: Any) -> tuple[Any, ...]:
    if isinstance(given, list | tuple):
        return tuple(constraint for item in given for constraint in _cvxpy_constraints(item))
    if not is_cvxpy(given, "Constraint"):
        raise TypeError(
            "Convex takes cvxpy constraints, such as `[cvxpy.norm(x) <= 1]`, or a function of x "
            f"that returns them, not {given!r}."
        )
    return (given,)
