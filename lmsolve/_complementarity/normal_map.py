"""Full Newton steps on the normal map, ``F(x) + z - x`` with ``x = clip(z, lb, ub)``.

Each step guesses which bounds hold and solves for the rest, with one factorisation. A good guess
often raises the residual at first, which a trust region would not allow.
"""

import math

import numpy as np

from lmsolve._complementarity.complementarity_newton import is_lost, moved, step_solver
from lmsolve._complementarity.complementarity_scaling import balanced_weights
from lmsolve._linalg.algebra import Algebra
from lmsolve._linalg.matrices import plus_diagonal, transpose, weighted_rows
from lmsolve._minimiser.run import Run

_LEAST_STEPS = 50


def guess_active_bounds(run: Run, algebra: Algebra) -> None:
    box, here = run.region.polyhedron, run.here
    of_x, of_f = balanced_weights(here, box)
    # A variable that F presses on its bound starts as far beyond it as zeroes its residual.
    pressed = here.x - of_f / of_x * here.f
    z = np.where(np.clip(pressed, box.lb, box.ub) == here.x, pressed, here.x)
    merits = []
    # The edge of a contact zone moves by about one cell of a grid in each step.
    for _ in range(_LEAST_STEPS + 2 * math.isqrt(len(z))):
        here = run.here
        residual = of_f * here.f + of_x * (z - here.x)
        merits.append(float(np.linalg.norm(residual)))
        if is_lost(merits):
            return
        is_free = (z == here.x) & (box.lb < box.ub)
        free_columns = transpose(weighted_rows(transpose(here.jacobian), 1.0 * is_free))
        jacobian = plus_diagonal(weighted_rows(free_columns, of_f), of_x * ~is_free)
        z = z + step_solver(algebra, jacobian, of_x)(residual)
        if not moved(run, z):
            return
