"""Let cvxpy turn a user's constraints into a conic form, once."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.conic.forms import by_rows
from lmsolve._geometry.conic.presolve import eliminate_auxiliaries
from lmsolve._geometry.region import Cone, ConicForm


def canonicalise(convex: Any, size: int) -> ConicForm:
    """Return the form of a `Convex` declaration on `size` variables, at its parameters' values."""
    import cvxpy as cp

    constraints, variable = _constraints_and_variable(convex, size)
    _check_leaves(variable)
    for constraint in constraints:
        _check_constraint(constraint)
    constraints, variable = _on_new_variables(constraints, variable)

    # Attributes make cvxpy replace a variable, so a plain one is tied to the user's. Its columns
    # are the ones that carry the labels 1 to `size` in the objective.
    plain = cp.Variable(size)
    tie = plain == cp.reshape(variable, (size,), order="C")
    problem = cp.Problem(cp.Minimize(np.arange(1.0, size + 1) @ plain), [tie, *constraints])
    try:
        data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    except (cp.SolverError, cp.DCPError, ValueError) as error:
        listed = ", ".join(map(_quoted, constraints))
        raise ValueError(f"cvxpy cannot put {listed} in conic form: {error}") from error
    order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
    A, b = sp.csc_array(by_rows(data["A"]))[:, order], np.array(data["b"], dtype=float)
    _check_finite(np.concatenate([A.data, b[np.isnan(b)]]))
    form = eliminate_auxiliaries(ConicForm(A, b, _cones(data["dims"])), size)
    _check_finite(form.b)
    return form


def _constraints_and_variable(convex: Any, size: int) -> tuple[list[Any], Any]:
    import cvxpy as cp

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


def _on_new_variables(constraints: list[Any], variable: Any) -> tuple[list[Any], Any]:
    """Restate the constraints, since cvxpy knows a variable by an id that copies do not keep.

    A deep copy has a new id but a cache with the old one, which aborts the process, and the id of
    an unpickled variable may be given out again. Parameters stay the user's own.
    """
    import cvxpy as cp

    old = [each for part in (*constraints, variable) for each in part.variables()]
    new = {v.id: cp.Variable(v.shape, name=v.name(), **v.attributes) for v in old}
    swaps = {id(each): new[each.id] for each in old}
    return [constraint.tree_copy(swaps) for constraint in constraints], variable.tree_copy(swaps)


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
    import cvxpy as cp

    if isinstance(stated, list | tuple):
        return [constraint for item in stated for constraint in _flattened(item)]
    if isinstance(stated, bool | np.bool_):
        return [] if stated else [cp.Constant(1.0) <= 0]
    if not isinstance(stated, cp.constraints.constraint.Constraint):
        raise TypeError(
            f"Expected a cvxpy constraint, but got {_quoted(stated)} ({type(stated).__name__}). "
            "Write comparisons, as in `lambda x: [cvxpy.norm(x) <= 1, x >= 0]`."
        )
    return [stated]


def _check_constraint(constraint: Any) -> None:
    import cvxpy as cp

    _check_leaves(constraint)
    if isinstance(constraint, cp.FiniteSet):
        raise ValueError(
            f"The constraint {_quoted(constraint)} is an integer one, and so not convex. Relax it "
            "to bounds."
        )
    if not constraint.is_dcp():
        raise ValueError(
            f"The constraint {_quoted(constraint)} is not convex by cvxpy's rules (DCP). Write it "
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
        if parameter.value is None:
            raise ValueError(
                f"The cvxpy parameter `{parameter.name()}` has no value. Set its `.value` first."
            )
    for leaf in (*item.variables(), *item.parameters(), *item.constants()):
        if leaf.is_complex():
            raise ValueError(
                f"{_quoted(leaf)} in {_quoted(item)} is complex. Split it into real and imaginary "
                "parts."
            )


def _check_finite(values: Any) -> None:
    if not np.isfinite(values).all():
        raise ValueError("The cvxpy constraints contain NaN or infinity; replace those entries.")


def _quoted(item: Any) -> str:
    text = " ".join(str(item).split())
    return f"`{text}`" if len(text) <= 120 else f"`{text[:80]} ... {text[-35:]}`"


def _cones(dims: Any) -> tuple[Cone, ...]:
    cones = [
        Cone("zero", dims.zero),
        Cone("nonneg", dims.nonneg),
        *(Cone("soc", int(size)) for size in dims.soc),
        *(Cone("psd", int(order * (order + 1) // 2)) for order in dims.psd),
        *[Cone("exp", 3)] * dims.exp,
        *(Cone("pow", 3, (float(power),)) for power in dims.p3d),
        *(Cone("genpow", len(powers) + 1, tuple(map(float, powers))) for powers in dims.pnd),
    ]
    return tuple(cone for cone in cones if cone.size)
