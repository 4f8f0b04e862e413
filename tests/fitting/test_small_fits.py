"""The bare loop for easy fits agrees with the full solver, and leaves to it what is not easy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lmsolve import NonNegative, curve_fit, fit

T = np.linspace(-30, 30, 61)
START = [800.0, 1.0, 5.0, 30.0]
FULL = {"x_scale": "jac"}  # The default, but only the full solver takes it.


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def peak_slopes(t, height, centre, width, floor):
    u = (t - centre) / width
    bell = np.exp(-0.5 * u**2)
    return np.column_stack([bell, *(height * bell / width * u**k for k in (1, 2)), np.ones(len(t))])


def counts(seed):
    rng = np.random.default_rng(seed)
    return rng.poisson(peak(T, *rng.uniform([500, -3, 3, 20], [1500, 3, 6, 60]))).astype(float)


def recording(calls, model=peak):
    return lambda t, *p: calls.append(p) or model(t, *p)


def is_easy(found):
    return "small fit" in found.result.route


@given(
    st.integers(0, 999),
    st.sampled_from([None, peak_slopes]),
    st.sampled_from([(-np.inf, np.inf), ([0, 0, 4.5, 30], [1000, 1, 9, 40])]),
)
def test_an_easy_fit_is_the_full_solvers_and_stays_in_the_box(seed, jac, bounds):
    calls, y = [], counts(seed)
    arguments = {"jac": jac, "bounds": bounds, "sigma": np.sqrt(y)}
    easy, full = (
        fit(recording(calls), T, y, START, **arguments),
        fit(peak, T, y, START, **arguments, **FULL),
    )
    assert is_easy(easy)
    assert not is_easy(full)
    assert np.all((bounds[0] <= np.array(calls)) & (np.array(calls) <= bounds[1]))
    assert (easy.flags, easy.dof) == (full.flags, full.dof)
    assert_allclose(easy.params, full.params, rtol=1e-5, atol=1e-5)
    assert_allclose(easy.stderr, full.stderr, rtol=1e-4)
    assert_allclose(easy.predict(band="confidence"), full.predict(band="confidence"), rtol=1e-4)
    assert easy.result.keys() == full.result.keys()
    assert easy.result.history[-1].keys() == full.result.history[-1].keys()
    assert easy.result.active_mask.tolist() == full.result.active_mask.tolist()


@pytest.mark.parametrize("arguments", [{}, {"bounds": (-9, np.inf)}, {"maxfev": 5000}])
def test_it_calls_the_model_about_as_often_as_scipy(arguments):
    ours, theirs = [], []
    for y in map(counts, range(10)):
        found = curve_fit(recording(ours), T, y, START, **arguments)
        right = scipy.optimize.curve_fit(recording(theirs), T, y, START, **arguments)
        assert_allclose(np.diag(found[1]), np.diag(right[1]), rtol=1e-3)
    assert len(ours) <= 1.3 * len(theirs)


def test_bounds_may_come_as_sets():
    assert is_easy(fit(peak, T, counts(0), START, constraints=NonNegative().on(["width"])))


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, b, c, d: peak(t, a, b, c, d).astype(np.float32),
        lambda t, a, b, c, d: peak(t, a, b, c, d).astype(np.float32).astype(float),
        lambda t, a, b, c, d: peak(t, a + d, b, c, 40),
        lambda t, a, b, c, d: peak(t, a, b, c, 40),
    ],
)
def test_what_is_not_easy_gets_the_full_solvers_answer(model):
    found, full = (fit(model, T, counts(0), START, **extra) for extra in ({}, FULL))
    assert not is_easy(found)
    assert np.array_equal(found.params, full.params)


def test_exact_data_are_fitted_to_rounding():
    assert_allclose(fit(peak, T, peak(T, 900, 2, 4, 25), START).params, [900, 2, 4, 25], rtol=1e-13)


@pytest.mark.parametrize("last_call", [1, 3, 6, 12])
def test_an_exception_inside_the_bounds_passes_through(last_call):
    calls = []

    def model(t, *p):
        if len(calls) == last_call:
            raise ValueError("the model broke")
        return peak(t, *p)

    with pytest.raises(ValueError, match="the model broke"):
        curve_fit(recording(calls, model), T, counts(0), START, bounds=(-9, np.inf))


def test_only_the_model_feels_the_callers_errstate():
    states = []
    with np.errstate(over="raise"):
        fit(lambda t, *p: states.append(np.geterr()["over"]) or peak(t, *p), T, counts(0), START)
    assert set(states) == {"raise"}
