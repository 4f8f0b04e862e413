"""Let cvxpy turn constraints into a conic form, once."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions import Dcp2Cone, EvalParams

from lmsolve._conic.conic_forms import by_rows
from lmsolve._conic.presolve import eliminate_auxiliaries
from lmsolve._cvxpy.statement import quoted
from lmsolve._shapes.conic_form import Cone, ConicForm


def canonicalise(variable: Any, constraints: list[Any]) -> ConicForm:
    """Return the form of the values that the constraints allow the variable, in row order."""
    size = variable.size
    # Attributes make cvxpy replace a variable, so a plain one is tied to it. Its columns are the
    # ones that carry the labels 1 to `size` in the objective.
    plain = cp.Variable(size)
    tie = plain == flat(variable)
    data = _compiled(np.arange(1.0, size + 1) @ plain, [tie, *constraints])
    order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
    A, b = sp.csc_array(by_rows(data["A"]))[:, order], np.array(data["b"], dtype=float)
    form = eliminate_auxiliaries(ConicForm(A, b, _cones(data["dims"])), size)
    _check_finite(form.b)
    return form


def _compiled(objective: Any, constraints: list[Any]) -> dict[str, Any]:
    """Return cvxpy's data for Clarabel."""
    try:
        data = _problem_data(cp.Problem(cp.Minimize(objective), constraints))
    except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
        listed = ", ".join(map(quoted, constraints))
        raise ValueError(f"cvxpy cannot put {listed} in conic form: {error}") from error
    _check_finite(np.append(data["A"].data, data["b"][np.isnan(data["b"])]))
    return dict(data)


def _problem_data(problem: Any) -> Any:
    """Take the paths on which cvxpy has no advice to give on a problem that is not the user's."""
    if any(atom.__name__.endswith("Approx") for atom in problem.atoms()):
        problem = Dcp2Cone().apply(EvalParams().apply(problem)[0])[0]
    try:
        return problem.get_problem_data(cp.CLARABEL, ignore_dpp=True, canon_backend="CPP")[0]
    except ValueError:  # It lacks some atoms, and arrays of three dimensions.
        problem = cp.Problem(problem.objective, problem.constraints)  # The choice was cached.
        return problem.get_problem_data(cp.CLARABEL, ignore_dpp=True, canon_backend="SCIPY")[0]


def flat(expression: Any) -> Any:
    """Return the entries in row order."""
    return (
        expression
        if expression.ndim == 1
        else cp.reshape(expression, (expression.size,), order="C")
    )


def _check_finite(values: Any) -> None:
    if not np.isfinite(values).all():
        raise ValueError("The cvxpy constraints contain NaN or infinity; replace those entries.")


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
