"""What a `Fit` offers: names, intervals, bands, tables, a plot and a lasting pickle."""

import dataclasses
import io
import pickle
import sys
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lmsolve as lm

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(1, 5, 12)
Y = 2 * X + 1 + 0.3 * np.random.default_rng(4).standard_normal(len(X))


def line(x, slope, offset):
    return slope * x + offset


@pytest.fixture
def found():
    return lm.fit(line, X, Y)


def test_names_come_from_the_signature():
    def model(x, first, *rest, scale=1):
        return scale * np.polyval([first, *rest], x)

    assert lm.fit(partial(model, scale=2), X, Y, [1, 1, 1]).names == ("first", "rest[0]", "rest[1]")
    assert lm.fit(lambda x, a, b=1: a * x + b, X, Y, [1]).names == ("a",)


def test_intervals_and_bands_are_the_textbook_ones(found):
    known, t, new = stats.linregress(X, Y), stats.t.ppf(0.95, 10), np.array([0.0, 3.0, 8.0])
    half = t * np.array([[known.stderr], [known.intercept_stderr]]) * [-1, 1]
    assert_allclose(found.conf_int(0.9), half + np.array([[known.slope], [known.intercept]]))
    noise = np.linalg.norm(line(X, known.slope, known.intercept) - Y) / 10**0.5
    leverage = (1 + (new - X.mean()) ** 2 / X.var()) / 12
    for band, extra in ("confidence", 0), ("prediction", 1):
        curve, lower, upper = found.predict(new, band=band, level=0.9)
        assert_allclose([curve - lower, upper - curve], [t * noise * np.sqrt(leverage + extra)] * 2)
        assert_array_equal(curve, found.predict(new))


def test_known_noise_gives_normal_intervals():
    found = lm.fit(lambda x, mean: mean, X, Y, sigma=2, absolute_sigma=True)
    assert_allclose(found.conf_int()[0], stats.norm.interval(0.95, Y.mean(), 2 / 12**0.5))


def test_interval_is_cut_at_a_bound(found):
    low, high = found.conf_int()[0]
    bounded = lm.fit(line, X, Y, bounds=(-9, [high - 0.01, 9]))
    assert_allclose(bounded.conf_int()[0], [low, high - 0.01])


def test_prediction_band_of_a_weighted_fit_needs_sigma():
    found = lm.fit(line, X, Y, sigma=X)
    with pytest.raises(ValueError, match="`sigma`"):
        found.predict([2.0], band="prediction")
    assert_allclose(found.predict(X, band="prediction", sigma=X), found.predict(band="prediction"))


def test_bad_band_and_level_are_named(found):
    with pytest.raises(ValueError, match="`level`"):
        found.conf_int(95)
    with pytest.raises(ValueError, match="`band`"):
        found.predict(band=True)


def test_table_shows_flags_in_place_of_errors():
    rows = str(lm.fit(line, X, Y, bounds=(-9, [9, 0.25]))).splitlines()
    assert "11 degrees of freedom" in rows[0]
    assert rows[3].split() == ["offset", "0.25", "-", "-", "-", "at", "bound"]


def test_table_shows_the_digits_that_are_known():
    assert "1000000.0" in str(lm.fit(line, X, 1e6 * X + 1e-3 * (Y - 2 * X) + 0.02 * X))


def test_html_is_escaped():
    found = dataclasses.replace(lm.fit(lambda x, a: a * x, X, Y), names=("<b>a&b",))
    html = found._repr_html_()
    assert "<td>&lt;b&gt;a&amp;b</td>" in html
    assert "&lt;lambda&gt;" in html


@pytest.mark.parametrize("band", [None, "confidence", "prediction"])
@pytest.mark.parametrize(
    ("model", "xdata"),
    [(line, X), (lambda x, a, b: a * X + b + 0 * x, X), (lambda x, a, b: a * x[0] + b, [X, X])],
)
def test_plot_draws_data_fit_band_and_residuals(model, xdata, band):
    found, figure = lm.fit(model, xdata, Y, sigma=X), Figure()
    top, bottom = axes = figure.subplots(2)
    assert found.plot(axes, band=band) is figure
    assert_array_equal(top.lines[0].get_ydata(), Y)
    assert_allclose(top.lines[1].get_ydata()[[0, -1]], found.predict()[[0, -1]])
    assert_allclose(bottom.lines[0].get_ydata().astype(float), Y - found.predict())
    assert (f"95% {band} band" in top.get_legend_handles_labels()[1]) == (band is not None)


def test_plot_without_matplotlib_names_the_extra(found, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"lmsolve\[plot\]"):
        found.plot()


def test_pickle_holds_only_fit_the_model_and_numpy():
    needed = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            needed.add((module, name))
            return super().find_class(module, name)

    found = lm.fit(line, X, Y, sigma=X, constraints=lambda p: [p[0] + p[1] <= 2])
    opened = Reader(io.BytesIO(pickle.dumps(found))).load()
    others = {entry for entry in needed if not entry[0].startswith("numpy")}
    assert others == {("lmsolve", "Fit"), (__name__, "line")}
    assert opened.result.status is found.result.status
    assert str(opened) == str(found)
    assert_array_equal(opened.predict(band="prediction"), found.predict(band="prediction"))


def test_state_of_the_first_format_opens():
    """Users have files of this form, so this state must never be edited."""
    state = {
        "format": 1,
        "names": ("slope",),
        "params": np.array([2.0]),
        "covariance": np.array([[0.25]]),
        "flags": ("",),
        "dof": 1,
        "noise_scale": 1.0,
        "absolute_sigma": True,
        "bounds": np.array([[-np.inf], [np.inf]]),
        "model": None,
        "xdata": np.array([0.0, 2.0]),
        "ydata": np.array([1.0, 4.0]),
        "sigma": None,
        "band_probes": np.array([[[2.001], [1.999]]]),
        "band_weights": np.array([250.0]),
        "result": {"status": 1, "cost": 0.5, "fun": np.array([-1.0, 0.0])},
    }
    opened = lm.Fit.__new__(lm.Fit)
    opened.__setstate__(state)
    assert "slope" in str(opened)
    with pytest.raises(ValueError, match="no model"):
        opened.predict()
    opened.model = np.multiply
    assert_allclose(opened.predict([2], band="confidence")[2], 4 + stats.norm.ppf(0.975))
    with pytest.raises(ValueError, match="later release"):
        opened.__setstate__(state | {"format": 10**6})
