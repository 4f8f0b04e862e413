"""A conic quadratic program of size about 1, and Clarabel's iterations on it."""

from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from lmsolve._conic.cones import Cones
from lmsolve._errors import BackendError
from lmsolve._memory import require
from lmsolve._types import Array

_TIGHTEST_TOLERANCE = 1e-11
_RISE, _ROUNDING = 2.0, 1e-13  # Of the primal residual.
_MOST_ITERATIONS = 100
# A PSD cone of d rows is a full d by d block in Clarabel's scaling, KKT matrix and factor.
_BYTES_PER_BLOCK_ENTRY = 48


class PrimalDual(NamedTuple):
    """Variables, slacks and multipliers."""

    p: Array
    s: Array
    z: Array


class ClarabelRun(NamedTuple):
    iterate: PrimalDual
    nit: int
    status: str
    has_point: bool  # Whether it approaches a solution, rather than a proof that there is none.

    @property
    def solved(self) -> bool:
        return self.status in ("Solved", "AlmostSolved")

    @property
    def failed(self) -> bool:
        """Whether Clarabel gave up; what it left then counts only if it can be certified."""
        return not self.solved and self.status != "CallbackTerminated"


class ConicProgram:
    """Minimise ``p @ P @ p / 2 + q @ p`` with ``b - A @ p`` in the cones; P is an upper triangle.

    q may be replaced between runs. A `border` adds ``|border @ p|^2 / 2``, without filling P in.
    """

    def __init__(self, P: sp.csc_array, q: Array, A: sp.csc_array, b: Array, cones: Cones) -> None:
        self.P, self.q, self.A, self.b, self.cones = P, q, A, b, cones
        self.At = A.T
        self.border: sp.csr_array | None = None
        self._solvers: dict[bool, Any] = {}

    @cached_property
    def _parts(self) -> tuple[sp.csr_array | None, Array]:
        """P's transpose, unless P is diagonal, and its diagonal."""
        diagonal = self.P.diagonal()
        is_diagonal = np.count_nonzero(diagonal) == np.count_nonzero(self.P.data)
        return None if is_diagonal else self.P.T, diagonal

    def curvature(self, p: Array) -> Array:
        lower, diagonal = self._parts
        curved = diagonal * p if lower is None else self.P @ p + lower @ p - diagonal * p
        return curved if self.border is None else curved + self.border.T @ (self.border @ p)

    def dual_residual(self, p: Array, z: Array) -> Array:
        return self.curvature(p) + self.q + self.At @ z

    def run(
        self, enough: Callable[[Any], bool] | None = None, maxiter: int = _MOST_ITERATIONS
    ) -> ClarabelRun:
        """Iterate to full accuracy, or until `enough` accepts Clarabel's figures of progress."""
        careful, least_residual = enough is None, np.inf
        may_panic = not careful and any(cone.kind == "psd" for cone in self.cones.curved)

        def stop(info: Any) -> bool:
            nonlocal least_residual
            # A residual that rises shows broken solves, on which Clarabel's eigenvalues panic.
            least_residual = min(least_residual, info.res_primal)
            if may_panic and _ROUNDING < _RISE * least_residual < info.res_primal:
                return True
            return info.iterations >= maxiter or (enough is not None and enough(info))

        if careful not in self._solvers:
            self._require_memory()
        raised: list[BaseException] = []
        callback = _catching(stop, raised)
        next(callback)
        try:
            if (solver := self._solvers.get(careful)) is None:
                solver = clarabel.DefaultSolver(*self._for_clarabel(), self._settings(careful))
                self._solvers[careful] = solver
            else:
                solver.update(q=self._for_clarabel()[1].tolist())
            solver.set_termination_callback(callback.send)
            found = solver.solve()
        except BaseException as error:
            # A panic in Rust is no `Exception`, and its class cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self._solvers.clear()
            raise BackendError(f"Clarabel failed: {error}") from error
        if raised:
            raise raised[0]
        parts = [np.fromiter(part, float, len(part)) for part in (found.x, found.s, found.z)]
        parts = [parts[0][: len(self.q)], parts[1][: len(self.b)], parts[2][: len(self.b)]]
        status = str(found.status)
        has_point = "Infeasible" not in status and np.isfinite(np.concatenate(parts)).all()
        return ClarabelRun(PrimalDual(*parts), found.iterations, status, bool(has_point))

    def _for_clarabel(self) -> tuple[Any, ...]:
        if self.border is None:
            return self.P, self.q, self.A, self.b, self.cones.for_clarabel()
        # The border's products are variables of their own.
        one, zeros = sp.eye_array(count := self.border.shape[0]), np.zeros(count)
        return (
            sp.block_diag([self.P, one], format="csc"),
            np.append(self.q, zeros),
            sp.block_array([[self.A, None], [self.border, -one]], format="csc"),
            np.append(self.b, zeros),
            [*self.cones.for_clarabel(), clarabel.ZeroConeT(count)],
        )

    def _require_memory(self) -> None:
        # Rust aborts the process when an allocation fails.
        entries = sum(cone.size**2 for cone in self.cones.curved if cone.kind == "psd")
        require(
            _BYTES_PER_BLOCK_ENTRY * entries,
            "An interior-point method on these semidefinite constraints",
            "Use smaller matrices, or give the set's projection as `Oracle(project=...)`.",
        )

    def _settings(self, careful: bool) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        # Either of these would forbid updates, and the data are scaled already.
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.equilibrate_enable = False
        settings.iterative_refinement_enable = careful
        settings.static_regularization_enable = (
            careful
            or self.border is not None
            or self.cones.equalities > 0
            or bool(self.cones.groups)
        )
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TIGHTEST_TOLERANCE
        settings.max_iter = _MOST_ITERATIONS
        return settings


def _catching(
    stop: Callable[[Any], bool], raised: list[BaseException]
) -> Generator[bool, Any, None]:
    """Answer as `stop` does, until it raises. Then keep the exception, and ask Clarabel to stop.

    Clarabel ignores what its callback raises. A Ctrl-C that came while it worked is raised on entry
    to the callback, before a function could reach its `try`. A generator resumes inside one.
    """
    try:
        info = yield False
        while True:
            info = yield bool(stop(info))
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
    yield True


def diagonal_matrix(values: Array) -> sp.csc_array:
    places = np.arange(len(values) + 1)
    return sp.csc_array((values, places[:-1], places), shape=(len(values), len(values)))
