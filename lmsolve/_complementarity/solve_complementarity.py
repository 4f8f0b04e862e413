"""`solve_complementarity`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._complementarity.natural_residual import NaturalObjective
from lmsolve._complementarity.stages import solve_in_stages
from lmsolve._regions.compile_region import compile_region
from lmsolve._solve import arguments, report
from lmsolve._solve.method_options import choose_method
from lmsolve._solve.multistart import best_of_starts
from lmsolve._solve.reshaping import reshape_result
from lmsolve._solve.setup import Setup
from lmsolve._types import Array

_FATOL = 1e-8
_TOLERANCES = ("ftol", "xtol", "gtol")
_PASSED_ON = ("method", "x_scale", "tr_solver", "tr_options", "options")
_SET_UP = ("args", "kwargs", "callback", "verbose", "jac_sparsity", "diff_step", "workers")


def solve_complementarity(
    F: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (0, np.inf),
    **solver_arguments: Any,
) -> OptimizeResult:
    """Solve a mixed complementarity problem on a box.

    Find x such that each ``F(x)[i]`` is zero where ``lb[i] < x[i] < ub[i]``, at least zero where
    x[i] is on its lower bound, and at most zero where it is on its upper one. `F` and `jac` are
    called only inside the box, difference probes included. The solver is a local one.

    Parameters
    ----------
    F : callable
        ``F(x, *args, **kwargs)`` returns one value for each variable.
    x0 : array_like or float
        The start. It is clipped to the box. Your functions and `result.x` keep its shape.
    jac : {"2-point", "3-point", "cs"}, callable or True
        The Jacobian of F, in any form that `solve_constrained` takes.
    bounds : (lb, ub) or scipy.optimize.Bounds
        Either side may be infinite. Equal bounds fix a variable, and leave its F free.
    **solver_arguments
        Those of `solve_constrained`, except `constraints`, `loss` and `f_scale`. Here `fatol`,
        1e-8 by default, bounds ``max(abs(x - clip(x - F(x), lb, ub)))``, and nothing else makes
        the call succeed.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The fields of `solve_constrained`, for the best iterate. `fun` is F(x) and `jac` is its
        Jacobian. `grad` is the natural residual ``x - clip(x - F(x), lb, ub)``, `optimality` is
        its largest entry in size, and `cost` is half its sum of squares. `active_mask` is -1 or 1
        where ``x - F(x)`` is clipped to the lower or the upper bound.

    Examples
    --------
    >>> import numpy as np
    >>> from lmsolve import solve_complementarity
    >>> M, q = np.array([[2, 1], [1, 2]]), np.array([-4, 1])
    >>> result = solve_complementarity(lambda x: M @ x + q, [1, 1])
    >>> result.success, result.x.round(6), result.fun.round(6) + 0
    (True, array([2., 0.]), array([0., 3.]))
    """
    names = ("fatol", "max_nfev", *_SET_UP, *_PASSED_ON, *_TOLERANCES)
    given = arguments.known_keys(solver_arguments, "solver_arguments", names)
    x = arguments.first_guess(x0)
    x, shape, n = x.ravel(), x.shape, x.size
    setup = Setup("F", F, jac, shape, **{name: given[name] for name in _SET_UP if name in given})
    lb, ub = arguments.bounds_arrays(bounds, shape)
    x_scale = arguments.variable_scale(given.get("x_scale"), shape)
    chosen = choose_method(given.get("method", "lm"), given.get("options"), x_scale)
    if chosen.covariance is not None and chosen.covariance is not False:
        raise ValueError(
            '`options["covariance"]` is for fits. A complementarity problem has no noise to '
            "estimate it from, so leave it out."
        )
    fatol = _FATOL if given.get("fatol") is None else given["fatol"]
    tolerances = {name: given.get(name) for name in _TOLERANCES}
    limits = arguments.limits(tolerances, fatol, given.get("max_nfev"), chosen.maxiter, n)
    arguments.solver_hints(given.get("tr_solver"), given.get("tr_options"))
    region = compile_region(None, n, (lb, ub))
    settings = {name: given[name] for name in _PASSED_ON if name in given}
    settings["x_scale"] = x_scale
    if chosen.starts:
        settings["options"] = {**settings["options"], "starts": None}
    observers = setup.observers

    def solve_from(x: Array) -> OptimizeResult:
        objective = NaturalObjective(setup.function, lb, ub, limits.fatol or 0.0)
        setup.observers = [*observers, objective.halt_if_solved]
        run = setup.run_from(np.clip(x, lb, ub), objective, region, limits)
        ending = solve_in_stages(run, objective, settings)
        figure = (
            f" max|x - clip(x - F(x), lb, ub)| = {objective.error(run.best):.3g}, against "
            f"`fatol` = {limits.fatol:.3g}."
        )
        ending = ending._replace(message=ending.message + figure)
        return report.result_of(run, ending, not region.contains(x))

    with setup, np.errstate(all="ignore"):
        result = best_of_starts(solve_from, x, region, chosen.starts)
    # The interior methods end beside a bound, and never on it.
    pushed = result.x - result.fun
    result.active_mask = np.where(pushed <= lb, -1, pushed >= ub)
    reshape_result(result, shape)
    setup.announce(result)
    return result


solve_complementarity.__module__ = "lmsolve"
