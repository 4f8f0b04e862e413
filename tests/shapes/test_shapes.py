"""Projections on single shapes, against their conditions of optimality."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lmsolve._shapes.largest_sum import LargestSum
from lmsolve._shapes.variation import VariationBall

TOLERANCE = 1e-9
# Quarters make many ties, which is where pivoting and pooling can go wrong.
entries = st.integers(-12, 12).map(lambda k: k / 4) | st.floats(-3, 3, width=32)
sequences = st.integers(2, 30).flatmap(lambda n: arrays(float, (3, n), elements=entries))


@given(sequences, st.floats(0.01, 20))
def test_the_variation_ball_is_projected_on_from_any_warm_start(points, level):
    ball = VariationBall(points.shape[1], np.array([level]))
    for v in points:
        x = ball.nearest(v[None, :])[0]
        # Over the ball, the most of (v - x) @ y is the level times the largest running sum.
        assert np.abs(np.diff(x)).sum() <= level + TOLERANCE
        assert abs((v - x).sum()) <= TOLERANCE
        assert level * np.abs((v - x).cumsum()).max() <= (v - x) @ x + TOLERANCE


@given(sequences, st.floats(0.02, 1), arrays(float, 3, elements=entries))
def test_the_sum_of_the_largest_is_projected_on(points, share, levels):
    k = share * points.shape[1]
    shape = LargestSum(points.shape[1], levels, k)
    for v, x, level in zip(points, shape.project(points), levels, strict=True):
        # The normals are the multiples of weights in [0, 1] that add up to k.
        multiplier = (v - x).sum() / k
        assert min(k * t + np.maximum(x - t, 0).sum() for t in x) <= level + TOLERANCE
        assert -TOLERANCE <= (v - x).min() <= (v - x).max() <= multiplier + TOLERANCE
        assert multiplier * level <= (v - x) @ x + TOLERANCE * (1 + (v - x) @ (v - x))
