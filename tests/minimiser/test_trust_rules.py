"""The loops tend to one minimum only while the rules for arrays are those for numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lmsolve._minimiser import trust_rules as rules

SIZES = st.floats(1e-6, 1e6)


def for_arrays(rule, *numbers):
    with np.errstate(all="ignore"):
        return np.ravel(rule(*np.array(numbers)[:, None]))


@given(SIZES, SIZES, SIZES)
def test_first_radius_and_damping(size, misfit, slope):
    expected = rules.first_radius_and_damping(size, misfit, slope)
    assert for_arrays(rules.first_of_each, size, misfit, slope) == pytest.approx(expected)


@given(SIZES, SIZES, SIZES, SIZES, st.floats(-10, 3))
def test_next_radius_and_damping(radius, damping, length, curvature, ratio):
    step = radius, damping, length, curvature, ratio
    rounding = 1e-12 * curvature / length**2
    found, expected = for_arrays(rules.next_of_each, *step), rules.next_radius_and_damping(*step)
    assert found[0] == pytest.approx(expected[0])
    assert found[1] == pytest.approx(expected[1], rel=1e-6, abs=rounding)
