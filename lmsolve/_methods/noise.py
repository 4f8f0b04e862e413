"""How much of a change in the cost is rounding."""

import math

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._methods.run import Run
from lmsolve._residuals.objective import Iterate
from lmsolve._types import EPS, Array, inner

_COARSEST = 1e-5  # Beyond this, roughness is the function's own and not its arithmetic's.
_MARGIN = 100  # The estimate counts one rounding for each term, and `fun` makes many.


class Noise:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._precision = run.objective.function.precision
        self._first_norm = math.sqrt(inner(run.here.f, run.here.f))
        self._measured = 0.0  # The norm of the noise in the residuals.

    def hides(self, change: float, here: Iterate, norms: Array) -> bool:
        """Whether such a change in the cost could be rounding; most calls need only the norms."""
        effects = norms * here.x
        size = math.sqrt(inner(effects, effects) * len(norms))
        pull = math.sqrt(inner(here.pull, here.pull))
        if change > (self._precision * (size + 4 * pull) + self._measured) * pull + EPS * here.cost:
            return False
        return change <= self.in_cost(here)

    def is_all_that_is_left(self, here: Iterate) -> bool:
        """Whether the residuals are as near to zero as rounding allows."""
        return here.cost <= _MARGIN * self.in_cost(here)

    def in_cost(self, here: Iterate) -> float:
        pull = np.abs(here.pull)
        rounding = self._precision * float(pull @ _terms(here)) + EPS * here.cost
        return rounding + self._measured * float(np.linalg.norm(pull))

    def measure(self, sizes: Array) -> float:
        """Measure the noise by third differences on a short segment; return it as a precision."""
        run, here = self._run, self._run.here
        signs = np.random.default_rng(0).uniform(0.5, 1.0, len(sizes)) * (-1) ** np.arange(
            len(sizes)
        )
        ends = (run.region.project(here.x + 1e-4 * way * signs * sizes).x for way in (1, -1))
        span = max((end - here.x for end in ends), key=lambda d: np.linalg.norm(d / sizes))
        values = [run.evaluate(run.region.settle(here.x + k / 9 * span)).f for k in range(1, 10)]
        thirds = np.sort(np.linalg.norm(np.diff(values, 3, axis=0), axis=1))
        magnitude = float(np.linalg.norm(_terms(here)))
        if np.isfinite(thirds[2]):  # A kink on the segment spoils three of the six.
            self._measured = min(thirds[2] / 3, _COARSEST * max(magnitude, self._first_norm))
        return min(max(self._measured / magnitude, self._precision), _COARSEST)


def _terms(here: Iterate) -> Array:
    """Return the size of the terms that make up each residual."""
    return 2 * np.abs(here.f) + row_sizes(here.jacobian, here.x)
