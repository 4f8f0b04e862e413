"""Spell constraints in fewer ways: as `==`, `<=` and `>>`, on a variable with no attributes."""

from typing import Any

import cvxpy as cp
import numpy as np

from lmsolve._cvxpy.canonical import flat
from lmsolve._cvxpy.constant_folding import dense_value
from lmsolve._cvxpy.copying import private_copy

_STATED_ATTRIBUTES = {"nonneg", "nonpos", "symmetric", "PSD", "NSD"}
_MOST_REPEATED = 1_000_000  # Entries, where a limit that varies is stated for each thing under it.


def plainly_spelled(variable: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
    """Return the same set."""
    if given := _stated_attributes(variable):
        # An atom may be convex by cvxpy's rules only while the variable's sign is known.
        trial, restated = private_copy((variable, constraints))
        taken = _taken_attributes(trial, given)
        if all(constraint.is_dcp() for constraint in restated):
            variable, constraints = trial, [*taken, *restated]
    return variable, [plain for constraint in constraints for plain in _spelled(constraint)]


def _stated_attributes(variable: Any) -> set[str]:
    """Return the variable's attributes, if constraints can state them all."""
    if not isinstance(variable, cp.Variable) or variable.ndim > 2:
        return set()
    given = {
        name
        for name, value in variable.attributes.items()
        if value is not None and value is not False
    }
    return given if given <= _STATED_ATTRIBUTES else set()


def _taken_attributes(variable: Any, given: set[str]) -> list[Any]:
    """Clear the variable's attributes, and return the constraints that say the same."""
    plain = cp.Variable(variable.shape, name=variable.name(), var_id=variable.id)
    vars(variable).clear()
    vars(variable).update(vars(plain))
    stated = {"nonneg": lambda: variable >= 0, "nonpos": lambda: variable <= 0}
    stated |= {"PSD": lambda: variable >> 0, "NSD": lambda: variable << 0}
    constraints = [stated[name]() for name in sorted(given - {"symmetric"})]
    if given & {"symmetric", "PSD", "NSD"} and variable.size > 1:
        constraints.append(cp.upper_tri(variable) == cp.upper_tri(variable.T))
    return constraints


def _spelled(constraint: Any) -> list[Any]:
    kinds = cp.constraints
    if type(constraint) is kinds.SOC:
        height, body = constraint.args
        axis = constraint.axis if body.ndim == 2 else None
        return [flat(cp.pnorm(body, 2, axis=axis)) <= flat(height)]
    if type(constraint) in (kinds.NonNeg, kinds.NonPos):
        return _spelled(
            constraint.expr >= 0 if type(constraint) is kinds.NonNeg else constraint.expr <= 0
        )
    if type(constraint) is kinds.Zero:
        return [constraint.expr == 0]
    if type(constraint) is not kinds.Inequality:
        return [constraint]
    lesser, greater = constraint.args
    if type(lesser) is cp.log_sum_exp and lesser.size == 1 and _is_finite_affine_scalar(greater):
        return [cp.sum(cp.exp(lesser.args[0] - greater)) <= 1]
    # The greatest of several things is within a limit if each of them is.
    for side, parts in (
        (0, _parts(lesser, cp.max, cp.maximum)),
        (1, _parts(greater, cp.min, cp.minimum)),
    ):
        limit, atom = (greater, lesser)[side], (lesser, greater)[side]
        if parts is not None and limit.size in (1, atom.size) and _may_repeat(limit, parts):
            each = (lesser <= part if side else part <= greater for part in parts)
            return [plain for one in each for plain in _spelled(one)]
    return [constraint]


def _may_repeat(limit: Any, parts: list[Any]) -> bool:
    width = sum(variable.size for variable in limit.variables())
    return bool(limit.size > 1 or width * sum(part.size for part in parts) <= _MOST_REPEATED)


def _is_finite_affine_scalar(limit: Any) -> bool:
    if limit.size > 1 or not limit.is_affine():
        return False
    return bool(not limit.is_constant() or np.isfinite(dense_value(limit)).all())


def _parts(atom: Any, reduction: Any, elementwise: Any) -> list[Any] | None:
    if type(atom) is elementwise and all(part.shape in ((), atom.shape) for part in atom.args):
        return list(atom.args)
    if type(atom) is reduction and atom.size == 1:
        return [atom.args[0]]
    if reduction is cp.max and isinstance(atom, cp.norm_inf) and atom.size == 1:
        return [cp.abs(atom.args[0])]
    return None
