"""How much of a change in the cost is rounding, or noise of the model's own."""

import math
from itertools import pairwise

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._methods.run import Run
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS
from lmsolve._types import EPS, Array, inner

_COARSEST = 1e-3  # Of the terms. Beyond this, roughness is a feature of the function.
_MARGIN = 100  # The estimate counts one rounding for each term, and `fun` makes many.
_NEAR, _FAR = 1e-4, (1e-3, 1e-2, 1e-1)  # Segments, in units of each variable's size.
_POINTS = 9
_LEVEL = 6  # Roughness that grows by less on a tenfold segment has levelled off.
_MOST_EFFECT = 300  # Of a variable, over the first residuals, for its size to be its scale.
_GAIN_OF_THIRDS = 3  # A low quantile of third differences is about this times the noise.
_JUMP = 30  # Times the predicted change. A kink gives a change of the same order as that.
_DEVIATIONS = 2  # Of the cosine between the residuals and a random vector.


class Noise:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._precision = run.objective.function.precision
        self._first_norm = math.sqrt(inner(run.here.f, run.here.f))
        self._measured = 0.0  # The norm of the noise in the residuals.
        self._along = 0.0  # Its part along the residuals, which is what changes the cost.
        self._has_looked_near = self._has_looked_far = False
        self.refused: Point | None = None  # The last trial that raised the cost.

    def hides(self, change: float, here: Iterate, norms: Array) -> bool:
        """Whether such a change in the cost could be noise; most calls need only the norms."""
        effects = norms * here.x
        size = math.sqrt(inner(effects, effects) * len(norms))
        pull = math.sqrt(inner(here.pull, here.pull))
        most = self._precision * (size + 4 * pull) * pull + EPS * here.cost
        return (self._measured > 0 or change <= most) and change <= self.in_cost(here)

    def is_all_that_is_left(self, here: Iterate) -> bool:
        """Whether the residuals are as near to zero as the noise allows."""
        return here.cost <= _MARGIN * self.in_cost(here)

    def in_cost(self, here: Iterate) -> float:
        pull = np.abs(here.pull)
        rounding = self._precision * float(pull @ _terms(here)) + EPS * here.cost
        size = float(np.linalg.norm(pull))
        return rounding + self._along * size + self._measured * min(self._measured, size)

    def measure(self, sizes: Array, norms: Array, unexplained: float) -> float:
        """Measure the noise around the present point, and return it as a precision.

        `unexplained` is a change in the cost that was promised and could not be had.
        """
        here = self._run.here
        sizes = np.fmin(sizes, _MOST_EFFECT * self._first_norm / norms)
        magnitude = float(np.linalg.norm(_terms(here)))
        most = _COARSEST * max(magnitude, self._first_norm)
        if not self._has_looked_near:
            self._has_looked_near, sample = True, self._sampled(_NEAR * sizes)
            self._take_in(sample * min(1.0, most / np.linalg.norm(sample)), math.inf)
        self._take_in(self._jump(sizes), most)
        if unexplained > self.in_cost(here) and not self._has_looked_far:
            self._has_looked_far = True
            self._take_in(self._sampled_far(sizes), most)
        return min(max(self._measured / magnitude, self._precision), _COARSEST)

    def _sampled_far(self, sizes: Array) -> Array | None:
        """Return the roughness at which ever longer segments level off, if they do.

        An adaptive integrator is smooth at short range. Curvature and kinks never level off.
        """
        for nearer, farther in pairwise(self._sampled(share * sizes) for share in _FAR):
            if 1 / _LEVEL < np.linalg.norm(farther) / np.linalg.norm(nearer) < _LEVEL:
                return nearer
        return None

    def _sampled(self, lengths: Array) -> Array:
        """Return a sample of the noise, from third differences on a segment."""
        run, x, n = self._run, self._run.here.x, len(lengths)
        move = lengths * np.random.default_rng(0).uniform(0.5, 1, n) * (-1) ** np.arange(n)
        spans = (run.region.project(end).x - x for end in (x + move, x - move))
        span = max(spans, key=lambda d: np.linalg.norm(d / lengths))
        points = (run.region.settle(x + k / _POINTS * span) for k in range(1, _POINTS + 1))
        try:
            thirds = np.diff([run.probe(point).f for point in points], 3, axis=0)
        except DOMAIN_ERRORS:
            return np.full(len(run.here.f), np.nan)
        # A kink on the segment spoils three of the six.
        return thirds[np.argsort(np.linalg.norm(thirds, axis=1))[2]] / _GAIN_OF_THIRDS

    def _jump(self, sizes: Array) -> Array | None:
        """Return the jump that stopped the descent, if one did."""
        here, refused = self._run.here, self.refused
        if refused is None or (np.abs(refused.x - here.x) > _NEAR * sizes).any():
            return None
        change, predicted = refused.f - here.f, here.jacobian @ (refused.x - here.x)
        return change if np.linalg.norm(change) > _JUMP * np.linalg.norm(predicted) else None

    def _take_in(self, sample: Array | None, most: float) -> None:
        if sample is not None and (size := float(np.linalg.norm(sample))) < most:
            pull = self._run.here.pull
            by_chance = size * min(_DEVIATIONS / math.sqrt(len(sample)), 1.0)
            self._measured = max(self._measured, size)
            observed = float(abs(sample @ pull) / np.linalg.norm(pull))
            self._along = max(self._along, by_chance, observed)


def _terms(here: Iterate) -> Array:
    """Return the size of the terms that make up each residual."""
    return 2 * np.abs(here.f) + row_sizes(here.jacobian, here.x)
