"""The solution does not depend on the units of variables, residuals or rows."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import lmsolve as lm
from tests.problems import READINGS, START, decay, decay_jac

VARIABLES = st.tuples(*[st.integers(-12, 9)] * 3)
RESIDUALS = st.sampled_from([-12, -5, 0, 12])
STARTS = st.sampled_from([START, (0, 0, 0), (1e-13, 1e-13, 1e-13), (0, 3, 0)])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


@cache
def best_fit(loss):
    return least_squares(decay, START, decay_jac, loss=loss, f_scale=0.05, **TIGHT).x


@cache
def best_fit_on_the_rows():
    """With a + b + c = 3 and a - b = 1, one unknown is left."""

    def expand(b):
        return np.array([1, 0, 2]) + b * np.array([1, 1, -2])

    return expand(least_squares(lambda b: decay(expand(b)), 0.7, "cs", **TIGHT).x)


@given(VARIABLES, RESIDUALS, STARTS, st.sampled_from(["linear", "soft_l1"]), st.booleans())
def test_variables_and_residuals(variables, residuals, start, loss, has_jac):
    unit, size = 10.0 ** np.array(variables), 10.0**residuals
    result = lm.solve_constrained(
        lambda x: size * decay(x / unit),
        start * unit,
        (lambda x: size * decay_jac(x / unit) / unit) if has_jac else "2-point",
        (0, np.inf),
        loss=loss,
        f_scale=0.05 * size,
    )
    assert result.success
    assert result.x / unit == pytest.approx(best_fit(loss), rel=1e-4)


@given(VARIABLES, RESIDUALS, st.tuples(*[st.integers(-9, 9)] * 2), st.booleans())
def test_rows(variables, residuals, rows, has_jac):
    unit, size, weight = 10.0 ** np.array(variables), 10.0**residuals, 10.0 ** np.array(rows)
    A = weight[:, None] * np.array([[1, 1, 1], [1, -1, 0]]) / unit
    result = lm.solve_constrained(
        lambda x: size * decay(x / unit),
        np.array([1, 1, 1]) * unit,
        (lambda x: size * decay_jac(x / unit) / unit) if has_jac else "2-point",
        constraints=lm.Linear(A, weight * [3, -np.inf], weight * [3, 1]),
    )
    assert result.success
    assert result.x / unit == pytest.approx(best_fit_on_the_rows(), rel=1e-4)


@given(st.integers(-12, 9), RESIDUALS, st.sampled_from(["ball", "simplex", "cone"]))
def test_sets_that_tie_variables_of_one_unit(power, residuals, kind):
    unit, size = 10.0**power, 10.0**residuals
    target = np.array([0.0, 3.0, 4.0])
    constraints, nearest = {
        "ball": (lm.Ball(unit), target / 5),
        "simplex": (lm.Simplex(2 * unit), [0, 0.5, 1.5]),
        "cone": (lm.SecondOrderCone(), [2.5, 1.5, 2]),
    }[kind]
    result = lm.solve_constrained(
        lambda x: size * (x / unit - target), np.zeros(3), constraints=constraints
    )
    assert result.success
    assert result.x / unit == pytest.approx(nearest, abs=1e-4)


@given(VARIABLES, RESIDUALS, STARTS, st.sampled_from([np.float32, float]))
@example((-7, 9, 5), 0, (0, 0, 0), float)
@example((-12, -10, 1), -12, (0, 0, 0), float)
@example((8, 9, 9), -12, (1e-13, 1e-13, 1e-13), float)
def test_a_model_in_single_precision(variables, residuals, start, returned):
    unit, size = 10.0 ** np.array(variables), 10.0**residuals

    def fun(x):
        model = decay((x / unit).astype(np.float32).astype(float), 0).astype(np.float32)
        return (size * (model - READINGS)).astype(returned)

    result = lm.solve_constrained(fun, start * unit, bounds=(0, np.inf))
    assert result.success
    assert result.x / unit == pytest.approx(best_fit("linear"), rel=1e-3)
