"""`solve_constrained`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lmsolve._errors import BackendError
from lmsolve._minimiser.diagnosis import with_jacobian_checked
from lmsolve._minimiser.run import Ending, Halt, Run
from lmsolve._minimiser.stopping_tests import FTOL, GTOL, XTOL
from lmsolve._regions.compile_region import compile_region
from lmsolve._residuals.objective import Objective
from lmsolve._sets.normalise import listed
from lmsolve._solve import arguments, report
from lmsolve._solve.compile_constraints import compile_constraints
from lmsolve._solve.feasible_start import feasible_start
from lmsolve._solve.method_options import bounds_for, choose_method
from lmsolve._solve.multipliers import multipliers
from lmsolve._solve.multistart import best_of_starts
from lmsolve._solve.reshaping import flat_constraints, reshape_result
from lmsolve._solve.result_covariance import covariance_of, wanted_variables
from lmsolve._solve.setup import Setup
from lmsolve._status import Status
from lmsolve._types import Array

_RESTATE = "Rescale the constraints, or state the set another way."


def solve_constrained(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = arguments.NO_BOUNDS,
    method: str = "lm",
    ftol: float | None = FTOL,
    xtol: float | None = XTOL,
    gtol: float | None = GTOL,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = None,
    fatol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise ``0.5 * sum(rho(fun(x)**2))``, or solve ``fun(x) = 0``, under constraints.

    The arguments before `constraints` are those of `scipy.optimize.least_squares`. `fun` and `jac`
    are called only inside the set, difference probes included. The solver is a local one.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the m residuals. It may have kinks. Where it returns
        NaN or infinity, the step is shortened. They may have any shape. Complex ones count as their
        real parts and then their imaginary parts, and those masked at the start are left out.
    x0 : array_like or float
        The start, with n entries. It is moved into the set if it is outside. Your functions and
        `result.x` keep its shape; Jacobians and indices refer to the entries in row order.
    jac : {"2-point", "3-point", "cs"}, callable or True
        A function returns the (m, n) Jacobian as an array, a sparse array or a `LinearOperator`;
        at a kink, that of either side will do. With True, `fun` returns ``(residuals, Jacobian)``.
        Under equality constraints, rely on differences only along the equalities. With over 100
        variables, the Jacobian's pattern is found by probing.
    bounds : (lb, ub), scipy.optimize.Bounds, or a (low, high) pair for each variable
        Equal bounds fix a variable. In a pair, None means no limit; two pairs without a None are
        read as (lb, ub).
    method : {"lm", "trf", "dogbox", "ilmm-ip", "ilmm-ep"}
        The first three all run the same Levenberg-Marquardt method. With "trf", as in SciPy,
        `fun` is not called on a bound that `x0` is not on. The last two are de Oliveira and
        Oliveira's local methods for equations, with inexact and with exact projections.
    ftol : float or None
        Stop when the undamped step promises at most ``ftol * cost``. With over 100 variables, a
        lightly damped step may meet an `ftol` of 1e-8 or looser.
    xtol : float or None
        Stop when the undamped step changes no variable by more than `xtol` of its size.
    gtol : float or None
        Stop when, with the constraints' forces taken out, the cosine between the residuals and
        each column of the Jacobian is at most `gtol`.
    x_scale : array_like, "jac" or None
        The typical size of each variable, for the damping. By default it follows the Jacobian.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        The function rho. A callable takes ``z = f**2`` and returns rho and its first two
        derivatives, with shape (3, m).
    f_scale : float
        The size of residual at which a robust loss starts to discount.
    diff_step : array_like or None
        The difference step, relative to each variable. By default it adapts to the residuals.
    tr_solver, tr_options
        Checked as in SciPy. The algebra follows the Jacobian's size, storage and fill.
    jac_sparsity : array_like, sparse array or None
        The Jacobian's pattern, in place of the search for it. On a polyhedral set, its grouped
        probes may leave the equalities.
    max_nfev : int or None
        The budget of calls of `fun`, not counting difference probes. The default is
        ``2000 + 100 * min(n, 100)``.
    verbose : {0, 1, 2}
        1 prints a summary, and 2 a row for each iteration as well.
    args, kwargs : tuple and dict
        Passed on to `fun` and `jac`.
    callback : callable or None
        Called after each iteration as ``callback(x)``, or with an `OptimizeResult` if its one
        parameter is named `intermediate_result`. It may raise `StopIteration`.
    workers : int, map-like callable or None
        Evaluates difference probes in parallel.
    constraints : set or list of sets
        `Box`, `NonNegative`, `Linear`, `Simplex`, `Monotone`, `Ball`, `SecondOrderCone`, `PSD`,
        `Oracle`, `Convex`, SciPy's `Bounds` and `LinearConstraint`, cvxpy constraints, or a
        function of a cvxpy variable that returns some. A list is the intersection. The default
        method also takes SciPy's `NonlinearConstraint` and `minimize`'s dicts, which must be smooth
        but need not be convex; `fun` is called only where they hold to 1e-9 of their terms.
    fatol : float or None
        Makes the call an equation, which succeeds only if ``norm(fun(x)) <= fatol``.
    options : dict or None
        `maxiter`; `multipliers`, True to have them in the result; `covariance`, True or a list of
        flat indices; and `starts`, a number of points to solve from, `x0` and others spread over
        the set, each with the whole budget. For "ilmm-ip" and "ilmm-ep" also `eta`, `sigma`,
        `theta`, `linear_solver`, `projection` and `projection_maxiter`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        For the best point seen: `x`, `cost`, `fun`, `jac`, `grad`, `optimality`, `active_mask`,
        `nfev`, `njev`, `status` (a `Status`), `message` and `success`, as in SciPy; `nit`; `maxcv`,
        the worst violation of a constraint; `route`, how the set was projected and the step
        solved; and `history`, a dict for each iteration with `cost`, `optimality`, `step_norm`,
        `damping`, `inner_iterations` and `projection_gap`. With `starts`, `minima` lists the
        distinct minima, best first, each a dict of `x`, `cost` and `count`. `multipliers` has an
        entry for each item of `constraints` and a last one for `bounds`: for each row, minus the
        slope of the least cost in its active limit, or NaN where differences inside the set cannot
        tell it. A set that is not stated as rows gets None. `covariance` is as in `Fit`, for the
        variables that were asked for, with the noise taken from the residuals; NaN without success.

    Raises
    ------
    InfeasibleError
        If the set is empty, or a local search finds no point that meets smooth constraints.
    MemoryError
        If a Jacobian by differences cannot fit in memory. It is also a `ValueError`.
    RuntimeError
        If a projection fails before the first iteration, so that there is no result to return.

    Examples
    --------
    >>> import numpy as np
    >>> from lmsolve import Simplex, solve_constrained
    >>> target = np.array([0.9, 0.5, -0.2])
    >>> result = solve_constrained(lambda x: x - target, [1, 0, 0], constraints=Simplex())
    >>> result.success, result.x.round(6)
    (True, array([0.7, 0.3, 0. ]))
    """
    x = arguments.first_guess(x0)
    x, shape, n = x.ravel(), x.shape, x.size
    setup = Setup(
        "fun", fun, jac, shape, args, kwargs, diff_step, jac_sparsity, workers, callback, verbose
    )
    chosen = choose_method(method, options, arguments.variable_scale(x_scale, shape))
    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    fatol = chosen.fatol if fatol is None else fatol
    limits = arguments.limits(tolerances, fatol, max_nfev, chosen.maxiter, n)
    box = arguments.bounds_arrays(bounds, shape)
    constraints = listed(constraints)
    if len(shape) > 1:
        constraints = flat_constraints(constraints, shape)
    robust_loss = arguments.robust_loss(loss, f_scale)
    arguments.solver_hints(tr_solver, tr_options)
    wanted = wanted_variables(chosen.covariance, n)

    def solve_from(x: Array) -> OptimizeResult:
        x, is_outside = feasible_start(region, x)
        run = setup.run_from(x, Objective(setup.function, robust_loss), region, limits)
        result = report.result_of(run, _ending_of(chosen.iterate, run), is_outside)
        if chosen.multipliers:
            result.multipliers = multipliers(run, constraints, box)
        return result

    try:
        if chosen.needs_convexity:
            region = compile_region(constraints, n, box, chosen.backend, chosen.projection_maxiter)
        else:
            region = compile_constraints(constraints, x, bounds_for(method, constraints, box, x))
        with setup, np.errstate(all="ignore"):  # Trial steps may overflow, and are then refused.
            result = best_of_starts(solve_from, x, region, chosen.starts)
            if wanted is not None:
                result.covariance = covariance_of(result, wanted, setup, region, x, robust_loss)
    except BackendError as error:
        raise RuntimeError(f"The solve cannot start. {error} {_RESTATE}") from None
    reshape_result(result, shape)
    setup.announce(result)
    return result


def _ending_of(iterate: Callable[[Run], Ending], run: Run) -> Ending:
    try:
        ending = iterate(run)
    except Halt as halt:
        ending = halt.ending
    except BackendError as error:
        ending = Ending(Status.FAILED, f"{error} {_RESTATE}")
    ending = with_jacobian_checked(run, ending)
    if ending.status <= 0 and ending.status != Status.NO_ROOT:  # The others speak of their point.
        with suppress(BackendError):
            run.keep_lowest()
    return ending


solve_constrained.__module__ = "lmsolve"
