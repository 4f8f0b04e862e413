"""Let the user's functions see x in the shape of `x0`, while the solver sees a flat vector."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from lmsolve._sets.base import ConvexSet
from lmsolve._sets.custom import Convex, Oracle
from lmsolve._solve.arguments import bounds_arrays
from lmsolve._types import Array

ArrayShape = tuple[int, ...]


@dataclass(frozen=True)
class Reshaped:
    """A function of a flat x. Unlike a closure, it can be sent to other processes."""

    function: Callable[..., Any]
    shape: ArrayShape

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.function(x.reshape(self.shape), *args)


def reshape_result(result: OptimizeResult, shape: ArrayShape) -> None:
    for found in result, *result.get("minima", ()):
        found["x"] = found["x"].reshape(shape)


def flat_constraints(given: Any, shape: ArrayShape) -> Any:
    """Return the constraints, item for item, as they apply to the flattened x."""
    if isinstance(given, list | tuple):
        return [flat_constraints(item, shape) for item in given]
    if isinstance(given, ConvexSet):
        return _flat_set(given, shape)
    if isinstance(given, Bounds):
        return Bounds(*bounds_arrays(given, shape))
    if isinstance(given, dict):
        return given | _flat_functions(given, shape)
    if isinstance(given, NonlinearConstraint):
        flat = copy.copy(given)
        vars(flat).update(_flat_functions(vars(given), shape))
        flat.lb, flat.ub = (np.ravel(s) if np.ndim(s) > 1 else s for s in (given.lb, given.ub))
        return flat
    if callable(given) and not isinstance(given, type):
        return _flat_set(Convex(given), shape)
    return given


def _flat_set(declared: ConvexSet, shape: ArrayShape) -> ConvexSet:
    if declared.selections:  # Such a set sees ``x[indices]``, which is flat.
        first = declared.selections[-1]
        if isinstance(first, np.ndarray) and first.ndim > 1 and first.shape != shape:
            raise ValueError(f"{declared!r} has a mask of shape {first.shape}, but x has {shape}.")
    elif isinstance(declared, Convex) and callable(declared.constraints):
        stated = declared.constraints
        return Convex(lambda x: stated(x.reshape(shape, order="C")))
    elif isinstance(declared, Oracle):
        functions = declared.project, declared.minimize_linear
        return Oracle(*(function and _flat_values(function, shape) for function in functions))
    return declared


def _flat_functions(parts: dict[str, Any], shape: ArrayShape) -> dict[str, Any]:
    """Anything but a function is left for the constraint's own checks."""
    wrappers: dict[str, Callable[..., Any]] = {
        "fun": _flat_values,
        "jac": _flat_jacobian,
        "hess": Reshaped,
    }
    return {
        key: wrap(parts[key], shape) for key, wrap in wrappers.items() if callable(parts.get(key))
    }


def _flat_values(function: Callable[..., Any], shape: ArrayShape) -> Callable[..., Any]:
    def call(x: Array, *args: Any) -> Any:
        values = function(x.reshape(shape), *args)
        return values if values is None else np.ravel(values)

    return call


def _flat_jacobian(function: Callable[..., Any], shape: ArrayShape) -> Callable[..., Any]:
    def call(x: Array, *args: Any) -> Any:
        rows = function(x.reshape(shape), *args)
        has_axes_of_x = not sp.issparse(rows) and np.shape(rows)[-len(shape) :] == shape
        return np.reshape(rows, (-1, len(x))) if has_axes_of_x else rows

    return call
