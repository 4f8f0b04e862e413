"""The numbers of the trust region, which the full, the easy and the batched loops share.

With the same rules, they tend to the same local minimum.
"""

import math

LEAST_RATIO = 1e-4  # The gain ratio of an accepted step, as in MINPACK.
POOR, GOOD = 0.25, 0.75  # The gain ratios at which the radius shrinks and grows.
MOST_SHRINKING = 0.2
EXACT = 1e-6  # The miss of a gain ratio, where the residuals are linear.
GROWTH = ((EXACT, 100), (1e-3, 10), (0.05, 3), (math.inf, 2))  # For each miss, a factor.
EASING = 0.1  # The most by which a heavy damping falls at a step.

CAUTIOUS = 0.5  # The length of a cautious step, as a share of x. It keeps a model off plateaus.
BEYOND_RESIDUALS = 10  # With unit columns, few steps are this many times the residuals.
NEGLIGIBLE_X = 1e-3  # Beside the residuals: a change of x by its own size could not dent them.
STEEP, FIRST_GUESS = 0.1, 0.3  # A bound on the damping, and the share of it that is tried first.
