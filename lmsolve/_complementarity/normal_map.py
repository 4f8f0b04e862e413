"""Full Newton steps on the normal map, ``F(x) + z - x`` with ``x = clip(z, lb, ub)``.

Each step guesses which bounds hold and solves for the rest, with one factorisation. A good guess
often raises the residual at first, which a trust region would not allow.
"""

import math

import numpy as np

from lmsolve._complementarity.scaling import balanced_weights, plus_diagonal, transpose
from lmsolve._linalg.choice import choose_algebra
from lmsolve._linalg.matrices import column_norms, weighted_rows
from lmsolve._linalg.system import Unfinished
from lmsolve._methods.run import Run
from lmsolve._types import Array

_MOST_SETBACKS = 4
_ACCURACY = 1e-2


def newton_steps(run: Run) -> None:
    """Step from `run.here` until the steps cycle, or have too often failed to gain."""
    box, here = run.region.polyhedron, run.here
    algebra, weights = choose_algebra(here.jacobian), balanced_weights(here.jacobian)
    run.step_route = f"{algebra.system.route}, Newton on the normal map"
    # A variable that F presses on its bound starts as far beyond it as zeroes its residual.
    pressed = here.x - weights.of_f / weights.of_x * here.f
    z = np.where(np.clip(pressed, box.lb, box.ub) == here.x, pressed, here.x)
    norms: list[float] = []
    setbacks = 0
    # The edge of a contact zone moves by about one cell of a grid in each step.
    for _ in range(50 + 2 * math.isqrt(len(z))):
        here = run.here
        residual = weights.of_f * here.f + weights.of_x * (z - here.x)
        norm = float(np.linalg.norm(residual))
        setbacks += bool(norms) and norm > 0.999 * norms[-1]
        if setbacks > _MOST_SETBACKS or any(math.isclose(norm, seen) for seen in norms):
            return
        norms.append(norm)
        is_free = (z == here.x) & (box.lb < box.ub)
        free_columns = transpose(weighted_rows(transpose(here.jacobian), 1.0 * is_free))
        jacobian = algebra.stored(
            plus_diagonal(weighted_rows(free_columns, weights.of_f), weights.of_x * ~is_free)
        )
        lengths = column_norms(jacobian)
        system = algebra.system(jacobian, np.where(lengths > 0, lengths, weights.of_x))
        try:
            p = system.solve(0.0, residual, system.gradient(residual), _ACCURACY)
        except Unfinished as stopped:
            p = stopped.p
        z = z + p / system.scale
        if not (np.isfinite(z).all() and _moved(run, np.clip(z, box.lb, box.ub))):
            return


def _moved(run: Run, x: Array) -> bool:
    point = run.evaluate(x)
    return point.cost < math.inf and run.advance(point)
