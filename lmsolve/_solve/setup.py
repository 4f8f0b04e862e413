"""The user's side of a solve: their functions, how to differentiate them, and who is watching."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from lmsolve._checks import one_of
from lmsolve._geometry.region import Region
from lmsolve._minimiser.run import Run, StoppingCriteria
from lmsolve._residuals.objective import Objective
from lmsolve._residuals.residual_function import ResidualFunction, WithArguments, in_callers_context
from lmsolve._solve import arguments, first_iterate, report
from lmsolve._solve.difference_setup import set_up_differences
from lmsolve._solve.reshaping import Reshaped
from lmsolve._solve.workers import Processes, parallel_map
from lmsolve._types import Array, Matrix


class Setup:
    """Make it before changing `numpy.errstate`, so that the user's code keeps its own settings.

    `name` is what the user calls `fun`. Leaving a `with` block ends any worker processes.
    """

    def __init__(
        self,
        name: str,
        fun: Any,
        jac: Any,
        shape: int | tuple[int, ...],
        args: Any = (),
        kwargs: Any = None,
        diff_step: Any = None,
        jac_sparsity: Any = None,
        workers: Any = None,
        callback: Any = None,
        verbose: Any = 0,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"`{name}` must be a function of x, not {fun!r}.")
        if not (callable(jac) or jac is True):
            one_of(jac, "jac", ("2-point", "3-point", "cs"), ", True, or a function")
        shape = (shape,) if isinstance(shape, int) else shape
        if diff_step is not None:
            diff_step = arguments.relative_steps(diff_step, shape)
        one_of(verbose, "verbose", (0, 1, 2))
        self.observers: list[Callable[[Run], None]] = [report.print_row] if verbose == 2 else []
        if callback is not None:
            self.observers.append(report.callback_observer(callback, shape))
        if extras := arguments.extras(args, kwargs):
            fun = WithArguments(fun, *extras)
            jac = WithArguments(jac, *extras) if callable(jac) else jac
        if len(shape) > 1:
            fun = Reshaped(fun, shape)
            jac = Reshaped(jac, shape) if callable(jac) else jac
        self._map = parallel_map(workers)
        self.function = ResidualFunction(fun, jac is True, self._map, name)
        self._jac = in_callers_context(jac) if callable(jac) else jac
        self.diff_step, self._sparsity, self._verbose = diff_step, jac_sparsity, verbose
        self.is_differenced = isinstance(jac, str) and jac != "cs"
        self._first_cost: float | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *raised: object) -> None:
        if isinstance(self._map, Processes):
            self._map.close()

    def run_from(
        self, x: Array, objective: Objective, region: Region, limits: StoppingCriteria
    ) -> Run:
        """Evaluate and differentiate at x, which is in the set."""
        point = first_iterate.first_point(objective, region, x)
        if callable(self._jac):
            objective.derivative = self._given_jacobian
        elif self._jac is not True:
            set_up_differences(objective, region, point, self._jac, self.diff_step, self._sparsity)
        first = first_iterate.first_iterate(objective, region, point)
        run = Run(objective, region, limits, first, self.observers)
        if self._first_cost is None:  # Of the first of several starts.
            self._first_cost = first.cost
        if self._verbose == 2:
            report.print_header(run)
        return run

    def _given_jacobian(self, x: Array, f: Array) -> Matrix:
        return self.function.jacobian(self._jac(x.copy()), len(x))

    def announce(self, result: OptimizeResult) -> None:
        if self._verbose and self._first_cost is not None:
            report.print_summary(result, self._first_cost)
