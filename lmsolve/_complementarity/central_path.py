"""Mehrotra's predictor and corrector, along the path on which each ``gap * force`` is equal.

A gap is the distance to a finite bound, and the forces of a variable's bounds balance its F. The
path suits monotone problems, such as linear programs, where guessed bounds give singular systems.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._complementarity.complementarity_newton import is_lost, moved, step_solver
from lmsolve._complementarity.complementarity_scaling import balanced_weights
from lmsolve._linalg.algebra import Algebra
from lmsolve._linalg.matrices import plus_diagonal, weighted_rows
from lmsolve._minimiser.run import Run
from lmsolve._types import Array

_MOST_STEPS = 100
_TO_BOUNDARY = 0.995  # The share of the way to the boundary that a step may go.
_UNLIMITED = 1e3  # The room of a step along which nothing shrinks.
_PROXIMAL = 1e-10  # Keeps the systems of a monotone problem regular, so that an LU serves.


class _PathStep(NamedTuple):
    x: Array
    gaps: Array
    forces: Array


class _NewtonSystem(NamedTuple):
    """Newton's equations at one point, with the forces eliminated and the `rows` weighted."""

    solve: Callable[[Array], Array]
    rows: Array
    f: Array
    of_x: Array
    sides: sp.csr_array
    gaps: Array
    forces: Array

    def corrected(self) -> _PathStep:
        """Aim the products at zero, and then at what that shows to be within reach."""
        bold = self._towards(np.zeros(len(self.gaps)))
        length = min(self.room(bold), 1.0)
        now = self.gaps @ self.forces
        then = (self.gaps + length * bold.gaps) @ (self.forces + length * bold.forces)
        mean = min(then / now, 1.0) ** 3 * now / len(self.gaps)
        return self._towards(mean - bold.gaps * bold.forces)

    def room(self, step: _PathStep) -> float:
        """Return the length at which the first gap or force reaches zero."""
        return 1 / np.max(
            [-step.gaps / self.gaps, -step.forces / self.forces], initial=1 / _UNLIMITED
        )

    def _towards(self, products: Array) -> _PathStep:
        x = self.solve(self.rows * (self.f - self.sides.T @ (products / self.gaps)))
        gaps = self.sides @ (self.of_x * x)
        return _PathStep(x, gaps, (products - self.forces * gaps) / self.gaps - self.forces)


def follow_central_path(run: Run, algebra: Algebra) -> None:
    box, here = run.region.polyhedron, run.here
    of_x, of_f = balanced_weights(here, box)
    is_movable = box.lb < box.ub
    of_f = of_f * is_movable
    limits = np.concatenate([box.lb, -box.ub])
    is_side = np.isfinite(limits) & np.tile(is_movable, 2)
    identity = sp.eye_array(len(of_x), format="csr")
    sides = sp.vstack([identity, -identity], format="csr")[is_side]
    depth = np.abs(of_f * here.f).max()
    inset = np.minimum(depth / of_x, 0.5 * (box.ub - box.lb))
    if not (is_side.any() and moved(run, np.clip(here.x, box.lb + inset, box.ub - inset))):
        return
    # The gaps are carried along, because x itself cannot resolve the smallest of them.
    gaps = (abs(sides) @ of_x) * (sides @ run.here.x - limits[is_side])
    forces, merits = depth**2 / gaps, []
    for _ in range(_MOST_STEPS):
        imbalance = of_f * run.here.f - sides.T @ forces
        merits.append(float(np.linalg.norm(imbalance) + np.sqrt(gaps @ forces)))
        if is_lost(merits):
            return
        stiffness = abs(sides.T) @ (forces / gaps) + ~is_movable + _PROXIMAL
        rows = 1 / (1 + stiffness)
        jacobian = weighted_rows(run.here.jacobian, rows * of_f)
        solve = step_solver(algebra, plus_diagonal(jacobian, rows * stiffness * of_x), of_x)
        system = _NewtonSystem(solve, rows, of_f * run.here.f, of_x, sides, gaps, forces)
        step = system.corrected()
        length = min(_TO_BOUNDARY * system.room(step), 1.0)
        if not moved(run, run.here.x + length * step.x):
            return
        gaps, forces = gaps + length * step.gaps, forces + length * step.forces
