"""The rules of the trust region, which the full, the small and the batched loops share.

With the same rules, they tend to the same local minimum. Each rule has a form for arrays below
the one for numbers, since NumPy is slow on single numbers.
"""

import math

import numpy as np

from lmsolve._tolerances import LINEAR_MISS
from lmsolve._types import HUGE, Array

LEAST_RATIO = 1e-4  # The gain ratio of an accepted step, as in MINPACK.
POOR, GOOD = 0.25, 0.75  # The gain ratios at which the radius shrinks and grows.
LONGEST_STEP = 1.2  # A damped step may be this many times the radius.
MOST_SHRINKING = 0.2
GROWTH = ((LINEAR_MISS, 100), (1e-3, 10), (0.05, 3), (math.inf, 2))  # For each miss, a factor.
EASING = 0.1  # The most by which a heavy damping falls at a step.

CAUTIOUS = 0.5  # The length of a cautious step, as a share of x. It keeps a model off plateaus.
BEYOND_RESIDUALS = 10  # With unit columns, few steps are this many times the residuals.
NEGLIGIBLE_X = 1e-3  # Beside the residuals: a change of x by its own size could not dent them.
STEEP, FIRST_GUESS = 0.1, 0.3  # A bound on the damping, and the share of it that is tried first.
HEAVY_DAMPING = 1e-2  # Beside columns of length 1.
# On a robust loss's extra curvature, after a poor and a good step: one undoes two of the other.
MORE_CAUTION, LESS_CAUTION = 25.0, 0.2


def first_radius_and_damping(size: float, misfit: float, slope: float) -> tuple[float, float]:
    """Take the norms of the scaled x, the residuals and the scaled gradient."""
    if size <= NEGLIGIBLE_X * misfit:
        return BEYOND_RESIDUALS * misfit, 0.0
    radius = CAUTIOUS * size
    most_damping = slope / radius
    return radius, FIRST_GUESS * most_damping if most_damping > STEEP else 0.0


def first_of_each(size: Array, misfit: Array, slope: Array) -> tuple[Array, Array]:
    is_sized = size > NEGLIGIBLE_X * misfit
    radius = np.where(is_sized, CAUTIOUS * size, BEYOND_RESIDUALS * misfit)
    most_damping = slope / radius
    return radius, np.where(is_sized & (most_damping > STEEP), FIRST_GUESS * most_damping, 0.0)


def next_radius_and_damping(
    radius: float, damping: float, length: float, curvature: float, ratio: float
) -> tuple[float, float]:
    """Follow a step of this damping, length and curvature, which had this gain ratio."""
    miss = abs(1 - ratio)
    if not ratio >= POOR:  # Go to the minimum of a parabola along the step, within limits.
        share = 0.5 if ratio >= 0 else max(MOST_SHRINKING, 1 / (2 - ratio))
        radius = share * min(length, radius)
    elif ratio > GOOD:
        radius = max(radius, next(growth for most, growth in GROWTH if miss <= most) * length)
    guess = damping_for(damping, length, curvature, radius) if damping or ratio <= 0 else 0.0
    if damping > HEAVY_DAMPING and miss > LINEAR_MISS:
        # A damped step says little of the directions that it left out, so ease off by stages.
        guess = max(guess, EASING * damping)
    return radius, guess


def next_of_each(
    radius: Array, damping: Array, length: Array, curvature: Array, ratio: Array
) -> tuple[Array, Array]:
    miss = np.abs(1 - ratio)
    shrunk = (1 / (2 - ratio)).clip(MOST_SHRINKING, 0.5) * np.minimum(length, radius)
    growth = np.select([miss <= most for most, _ in GROWTH], [factor for _, factor in GROWTH])
    grown = np.maximum(radius, growth * length)
    radius = np.select([ratio < POOR, ratio > GOOD], [shrunk, grown], radius)
    least = np.where((damping > HEAVY_DAMPING) & (miss > LINEAR_MISS), EASING * damping, 0.0)
    return radius, np.maximum(damping_for_each(damping, length, curvature, radius), least)


def damping_for(damping: float, length: float, curvature: float, radius: float) -> float:
    """Return the damping that would reach the radius, if the curvature were the same all round."""
    if not (0 < length < HUGE and radius > 0):
        return 0.0
    curvature = curvature / length / length
    return min(max((curvature + damping) * length / radius - curvature, 0.0), HUGE)


def damping_for_each(damping: Array, length: Array, curvature: Array, radius: Array) -> Array:
    curvature = curvature / length**2
    return np.fmax((curvature + damping) * length / radius - curvature, 0.0)
