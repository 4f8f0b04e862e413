"""Choose difference steps by experiment: where the quotients of two successive steps agree best.

A step that is too long bends the quotient, and one that is too short drowns it in noise. Either
shows as a disagreement with the next step, whatever the size of the variable.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmsolve._linalg.matrices import column_norms, without_columns
from lmsolve._types import EPS, Array, Matrix

RUNG = 4.3  # From one step to the next. A power of two would repeat the same rounding errors.
NO_SLOPE = 0.1  # Quotients that never agree better than this come from a jump, or from noise.
_TRENDLESS = 1e-2  # Above this, an error that rises does not show that the best step is past.
_BY_CHANCE = 10  # Rounding can raise an error by this on the way up; curvature raises it by more.
_LEAST_ULPS = 2  # A step must change its variable.


class BestSteps(NamedTuple):
    jacobian: Matrix
    steps: Array
    errors: Array  # Relative to each column; inf where no two quotients could be compared.


def best_steps(
    quotients: Callable[[Array, Array], Matrix],
    x: Array,
    start: BestSteps,
    columns: Array,
    longest: Array,
    enough: float,
) -> BestSteps:
    """Walk down from the start and then up, for as long as the error falls and is not `enough`.

    `quotients` takes steps and a mask of the columns that are wanted.
    """
    best, shortest = start, _LEAST_ULPS * np.spacing(np.abs(x))
    for factor, tolerated in (1 / RUNG, 1.0), (RUNG, _BY_CHANCE):
        is_open = columns & (best.errors > enough)
        last_steps, last = start.steps, start.jacobian
        while True:
            # Under equalities, columns are comparable only if all the steps change alike.
            steps = factor * last_steps
            is_within = steps >= shortest if factor < 1 else steps <= longest
            if not (is_open := is_open & is_within).any():
                break
            steps = np.where(is_within, steps, last_steps)
            found = quotients(steps, is_open)
            coarse_steps, coarse = (last_steps, last) if factor < 1 else (steps, found)
            norms = column_norms(coarse)
            errors = column_norms(found - last) / norms
            is_better = is_open & (errors < best.errors)
            best = _merged(best, BestSteps(coarse, coarse_steps, errors), is_better)
            is_hopeful = (errors <= tolerated * best.errors) | (best.errors > _TRENDLESS)
            is_open &= is_hopeful & (best.errors > enough)
            if factor < 1:  # Nothing is below a step that changed nothing, or below rounding.
                is_open &= (norms != 0) & (steps > start.steps * EPS)
            last_steps, last = steps, found
    return best


def _merged(old: BestSteps, new: BestSteps, is_new: Array) -> BestSteps:
    return BestSteps(
        without_columns(old.jacobian, is_new) + without_columns(new.jacobian, ~is_new),
        np.where(is_new, new.steps, old.steps),
        np.where(is_new, new.errors, old.errors),
    )
