"""The move toward an interior point that repairs a point, or makes room for probes around it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lmsolve._types import Array

_FREE_SHIFT = 2.0  # In steps. A base that is this near to x costs no more than the steps do.
_LEAST_POWER = -128
Found = TypeVar("Found")


def chord_shares(excess: Array, excess_inside: Array) -> Array:
    """Return the share of the way in at which each convex function is sure to have fallen to 0.

    It is 0 for one that is there already, and at least 1 if the inner point has no depth.
    """
    depth = np.maximum(-excess_inside, 0.0)
    return np.divide(excess, excess + depth, out=np.zeros(excess.shape), where=excess > 0)


def first_accepted(accepted: Callable[[float], Found | None]) -> Found | None:
    """Return what is accepted at the least share of the way, within a factor of two.

    It serves where there is no measure of depth, but only a test.
    """
    best, low, high = None, _LEAST_POWER, 0
    while high - low > 1:
        middle = (low + high) // 2
        if (found := accepted(2.0**middle)) is None:
            low = middle
        else:
            best, high = found, middle
    return best


def step_fraction(shift: float) -> float:
    """Return the fraction of their steps for probes whose base must shift by so many whole steps.

    A far base costs accuracy as a short step does, so the two share the loss.
    """
    return float(np.sqrt(_FREE_SHIFT / max(_FREE_SHIFT, shift)))
