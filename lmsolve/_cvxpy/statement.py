"""Read a `Convex` declaration: check it, and restate it on variables of our own."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lmsolve._cvxpy.constant_folding import leaf_value, restated
from lmsolve._cvxpy.copying import private_copy
from lmsolve._sets.custom import Convex


class Statement(NamedTuple):
    """Real, convex constraints, whose parameters keep the values that they had when read."""

    variable: Any  # It is x, in row order, and its attributes belong to the set.
    constraints: list[Any]  # Any other variable in them is auxiliary.


def read_statement(convex: Convex, size: int, *, as_written: bool = False) -> Statement:
    """Return what the declaration says of `size` variables, with its constants worked out."""
    constraints, variable = _constraints_and_variable(convex, size)
    _check_leaves(variable)
    for constraint in constraints:
        _check_constraint(constraint)
    with np.errstate(all="ignore"):
        return Statement(*private_copy((variable, constraints), None if as_written else restated))


def _constraints_and_variable(convex: Convex, size: int) -> tuple[list[Any], Any]:
    stated, variable = convex.constraints, convex.variable
    if callable(stated):
        variable = cp.Variable(size, name="x") if variable is None else variable
        stated = _call(stated, variable)
    constraints = _flattened(stated)
    found = list({v.id: v for item in constraints for v in item.variables()}.values())
    names = ", ".join(f"`{v.name()}`" for v in found)
    if variable is None:
        if len(found) > 1:
            raise ValueError(
                f"The cvxpy constraints are ambiguous: they use the variables {names}. Say which "
                "one is x with `Convex(constraints, variable=x)`."
            )
        variable = found[0] if found else cp.Variable(size)
    elif found and not {v.id for v in variable.variables()} & {v.id for v in found}:
        raise ValueError(
            f"The cvxpy constraints use {names} but not the variable `{variable}` that stands for "
            "x. State them on that variable, or name another with `Convex(..., variable=...)`."
        )
    if variable.size != size:
        raise ValueError(
            f"The cvxpy variable `{variable}` has size {variable.size}, but the set applies to "
            f"{size} variables. Resize it, or use `Convex(...).on(indices)`."
        )
    return constraints, variable


def _call(function: Any, variable: Any) -> Any:
    try:
        return function(variable)
    except Exception as error:
        error.add_note(
            f"The constraint function was given a cvxpy variable of shape {variable.shape}. It "
            "must use cvxpy's functions, as in `lambda x: [cvxpy.norm(x) <= 1]`."
        )
        raise


def _flattened(stated: Any) -> list[Any]:
    if isinstance(stated, list | tuple):
        return [constraint for item in stated for constraint in _flattened(item)]
    if isinstance(stated, bool | np.bool_):
        return [] if stated else [cp.Constant(1.0) <= 0]
    if not isinstance(stated, cp.constraints.constraint.Constraint):
        raise TypeError(
            f"Expected a cvxpy constraint, but got {quoted(stated)} ({type(stated).__name__}). "
            "Write comparisons, as in `lambda x: [cvxpy.norm(x) <= 1, x >= 0]`."
        )
    return [stated]


def _check_constraint(constraint: Any) -> None:
    _check_leaves(constraint)
    if isinstance(constraint, cp.FiniteSet):
        raise ValueError(
            f"The constraint {quoted(constraint)} is an integer one, and so not convex. Relax it "
            "to bounds."
        )
    if not constraint.is_dcp():
        raise ValueError(
            f"The constraint {quoted(constraint)} is not convex by cvxpy's rules (DCP). Write it "
            "as `convex <= concave` or `affine == affine`, or move it into the residual."
        )


def _check_leaves(item: Any) -> None:
    for variable in item.variables():
        for attribute in ("integer", "boolean"):
            if variable.attributes[attribute]:
                raise ValueError(
                    f"The cvxpy variable `{variable.name()}` is {attribute}, so the set is not "
                    "convex. Use a continuous variable with bounds."
                )
    for parameter in item.parameters():
        if leaf_value(parameter) is None:
            raise ValueError(
                f"The cvxpy parameter `{parameter.name()}` has no value. Set its `.value` first."
            )
    for leaf in (*item.variables(), *item.parameters(), *item.constants()):
        if leaf.is_complex():
            raise ValueError(
                f"{quoted(leaf)} in {quoted(item)} is complex. Split it into real and imaginary "
                "parts."
            )


def quoted(item: Any) -> str:
    text = " ".join(str(item).split())
    return f"`{text}`" if len(text) <= 120 else f"`{text[:80]} ... {text[-35:]}`"
