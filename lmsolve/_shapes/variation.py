"""A budget on the total variation of a sequence, ``sum(abs(diff(z))) <= level``."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.timings import pass_seconds
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.shape import Shape
from lmsolve._types import EPS, Array

_WIDENING, _MOST_CYCLES = 4, 6
_PASSES = 60  # Over z, in a projection whose jumps are nearly those of the last.


@dataclass(frozen=True)
class VariationBall(Shape):
    name = "total-variation ball"
    # For each copy, the signs of the last projection's jumps, from which the next one starts.
    jumps: dict[int, Array] = field(default_factory=dict, compare=False)

    @property
    def seconds(self) -> float:
        return _PASSES * self.count * pass_seconds(self.size)

    def value(self, z: Array) -> Array:
        return np.abs(z[:, 1:] - z[:, :-1]).sum(axis=1)

    def steepness(self, z: Array) -> float:
        return 2.0

    def centre(self, z: Array) -> Array:
        return np.broadcast_to(z.mean(axis=1, keepdims=True), z.shape)

    def nearest(self, z: Array) -> Array:
        nearest = z.copy()
        for k in np.flatnonzero(self.value(z) > self.level):
            signs = self.jumps.setdefault(int(k), np.zeros(self.size + 1))
            nearest[k] = _piecewise_constant(z[k], self.level[k], signs)
        return nearest

    def epigraph(self) -> ConicForm:
        size, form = self.size, DiamondBall(self.size - 1, self.level).epigraph()
        differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
        A = sp.hstack([form.A[:, : size - 1] @ differences, form.A[:, size - 1 :]], format="csc")
        return form._replace(A=A)


def _piecewise_constant(v: Array, budget: float, signs: Array) -> Array:
    """Project by block pivoting. ``signs[j]`` is that of the jump before entry j, and is updated.

    Given the jumps, each piece is at its mean, less the multiplier's pull from its two ends. The
    jumps are right if they have their signs, and no running sum of x - v exceeds the multiplier.
    """
    n, mean = len(v), v.mean()
    v = v - mean
    sums = np.concatenate([[0.0], v.cumsum()])
    rounding, is_end = 2 * EPS * np.abs(v).sum(), np.arange(n + 1) % n == 0
    seen, is_bold, cycles = set[int](), True, 0
    for _ in range(20 * n):
        ends = np.flatnonzero((signs != 0) | is_end)
        own, lengths = signs[ends], ends[1:] - ends[:-1]
        means, turns = np.add.reduceat(v, ends[:-1]) / lengths, own[:-1] - own[1:]
        shrinkage = turns / lengths
        multiplier = (
            max((turns @ means - budget) / (turns @ shrinkage), 0.0) if len(means) > 1 else 0.0
        )
        levels = means - multiplier * shrinkage
        x = np.repeat(levels, lengths)
        wrong = ends[1:-1][(levels[1:] - levels[:-1]) * own[1:-1] < -4 * rounding / n]
        # Rounding is the usual cause of a cycle. Failing that, one change at a time cannot cycle.
        if (mark := hash(signs.tobytes())) in seen and is_bold:
            cycles, rounding, seen = cycles + 1, _WIDENING * rounding, set()
        is_bold = cycles < _MOST_CYCLES
        seen.add(mark)
        if len(wrong) and is_bold:
            signs[wrong] = 0.0
            continue
        running_sum = np.concatenate([[0.0], x.cumsum()[:-1]]) - sums[:-1]
        excess = np.abs(running_sum) - (multiplier + rounding)
        excess[ends[:-1]] = 0.0
        # Each piece breaks where it is strained most.
        worst = np.repeat(np.maximum.reduceat(excess, ends[:-1]), lengths)
        broken = np.flatnonzero((excess > 0) & (excess == worst))
        if not (len(broken) or len(wrong)):
            break
        changed = broken if is_bold else np.append(np.flatnonzero(excess > 0), wrong).min()
        signs[changed] = np.sign(running_sum[changed]) * (signs[changed] == 0)
    return x + mean
