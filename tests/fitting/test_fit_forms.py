"""Fits of complex, masked and named data equal SciPy's fits of the same data in plain form."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from lmsolve import Box, Monotone, Simplex, curve_fit, fit

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(3)
T = np.linspace(0.1, 4, 24)
BAD = RNG.permutation(24) < 5
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(range(24), range(24)))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def impedance(omega, series, transfer, tau):
    return series + transfer / (1 + 1j * omega * tau)


def impedance_slopes(omega, series, transfer, tau):
    arc = 1 / (1 + 1j * omega * tau)
    return np.column_stack([np.ones_like(arc), arc, -1j * omega * transfer * arc**2])


def stacked(z):
    return np.concatenate([z.real, z.imag])


Y = decay(T, 3, 1.2, 0.5) + 0.05 * RNG.standard_normal(24)
Z = impedance(T, 2, 5, 0.8) + 0.05 * RNG.standard_normal((24, 2)) @ [1, 1j]


def assert_same_fit(ours, theirs):
    assert_allclose(ours[0], theirs[0], rtol=1e-4)
    assert_allclose(ours[1], theirs[1], rtol=1e-3)


@pytest.mark.parametrize("jac", [None, impedance_slopes])
@pytest.mark.parametrize(
    ("sigma", "plain"),
    [
        (None, None),
        (1 + T, np.tile(1 + T, 2)),
        (1 + 2j, np.repeat([1, 2], 24)),
        (np.arange(1, 49), np.arange(1, 49)),
        (CORRELATED, np.kron(np.eye(2), CORRELATED)),
    ],
)
def test_complex_data(sigma, plain, jac):
    theirs = scipy.optimize.curve_fit(
        lambda t, *p: stacked(impedance(t, *p)), T, stacked(Z), [2, 5, 0.8], plain
    )
    assert_same_fit(curve_fit(impedance, T, Z, [2, 5, 0.8], sigma, jac=jac), theirs)


@pytest.mark.parametrize("arguments", [{}, {"jac": "cs"}, {"nan_policy": "omit"}])
@pytest.mark.parametrize("sigma", [np.array(0.2), np.where(BAD, 0, 1 + T), CORRELATED])
def test_masked_data(sigma, arguments):
    y, kept = np.ma.array(np.where(BAD, np.inf, Y), mask=BAD), sigma[np.ix_(*[~BAD] * sigma.ndim)]
    theirs = scipy.optimize.curve_fit(decay, T[~BAD], Y[~BAD], sigma=kept)
    assert_same_fit(curve_fit(decay, T, y, sigma=sigma, **arguments), theirs)


def test_a_mask_may_be_on_an_image_on_xdata_or_on_the_model():
    theirs = scipy.optimize.curve_fit(decay, T[~BAD], Y[~BAD])
    image = np.ma.array(Y, mask=BAD).reshape(4, 6)
    assert_same_fit(curve_fit(decay, T.reshape(4, 6), image, nan_policy="raise"), theirs)
    assert_same_fit(curve_fit(decay, np.ma.array(T, mask=BAD), Y), theirs)
    masked = curve_fit(lambda t, *p: np.ma.array(decay(t, *p), mask=BAD), T, Y, [1, 1, 1])
    assert_same_fit(masked, theirs)


def test_a_complex_masked_fit_has_bands_and_a_plot():
    figure = pytest.importorskip("matplotlib.figure")
    found = fit(impedance, T, np.ma.array(Z, mask=BAD), sigma=1 + T)
    plain = fit(
        lambda t, *p: stacked(impedance(t, *p)),
        T[~BAD],
        stacked(Z[~BAD]),
        [1, 1, 1],
        sigma=np.tile(1 + T[~BAD], 2),
    )
    assert found.dof == 2 * 19 - 3
    assert_allclose(found.ydata.compressed(), Z[~BAD])
    for ours, theirs in zip(*(f.predict(band="prediction") for f in (found, plain)), strict=True):
        assert_allclose(stacked(ours[~BAD]), theirs, rtol=1e-5)
    assert len(found.plot(figure.Figure().subplots(2)).axes[0].collections) == 4


def test_names_select_parameters():
    by_name = [Simplex(3).on(["floor", "height"]), Box(2, 9).on("rate").on(["floor", "rate"])]
    by_index = [Simplex(3).on([2, 0]), Box(2, 9).on([1])]
    found = fit(decay, T, Y, {"floor": 0.3, "height": 2, "rate": 3}, constraints=by_name)
    assert_allclose(found.params, fit(decay, T, Y, [2, 3, 0.3], constraints=by_index).params)


def test_a_start_by_name_may_leave_parameters_out():
    calls = []

    def model(t, height, rate, floor, power=1):
        calls.append((height, rate, floor, power))
        return decay(t**power, height, rate, floor)

    assert fit(model, T, Y, {"floor": 0.3, "height": 2}).names == ("height", "rate", "floor")
    assert calls[0] == (2, 1, 0.3, 1)


@pytest.mark.parametrize("given", [{"p0": {"rat": 1}}, {"constraints": Monotone().on(["rat"])}])
def test_an_unknown_name_lists_the_known_ones(given):
    with pytest.raises(ValueError, match="'rat'; the names are 'height', 'rate', 'floor'"):
        curve_fit(decay, T, Y, **given)


@pytest.mark.parametrize(
    "given",
    [
        {"ftol": 1e-16, "xtol": 1e-16, "gtol": 1e-16},
        {"ftol": 0, "gtol": 0},
        {"p0": np.ones((3, 1))},
        {"xdata": pd.Series(T, dtype=object), "ydata": pd.Series(Y, dtype=object)},
        {"method": "trf", "diff_step": 0, "max_nfev": None},
        {"method": "trf", "kwargs": {}, "verbose": np.False_},
        {"method": "trf", "tr_solver": "exact", "tr_options": {"unread": 1}},
    ],
)
def test_what_scipy_takes_is_taken(given):
    call = {"f": lambda t, a, b, c: a + b * t + c * t**2, "xdata": T, "ydata": Y} | given
    assert_same_fit(curve_fit(**call), scipy.optimize.curve_fit(**call))


@pytest.mark.parametrize(
    "mistake",
    [
        {"f": lambda t, a, b, c: t * np.nan},
        {"jac": lambda t, *p: np.full((24, 3), np.nan)},
        {"bounds": ([0, 0], 5)},
    ],
)
def test_errors_use_the_callers_names(mistake):
    with pytest.raises(ValueError, match="p0") as caught:
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y, "p0": [1, 1, 1]} | mistake)
    assert not re.search(r"\b(fun|x0)\b", str(caught.value))
