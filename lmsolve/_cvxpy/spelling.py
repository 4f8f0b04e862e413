"""Spell constraints in fewer ways: as `==`, `<=` and `>>`, on a variable with no attributes."""

from typing import Any

import cvxpy as cp

from lmsolve._cvxpy.canonical import flat

_STATED_ATTRIBUTES = {"nonneg", "nonpos", "symmetric", "PSD", "NSD"}


def plainly_spelled(variable: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
    """Return the same set. The variable is our own copy, so its attributes may be cleared."""
    constraints = [*_taken_attributes(variable), *constraints]
    return variable, [plain for constraint in constraints for plain in _spelled(constraint)]


def _taken_attributes(variable: Any) -> list[Any]:
    if not isinstance(variable, cp.Variable):
        return []
    given = {
        name
        for name, value in variable.attributes.items()
        if value is not None and value is not False
    }
    if not given or not given <= _STATED_ATTRIBUTES or variable.ndim > 2:
        return []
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
    # The greatest of several things is within a limit if each of them is.
    lesser, greater = constraint.args
    if type(lesser) is cp.log_sum_exp and lesser.size == greater.size == 1 and greater.is_affine():
        return [cp.sum(cp.exp(lesser.args[0] - greater)) <= 1]
    for side, parts in (
        (0, _parts(lesser, cp.max, cp.maximum)),
        (1, _parts(greater, cp.min, cp.minimum)),
    ):
        if parts is not None and (greater, lesser)[side].size in (1, (lesser, greater)[side].size):
            each = (lesser <= part if side else part <= greater for part in parts)
            return [plain for one in each for plain in _spelled(one)]
    return [constraint]


def _parts(atom: Any, reduction: Any, elementwise: Any) -> list[Any] | None:
    if type(atom) is elementwise and all(part.shape in ((), atom.shape) for part in atom.args):
        return list(atom.args)
    if type(atom) is reduction and atom.size == 1:
        return [atom.args[0]]
    if reduction is cp.max and isinstance(atom, cp.norm_inf) and atom.size == 1:
        return [cp.abs(atom.args[0])]
    return None
