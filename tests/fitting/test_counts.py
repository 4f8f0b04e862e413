"""`noise="poisson"`, against statsmodels, closed forms and a general minimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.stats import poisson
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from lmsolve import Linear, curve_fit, fit
from tests.batch.problems import ANGLE, peak
from tests.fitting.models import (
    SETS,
    TRUTH,
    T,
    by_slsqp,
    decay,
    decay_slopes,
    gradient_of,
    half_deviance,
    line,
    watched,
)

COUNTS = np.random.default_rng(1).poisson(decay(T, *TRUTH))


def level(x, mean):
    return np.full(len(x), mean)


def log_linear(x, a, b, c):
    return np.exp(a + b * x + c * x**2)


def log_linear_slopes(x, *params):
    return log_linear(x, *params)[:, None] * np.vander(x, 3, increasing=True)


def covariance_along(face, params):
    slopes = decay_slopes(T, *params) @ face
    return face @ np.linalg.inv(slopes.T @ (slopes / decay(T, *params)[:, None])) @ face.T


@pytest.mark.parametrize("jac", [None, "3-point", "cs", log_linear_slopes])
@pytest.mark.parametrize("height", [2, 50, 1e7])
def test_a_log_linear_fit_is_statsmodels_regression(height, jac, rng):
    counts = rng.poisson(height * np.exp(-0.5 * T))
    theirs = GLM(counts, np.vander(T, 3, increasing=True), Poisson()).fit(tol=1e-7)
    ours = fit(log_linear, T, counts, [np.log(height), 0, 0], jac=jac, noise="poisson")
    assert (counts == 0).any() == (height == 2)
    assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=1e-3)
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-3)
    assert_allclose((ours.conf_int() - theirs.conf_int()).T / theirs.bse, 0, atol=2e-3)
    assert ours.result.cost == pytest.approx(theirs.deviance / 2, rel=1e-6)
    assert (ours.dof, ours.noise_scale, ours.x_fitted) == (theirs.df_resid, 1, None)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=12).filter(any), st.floats(0.1, 100))
def test_a_constant_is_the_mean_count_however_wide_the_scatter(counts, start):
    m, mean = len(counts), np.mean(counts)
    params, covariance = curve_fit(level, np.arange(m), counts, [start], noise="poisson")
    assert params == pytest.approx(mean, rel=1e-4)
    assert covariance == pytest.approx(mean / m, rel=1e-4)


def test_curve_fit_gives_the_same_answer_and_deviance_residuals():
    found = fit(decay, T, COUNTS, TRUTH, noise="poisson")
    params, covariance, info, *_ = curve_fit(
        decay, T, COUNTS, TRUTH, noise="poisson", full_output=True
    )
    assert (COUNTS == 0).any()
    assert_array_equal(params, found.params)
    assert_allclose(covariance, covariance_along(np.eye(3), params), rtol=1e-5)
    misfits = decay(T, *params) - COUNTS
    each = half_deviance(decay(T, *params)[:, None], COUNTS[:, None])
    assert_allclose(info["fvec"], np.sign(misfits) * np.sqrt(2 * each), atol=1e-7)


@pytest.mark.parametrize("name", SETS)
def test_the_maximum_in_a_set_has_fishers_covariance_on_its_face(name):
    (constraints, slack), (model, calls) = SETS[name], watched(decay)
    found = fit(model, T, COUNTS, [14, 1, 1], constraints=constraints, noise="poisson")
    best = by_slsqp(lambda p: half_deviance(decay(T, *p), COUNTS), [14, 1, 1], slack)
    assert abs(slack(best.x)) < 1e-7
    assert found.result.cost == pytest.approx(best.fun, rel=1e-7)
    assert_allclose(found.params, best.x, rtol=1e-3)
    face = null_space([gradient_of(slack, found.params)])
    assert_allclose(found.covariance, covariance_along(face, found.params), rtol=1e-3, atol=1e-6)
    assert min(map(slack, calls)) >= -1e-7


def test_shares_of_a_known_total_have_the_multinomial_covariance():
    counts = np.array([12, 30, 5, 53])
    shares, total = counts / 100, Linear([[1, 1, 1, 1]], 1, 1)
    found = fit(
        lambda _, *p: 100 * np.array(p),
        None,
        counts,
        [0.25] * 4,
        constraints=total,
        noise="poisson",
    )
    assert_allclose(found.params, shares, rtol=1e-6)
    assert_allclose(found.covariance, (np.diag(shares) - np.outer(shares, shares)) / 100, rtol=1e-5)


def test_a_background_on_its_bound_leaves_the_others_their_errors():
    counts = np.round(decay(T, 20, 1.5, 0))
    found = fit(decay, T, counts, TRUTH, bounds={"floor": (0, None)}, noise="poisson")
    theirs = GLM(counts, np.vander(T, 2, increasing=True), Poisson()).fit()
    height = np.exp(theirs.params[0])
    assert found.flags == ("", "", "at bound")
    assert_allclose(found.params, [height, -theirs.params[1], 0], rtol=1e-4)
    assert_allclose(found.stderr, [*theirs.bse * [height, 1], np.nan], rtol=1e-3)


def test_a_step_to_negative_means_is_shortened():
    counts = np.array([40, 22, 9, 5, 2, 1, 1, 1])
    x, (model, calls) = np.arange(8.0), watched(line)
    found = fit(model, x, counts, [0, 30], noise="poisson")
    best = by_slsqp(
        lambda p: half_deviance(line(x, *p), counts), [-1, 10], lambda p: line(x, *p) - 1e-3
    )
    assert any(line(x, *params).min() < 0 for params in calls)
    assert_allclose(found.params, best.x, rtol=1e-4)


@pytest.mark.parametrize("start", [[0, 5], [-1, 20], [3, 1]])
def test_a_line_over_empty_bins_stops_where_its_last_mean_is_zero(start):
    x, counts = np.arange(8.0), np.array([12, 7, 5, 1, 0, 0, 0, 0])
    found = fit(line, x, counts, start, noise="poisson")
    slope = counts.sum() / (7 - x).sum()
    assert_allclose(found.params, [-slope, 7 * slope], rtol=1e-4)
    assert found.predict().min() >= 0
    assert found.result.cost == pytest.approx(half_deviance(slope * (7 - x), counts), rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_faint_peak_over_many_empty_bins_needs_no_bound_on_its_floor(seed):
    counts, start = np.random.default_rng(seed).poisson(peak(ANGLE, 3, 0, 4, 0.05)), [5, 1, 5, 0.5]
    found = fit(peak, ANGLE, counts, start, noise="poisson")
    best = by_slsqp(
        lambda p: half_deviance(np.maximum(peak(ANGLE, *p), 1e-300), counts),
        start,
        lambda p: peak(ANGLE, *p),
    )
    assert found.result.cost == pytest.approx(best.fun, abs=1e-4)
    assert found.predict().min() >= 0


def test_a_mean_that_is_always_zero_is_allowed_under_a_zero_count():
    x, counts = np.arange(5.0), np.array([0, 1, 5, 4, 9])
    found = fit(lambda x, slope: slope * x, x, counts, noise="poisson")
    assert_allclose([*found.params, *found.stderr], [1.9, 0.19**0.5], rtol=1e-5)


@pytest.mark.parametrize("start", [[0, -1], [1, 0]])
def test_a_start_without_a_likelihood_is_refused(start):
    with pytest.raises(ValueError, match=r"(?i)poisson|count"):
        fit(line, T, COUNTS, start, noise="poisson")


def test_masked_and_omitted_counts_are_left_out():
    is_bad = np.arange(len(T)) % 6 == 1
    plain = fit(decay, T[~is_bad], COUNTS[~is_bad], TRUTH, noise="poisson")
    masked = np.ma.array(np.where(is_bad, -1, COUNTS), mask=is_bad)
    for found in (
        fit(decay, T, masked, TRUTH, noise="poisson"),
        fit(decay, T, np.where(is_bad, np.nan, COUNTS), TRUTH, noise="poisson", nan_policy="omit"),
    ):
        assert found.dof == plain.dof
        assert found.result.cost == pytest.approx(plain.result.cost)
        assert_allclose(found.covariance, plain.covariance, rtol=1e-5)


def test_an_image_of_counts_is_fitted_as_its_flat_copy():
    image = fit(decay, T.reshape(5, 5), COUNTS.reshape(5, 5), TRUTH, noise="poisson")
    flat = fit(decay, T, COUNTS.astype(np.uint8), TRUTH, noise="poisson")
    assert_allclose(image.covariance, flat.covariance, rtol=1e-5)


@pytest.mark.parametrize("function", [fit, curve_fit])
@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"ydata": COUNTS - 1}, "negative"),
        ({"ydata": COUNTS + 1j}, "complex"),
        ({"sigma": 2.0}, "leave out `sigma`"),
        ({"loss": "huber"}, "robust `loss`"),
        ({"noise": "gaussian"}, "`noise`.*normal.*poisson"),
    ],
)
def test_refusals_give_their_reason(function, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        function(decay, T, **{"ydata": COUNTS, "noise": "poisson"} | arguments)


def test_the_confidence_band_is_that_of_the_delta_method():
    found = fit(decay, T, COUNTS, TRUTH, noise="poisson")
    values, _, upper = found.predict(band="confidence")
    slopes = decay_slopes(T, *found.params)
    errors = np.sqrt(np.vecdot(slopes @ found.covariance, slopes))
    assert_allclose(upper - values, 1.959964 * errors, rtol=1e-4)


@pytest.mark.parametrize("mean", [1, 4, 100])
def test_a_well_known_mean_has_poissons_own_prediction_band(mean):
    found = fit(level, np.arange(5000), np.full(5000, mean), noise="poisson")
    _, lower, upper = found.predict([0], band="prediction", level=0.9)
    assert (*lower, *upper) == poisson.interval(0.9, mean)
    with pytest.raises(ValueError, match="leave out `sigma`"):
        found.predict([0], band="prediction", sigma=1.0)


def test_a_mean_from_one_count_doubles_the_variance_of_a_prediction():
    _, lower, upper = fit(level, [0], [10_000], noise="poisson").predict(band="prediction")
    assert upper - lower == pytest.approx(2 * 1.96 * 20_000**0.5, rel=0.01)


def test_the_summary_names_the_noise():
    found = fit(decay, T, COUNTS, TRUTH, noise="poisson")
    deviance = 2 * half_deviance(found.predict(), COUNTS)
    for text in found.summary(), found._repr_html_():
        assert f"deviance {deviance:.4g} (Poisson)" in text
    assert "(normal)" in fit(decay, T, COUNTS, TRUTH).summary()


def test_the_plot_has_the_models_error_bars_and_a_band_of_counts():
    found, axes = fit(decay, T, COUNTS, TRUTH, noise="poisson"), Figure().subplots(2)
    found.plot(axes, band="prediction")
    (bars,) = axes[0].containers[0].lines[2]
    assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 2 * np.sqrt(found.predict()))
    assert axes[0].collections[-1].get_paths()[0].vertices[:, 1].min() == 0
