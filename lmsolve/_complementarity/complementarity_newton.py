"""What the two Newton methods share: the linear solve, the move, and when to give up."""

import math
from collections.abc import Callable

import numpy as np

from lmsolve._linalg.algebra import Algebra, choose_algebra
from lmsolve._linalg.damped_system import Unfinished
from lmsolve._linalg.iterative_system import IterativeSystem
from lmsolve._linalg.matrices import column_norms
from lmsolve._minimiser.run import Run
from lmsolve._types import Array, Matrix

_MOST_SETBACKS, _SETBACK = 4, 0.999  # A setback leaves the merit above this share of the last.
_ACCURACY = 1e-2  # Of an iterative solve; the next Newton step makes up for it.


def step_solver(algebra: Algebra, jacobian: Matrix, weights: Array) -> Callable[[Array], Array]:
    """Return a function from residuals to Newton's step, or the least one if there are many."""
    if algebra.system is IterativeSystem:  # These systems may be far worse conditioned than F's.
        algebra = choose_algebra(jacobian)
    jacobian = algebra.stored(jacobian)
    lengths = column_norms(jacobian)
    system = algebra.system(jacobian, np.where(lengths > 0, lengths, weights))

    def solve(residual: Array) -> Array:
        if not (np.isfinite(lengths).all() and np.isfinite(residual).all()):
            return np.full(len(residual), np.nan)
        try:
            return system.solve(0.0, residual, system.gradient(residual), _ACCURACY) / system.scale
        except Unfinished as stopped:
            return stopped.p / system.scale

    return solve


def moved(run: Run, x: Array) -> bool:
    """Make x, clipped to the box, the next iterate, unless F is undefined there."""
    if not np.isfinite(x).all():
        return False
    box = run.region.polyhedron
    point = run.evaluate(np.clip(x, box.lb, box.ub))
    return point.cost < math.inf and run.advance(point)


def is_lost(merits: list[float]) -> bool:
    """Whether the steps cycle, or have too often failed to lower the merit."""
    *earlier, last = merits
    setbacks = np.count_nonzero(np.array(merits[1:]) > _SETBACK * np.array(earlier))
    return bool(setbacks > _MOST_SETBACKS) or any(math.isclose(last, seen) for seen in earlier)
