"""`solve_complementarity`."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._checks import real_vector
from lmsolve._complementarity.objective import NaturalObjective
from lmsolve._complementarity.stages import solve_in_stages
from lmsolve._methods.run import Run
from lmsolve._projection.compile import compile_region
from lmsolve._residuals.function import Bound, ResidualFunction, in_callers_context
from lmsolve._solve import arguments, report, start
from lmsolve._solve.methods import choose_method

_FATOL = 1e-8
_TOLERANCES = ("ftol", "xtol", "gtol")
_PASSED_ON = ("method", "x_scale", "tr_solver", "tr_options", "options")
_HANDLED_HERE = (
    "fatol", "max_nfev", "args", "kwargs", "callback", "verbose", "jac_sparsity", "diff_step",
    "workers",
)  # fmt: skip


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
    x0 : array_like, shape (n,), or float
        The start. It is clipped to the box.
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
    if not callable(F):
        raise TypeError(f"`F` must be a function of x, not {F!r}.")
    if not (callable(jac) or jac is True):
        arguments.one_of(jac, "jac", ("2-point", "3-point", "cs"), ", True, or a function")
    names = (*_HANDLED_HERE, *_PASSED_ON, *_TOLERANCES)
    given = arguments.known_keys(solver_arguments, "solver_arguments", names)
    x = real_vector(x0, "x0")
    n = len(x)
    lb, ub = arguments.bounds_arrays(bounds, n)
    x_scale = arguments.variable_scale(given.get("x_scale"), n)
    maxiter = choose_method(given.get("method", "lm"), given.get("options"), x_scale).maxiter
    fatol = _FATOL if given.get("fatol") is None else given["fatol"]
    tolerances = {name: given.get(name) for name in _TOLERANCES}
    limits = arguments.limits(tolerances, fatol, given.get("max_nfev"), maxiter, n)
    arguments.solver_hints(given.get("tr_solver"), given.get("tr_options"))
    if (diff_step := given.get("diff_step")) is not None:
        diff_step = arguments.positive_per_variable(diff_step, "diff_step", n)
    arguments.one_of(verbose := given.get("verbose", 0), "verbose", (0, 1, 2))
    observers: list[Callable[[Run], None]] = [report.print_row] if verbose == 2 else []
    if given.get("callback") is not None:
        observers.append(report.callback_observer(given["callback"]))
    extra = tuple(given.get("args", ())), dict(given.get("kwargs") or {})
    region = compile_region(None, n, (lb, ub))

    with ExitStack() as stack:
        mapper = start.parallel_map(given.get("workers"), stack) if isinstance(jac, str) else None
        function = ResidualFunction(Bound(F, *extra), jac is True, mapper)
        objective = NaturalObjective(function, lb, ub, limits.fatol or 0.0)
        if callable(jac):
            objective.derivative = start.given_derivative(in_callers_context(Bound(jac, *extra)))
        stack.enter_context(np.errstate(all="ignore"))
        point = start.first_point(objective, region, np.clip(x, lb, ub))
        if isinstance(jac, str):
            objective.derivative = start.difference_derivative(
                function, region, (n, n), jac, diff_step, given.get("jac_sparsity")
            )
        first = start.first_iterate(objective, region, point)
        run = Run(objective, region, limits, first, [*observers, objective.halt_if_solved])
        if verbose == 2:
            report.print_header(run)
        settings = {name: given[name] for name in _PASSED_ON if name in given}
        ending = solve_in_stages(run, objective, settings)
        figure = (
            f" max|x - clip(x - F(x), lb, ub)| = {objective.error(run.best):.3g}, against "
            f"`fatol` = {limits.fatol:.3g}."
        )
        ending = ending._replace(message=ending.message + figure)
        result = report.result_of(run, ending, not region.contains(x))
    # The interior methods end beside a bound, and never on it.
    pushed = result.x - result.fun
    result.active_mask = np.where(pushed <= lb, -1, pushed >= ub)
    if verbose:
        report.print_summary(result, point.cost)
    return result


solve_complementarity.__module__ = "lmsolve"
