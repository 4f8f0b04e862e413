"""Turn each iterate into a scaled linear model."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lmsolve._linalg.algebra import Algebra
from lmsolve._linalg.damped_system import System
from lmsolve._linalg.matrices import are_equal, column_norms, weighted_rows
from lmsolve._minimiser.reweighting import Reweighting
from lmsolve._minimiser.run import Run
from lmsolve._residuals.objective import Iterate
from lmsolve._subproblems.subproblem import Step, Subproblem
from lmsolve._tolerances import FEW_VARIABLES, LINEAR_MISS, MOST_EXCESS
from lmsolve._types import EPS, Array, Matrix, irregular

_TIED_ZERO = 1e-6
_IF_LINEAR = 1e-10  # With no later model to wait for, a step is solved to the end.
_LOOSEST, _TIGHTEST = 1e-2, 1e-6  # The share of its decrease that an inexact step may lose.
_NEGLIGIBLE = 0.1  # Or this share of what `ftol` allows.
_DEAD = 1e-8  # A variable whose whole size moves less than this share of the residuals is lost.
_LEAST_SIZE = 1e-3  # Of the greatest size that a variable has had.
_STALE = 1e-3  # A column this much shorter than its scale hardly moves in a damped step.
_LEAST_EFFECT = 1e-2  # Of the residuals, ascribed to a move that doubles a constraint's terms.
_ZERO = 1e-30  # Users write such a start for zero, so it is no size to go by.


class ModelBuilder:
    """Each variable is scaled by the greatest norm that its column has had, as in MINPACK."""

    def __init__(self, algebra: Algebra, run: Run, x_scale: Array | None) -> None:
        self._algebra, self._loss, self._x_scale = algebra, run.objective.loss, x_scale
        self._run, self._first_misfit = run, math.sqrt(2 * run.start.cost)
        self._system: System | None = None
        self._is_current = False  # Whether the system has the scale that is wanted now.
        self._greatest = np.zeros(len(run.here.x))
        self._accuracy, self._product = _LOOSEST, np.empty(0)
        self.reweighting = None if self._loss is None else Reweighting(self._loss)
        self.row_weights: Array | float = 1.0
        self.norms = self._greatest
        self.peak_sizes = np.abs(run.start.x)  # The greatest size that each variable has had.
        self.reference_cost = 0.0  # The cost that a root would save; tolerances are relative to it.
        self.has_few_variables = len(run.here.x) <= FEW_VARIABLES
        self.seems_linear = run.here is run.start  # Until a step says otherwise.

    @property
    def has_model(self) -> bool:
        return self._system is not None

    @property
    def system(self) -> System:
        """The system of the last model."""
        assert self._system is not None
        return self._system

    def model(self, here: Iterate, ftol: float) -> Subproblem:
        jacobian, residual, self.reference_cost = (
            self._algebra.stored(here.jacobian),
            here.f,
            here.cost,
        )
        if self.reweighting is not None:
            weights = self.row_weights = self.reweighting.weights(here)
            jacobian, residual = weighted_rows(jacobian, weights), here.influence / weights
            # A bounded loss levels off, so that the cost says little of how far a root is.
            self.reference_cost = 0.5 * float(np.abs(here.influence) @ np.abs(here.f))
        self.peak_sizes = np.maximum(self.peak_sizes, np.abs(here.x))
        system = self._system
        if not (self._is_unchanged(jacobian) and self._is_current and system):
            self.norms, self._is_current = column_norms(jacobian), True
            system = self._system = self._algebra.system(jacobian, self._scale(), system)
            system.known_factoring = system.known_factoring or self._algebra.factoring
        negligible = _NEGLIGIBLE * max(ftol, EPS) * self.reference_cost
        gradient = here.gradient / system.scale
        return Subproblem(
            *(here.x, system, residual, gradient, self._accuracy, negligible),
            tolerance=max(MOST_EXCESS, ftol),
            cost=self.reference_cost,
            first_misfit=self._first_misfit,
            is_linear=self._accuracy == _IF_LINEAR,
            is_nonlinear=not self.seems_linear,
        )

    def _is_unchanged(self, jacobian: Matrix) -> bool:
        if not isinstance(jacobian, LinearOperator):
            return self._system is not None and are_equal(jacobian, self._system.jacobian)
        # The user may update one operator in place, so it is known by a product.
        last, self._product = self._product, jacobian @ irregular(jacobian.shape[1])
        return np.array_equal(last, self._product)

    def learn(self, step: Step, ratio: float) -> None:
        """Take in how a step did. The less there is to gain, the closer the next one is solved."""
        is_exact = abs(ratio - 1) < LINEAR_MISS
        self.seems_linear &= is_exact
        if ratio > 0:
            share = min(max(step.decrease / self.reference_cost, _TIGHTEST), _LOOSEST)
            self._accuracy = _IF_LINEAR if self.seems_linear else share
        if self.reweighting is not None:
            self.reweighting.learn(ratio)

    def restrain(self, moves: Array, length: float) -> bool:
        """Scale so that a step of this length makes no longer moves; return whether that is new."""
        firmer = np.where(length / moves > 2 * self.system.scale, length / moves, 0.0)
        if self._x_scale is not None or not firmer.any():
            return False
        self._greatest, self._is_current = np.maximum(self._greatest, firmer), False
        self.seems_linear = False
        return True

    @property
    def sizes(self) -> Array:
        """A positive size for each variable, which does not vanish with it."""
        sizes = np.maximum(np.abs(self._run.here.x), _LEAST_SIZE * self.peak_sizes)
        return sizes + (sizes == 0)

    def dead_columns(self) -> Array:
        """Return which variables are free to move, yet have no effect on the residuals."""
        # Rows that hold a variable at zero leave it with the others' rounding.
        zero = (
            _TIED_ZERO * max(self.peak_sizes.max(), 1.0)
            if self._run.region.polyhedron.has_rows
            else 0.0
        )
        effects = self.norms * (self.peak_sizes + (self.peak_sizes <= zero))
        if not np.count_nonzero(is_dead := effects <= _DEAD * math.sqrt(2 * self.reference_cost)):
            return is_dead
        return is_dead & self._run.region.movable(self._run.here.x)

    def is_singular(self) -> bool:
        """Whether a small Jacobian has nearly dependent columns. A large one is not examined."""
        is_dense = isinstance(self.system.jacobian, np.ndarray)
        return self.has_few_variables and is_dense and not self.system.is_easy(0.0)

    def is_stale(self) -> bool:
        """Whether the scale hides a variable whose column has become far shorter."""
        scale = self.system.scale
        if not np.count_nonzero(self.norms < _STALE * scale):
            return False
        return bool(((self._fresh_scale() < _STALE * scale) & (self.norms > 0)).any())

    def refresh(self) -> None:
        """Let the scale follow the present columns, whatever its past or the user's `x_scale`."""
        self._greatest, self._x_scale, self._is_current = self._fresh_scale(), None, False

    def start_over(self, x: Array, x_scale: Array | None = None) -> None:
        self._greatest, self._x_scale, self._is_current = np.zeros(len(x)), x_scale, False
        self.peak_sizes = np.abs(x)
        self.reweighting = None if self._loss is None else Reweighting(self._loss)

    def _fresh_scale(self) -> Array:
        # A column that vanishes at the minimum, like that of x**2 + 1, is no measure of x.
        by_size = np.minimum(math.sqrt(2 * self.reference_cost) / self.sizes, self._greatest)
        return np.maximum(self.norms, by_size)

    def _scale(self) -> Array:
        scale = self._greatest = np.maximum(self._greatest, self.norms)
        if self._x_scale is not None:
            return ((scale * self._x_scale).max() or 1.0) / self._x_scale
        if not (region := self._run.region).is_convex:
            # Damping must also hold back a variable that matters to the constraints alone.
            least = (
                _LEAST_EFFECT
                * math.sqrt(2 * self.reference_cost)
                * region.leverage(self._run.here.x)
            )
            scale = np.maximum(scale, least * (scale > 0))
        if np.count_nonzero(scale) == len(scale):
            return scale
        # The variables with no effect as yet may all move by about their own size.
        sizes = np.where(self.peak_sizes > _ZERO, self.peak_sizes, 1.0) * math.sqrt(
            np.sum(scale == 0)
        )
        return np.where(scale > 0, scale, (math.sqrt(2 * self.reference_cost) or 1.0) / sizes)
