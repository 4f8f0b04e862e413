"""How much of a change in the cost is rounding, or noise of the model's own."""

import math

import numpy as np

from lmsolve._linalg.matrices import row_sizes
from lmsolve._minimiser.run import Run
from lmsolve._residuals.objective import Iterate, Point
from lmsolve._residuals.open_bounds import DOMAIN_ERRORS
from lmsolve._types import EPS, Array, inner

_COARSEST = 1e-3  # Of the terms. Beyond this, roughness is a feature of the function.
_MARGIN = 100  # The estimate counts one rounding for each term, and `fun` makes many.
_SEGMENT, _JUMP_RANGE = 1e-4, 1e-3  # How far noise is looked for, in units of each variable's size.
_POINTS = 9
_MOST_NOISY_EFFECT = 300  # Of a variable, over the first residuals, for its size to be its scale.
_GAIN_OF_THIRDS = 3  # A low quantile of third differences is about this times the noise.
_SHORTER, _KEPT = 0.55, 0.8  # A step this much shorter that keeps this much change is at a jump.
_DEVIATIONS = 2  # Of the cosine between the residuals and a random vector.


class Noise:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._precision = run.objective.function.precision
        self._first_norm = math.sqrt(inner(run.start.f, run.start.f))
        self._measured = 0.0  # The norm of the noise in the residuals.
        self._along = 0.0  # Its part along the residuals, which is what changes the cost.
        self._is_sampled = False
        self._jump: tuple[Array, Array] | None = None  # Where it is, and the change in f.
        self._jump_origin: Array | None = None
        self._refused = run.here.x, 0.0, 0.0  # The last trial's origin, length and change in norm.

    def hides(self, change: float, here: Iterate, norms: Array) -> bool:
        """Whether such a change in the cost could be noise; most calls need only the norms."""
        effects = norms * here.x
        size = math.sqrt(inner(effects, effects) * len(norms))
        influence = math.sqrt(inner(here.influence, here.influence))
        most = self._precision * (size + 4 * influence) * influence + EPS * here.cost
        return (self._measured > 0 or change <= most) and change <= self.in_cost(here)

    def is_all_that_is_left(self, here: Iterate) -> bool:
        """Whether the residuals are as near to zero as the noise allows."""
        return here.cost <= _MARGIN * self.in_cost(here)

    def in_cost(self, here: Iterate) -> float:
        influence = np.abs(here.influence)
        rounding = self._precision * float(influence @ _terms(here)) + EPS * here.cost
        return rounding + self.measured_in_cost

    @property
    def measured_in_cost(self) -> float:
        """The part of `in_cost` that is known from samples, and not from rounding alone."""
        if not self._measured:
            return 0.0
        size = float(np.linalg.norm(self._run.here.influence))
        return self._along * size + self._measured * min(self._measured, size)

    @property
    def is_at_jump(self) -> bool:
        """Whether refused steps from this point have shown a change that does not shrink."""
        return self._jump_origin is self._run.here.x

    def note_refusal(self, point: Point, length: float, sizes: Array) -> None:
        """Take in a trial that raised the cost, and the length of its step.

        An adaptive integrator is smooth between jumps, so a short segment may show no noise. But a
        descent that it stops has run into one: the change does not shrink with the step.
        """
        here, (last_x, last_length, last_size) = self._run.here, self._refused
        change = point.f - here.f
        size = math.sqrt(inner(change, change))
        self._refused = here.x, length, size
        if not (last_x is here.x and length < _SHORTER * last_length and size > _KEPT * last_size):
            return
        known, self._jump_origin = self._jump_within(_JUMP_RANGE * sizes), here.x
        if known is None or size > np.linalg.norm(known):
            self._jump = point.x, change

    def measure(self, sizes: Array, norms: Array) -> float:
        """Measure the noise around the present point, and return it as a precision."""
        here = self._run.here
        # Differences of noise make a Jacobian, and so the terms, seem far larger than they are.
        most_effect = _MOST_NOISY_EFFECT * self._first_norm
        sizes = np.fmin(sizes, most_effect / norms)
        magnitude = min(float(np.linalg.norm(_terms(here))), most_effect)
        most = _COARSEST * max(magnitude, self._first_norm)
        if not self._is_sampled:
            self._is_sampled, sample = True, self._sampled(_SEGMENT * sizes)
            self._take_in(sample * min(1.0, most / np.linalg.norm(sample)), math.inf)
        if (jump := self._jump_within(_JUMP_RANGE * sizes)) is not None:
            self._take_in(jump, most)
        return min(max(self._measured / magnitude, self._precision), _COARSEST)

    def _sampled(self, lengths: Array) -> Array:
        """Return a sample of the noise, from third differences on a segment."""
        run, x, n = self._run, self._run.here.x, len(lengths)
        move = lengths * np.random.default_rng(0).uniform(0.5, 1, n) * (-1) ** np.arange(n)
        spans = (run.region.projected(end) - x for end in (x + move, x - move))
        span = max(spans, key=lambda d: np.linalg.norm(d / lengths))
        points = (run.region.repair(x + k / _POINTS * span) for k in range(1, _POINTS + 1))
        try:
            thirds = np.diff([run.probe(point).f for point in points], 3, axis=0)
        except DOMAIN_ERRORS:
            return np.full(len(run.here.f), np.nan)
        # A kink on the segment spoils three of the six.
        return thirds[np.argsort(np.linalg.norm(thirds, axis=1))[2]] / _GAIN_OF_THIRDS

    def _jump_within(self, lengths: Array) -> Array | None:
        if self._jump is None or (np.abs(self._jump[0] - self._run.here.x) > lengths).any():
            return None
        return self._jump[1]

    def _take_in(self, sample: Array, most: float) -> None:
        if (size := float(np.linalg.norm(sample))) < most:
            influence = self._run.here.influence
            by_chance = size * min(_DEVIATIONS / math.sqrt(len(sample)), 1.0)
            self._measured = max(self._measured, size)
            observed = float(abs(sample @ influence) / np.linalg.norm(influence))
            self._along = max(self._along, by_chance, observed)


def _terms(here: Iterate) -> Array:
    """Return the size of the terms that make up each residual."""
    return 2 * np.abs(here.f) + row_sizes(here.jacobian, here.x)
