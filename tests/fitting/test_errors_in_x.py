"""`sigma_x`, against ODRPACK, Deming's line, and a fit with an unknown for each point."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from odrpack import odr_fit
from scipy.linalg import null_space
from scipy.optimize import least_squares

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

_RANDOM = np.random.default_rng(2)
SIGMA_X, SIGMA = _RANDOM.uniform(0.02, 0.08, len(T)), _RANDOM.uniform(0.1, 0.4, len(T))
X, Y = _RANDOM.normal(T, SIGMA_X), _RANDOM.normal(decay(T, *TRUTH), SIGMA)
ERRORS = {"sigma": SIGMA, "sigma_x": SIGMA_X}


def surface(x, a, b, c):
    return a * np.sin(x[0]) + b * x[0] * x[1] + c


def by_odrpack(model, x, y, start, sigma, sigma_x, **arguments):
    sigma_x = np.broadcast_to(sigma_x, x.shape)
    found = odr_fit(
        lambda x, params: model(x, *params),
        x,
        y,
        np.array(start, dtype=float),
        weight_x=np.where(sigma_x > 0, sigma_x, 1.0) ** -2,
        weight_y=np.broadcast_to(sigma, y.shape) ** -2.0,
        fix_x=sigma_x == 0,
        diff_scheme="central",
        sstol=1e-13,
        maxit=200,
        **arguments,
    )
    assert found.success
    return found


def assert_as_odrpack(ours, theirs):
    assert_allclose((ours.params - theirs.beta) / theirs.sd_beta, 0, atol=1e-3)
    assert_allclose(ours.stderr, theirs.sd_beta, rtol=1e-3)
    assert_allclose(ours.x_fitted, theirs.xplusd, atol=1e-4)
    assert 2 * ours.result.cost == pytest.approx(theirs.sum_square, rel=1e-7)


@pytest.mark.parametrize("jac", [None, "3-point", "cs", decay_slopes])
@pytest.mark.parametrize("sigma_x", [0.05, SIGMA_X, SIGMA_X * (np.arange(len(T)) % 3 > 0)])
def test_parameters_errors_and_adjusted_points_are_odrpacks(sigma_x, jac):
    found = fit(decay, X, Y, [10, 2, 0], sigma=SIGMA, sigma_x=sigma_x, jac=jac)
    assert_as_odrpack(found, by_odrpack(decay, X, Y, TRUTH, SIGMA, sigma_x))
    assert_array_equal(found.x_fitted == X, sigma_x == 0)
    assert_array_equal(found.xdata, X)
    assert found.dof == len(T) - 3


@pytest.mark.parametrize("seed", [5, 12, 42])
def test_no_point_is_left_on_the_wrong_flank_of_a_peak(seed):
    rng, start = np.random.default_rng(seed), [8, 1, 5, 0]
    x, y = rng.normal(ANGLE, 1.0), rng.normal(peak(ANGLE, 10, 0, 4, 1), 0.2)
    found = fit(peak, x, y, start, sigma=0.2, sigma_x=1.0)
    assert 2 * found.result.cost <= (1 + 1e-6) * by_odrpack(peak, x, y, start, 0.2, 1.0).sum_square


def test_absolute_sigma_gives_odrpacks_unscaled_covariance():
    _, covariance = curve_fit(decay, X, Y, TRUTH, absolute_sigma=True, **ERRORS)
    assert_allclose(covariance, by_odrpack(decay, X, Y, TRUTH, **ERRORS).cov_beta, rtol=1e-3)


def test_without_sigma_the_errors_in_y_are_one():
    assert_as_odrpack(fit(decay, X, Y, sigma_x=0.2), by_odrpack(decay, X, Y, TRUTH, 1.0, 0.2))


@pytest.mark.parametrize("form", ["number", "column", "one exact predictor", "each"])
def test_two_predictors_in_rows_or_in_columns(form, rng):
    sigma_x = {
        "number": 0.05,
        "column": [[0.03], [0.1]],
        "one exact predictor": [[0.0], [0.1]],
        "each": rng.choice([0, 0.03, 0.1], (2, 30)),
    }[form]
    exact = rng.uniform(0, 3, (2, 30))
    x, y = rng.normal(exact, sigma_x), rng.normal(surface(exact, 2, 1, -1), 0.1)
    rows = fit(surface, x, y, sigma=0.1, sigma_x=sigma_x)
    assert_as_odrpack(rows, by_odrpack(surface, x, y, [2, 1, -1], 0.1, sigma_x))
    columns = fit(
        lambda x, *p: surface(x.T, *p), x.T, y, [1, 1, 1], sigma=0.1, sigma_x=np.transpose(sigma_x)
    )
    assert_allclose(columns.x_fitted, rows.x_fitted.T, atol=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(-5, 5), st.floats(0.05, 20), st.sampled_from([1e-6, 1, 1e6]))
def test_a_line_is_demings_in_any_unit(seed, slope, ratio, unit):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(T, 0.1), rng.normal(slope * T + 1, 0.1 * ratio)
    (xx, xy), (_, yy) = np.cov(x, y)
    gap = yy - ratio**2 * xx
    best = (gap + np.hypot(gap, 2 * ratio * xy)) / (2 * xy)
    found = fit(line, unit * x, y, [slope / unit, 0], sigma=ratio, sigma_x=unit)
    expected = [best / unit, y.mean() - best * x.mean()]
    assert_allclose((found.params - expected) / found.stderr, 0, atol=1e-3)


def test_an_exact_x_gives_the_ordinary_fit():
    plain, exact = (fit(decay, X, Y, TRUTH, sigma=SIGMA, sigma_x=each) for each in (None, 0))
    assert plain.x_fitted is None
    assert_array_equal(exact.x_fitted, X)
    assert_allclose(exact.params, plain.params, rtol=1e-6)
    assert_allclose(exact.covariance, plain.covariance, rtol=1e-4)


def test_a_bound_by_name_acts_as_odrpacks_fixed_parameter():
    found = fit(decay, X, Y, bounds={"floor": (None, 1.5)}, **ERRORS)
    theirs = by_odrpack(decay, X, Y, [20, 1, 1.5], fix_beta=[False, False, True], **ERRORS)
    assert found.flags == ("", "", "at bound")
    assert_allclose(found.params, theirs.beta, rtol=1e-5)
    assert_allclose(found.stderr[:2], theirs.sd_beta[:2], rtol=1e-3)


def test_an_equality_acts_as_a_substitution():
    found = fit(decay, X, Y, TRUTH, constraints=Linear([[1, 0, 1]], 21, 21), **ERRORS)
    theirs = by_odrpack(lambda x, a, b: decay(x, a, b, 21 - a), X, Y, [20, 1], **ERRORS)
    assert_allclose(found.params[:2], theirs.beta, rtol=1e-5)
    assert_allclose(found.stderr, theirs.sd_beta[[0, 1, 0]], rtol=1e-3)


@pytest.mark.parametrize("name", SETS)
def test_a_set_gives_the_fit_with_an_unknown_for_each_point(name):
    def residuals(z):
        return np.r_[(decay(X + SIGMA_X * z[3:], *z[:3]) - Y) / SIGMA, z[3:]]

    (constraints, slack), (model, calls) = SETS[name], watched(decay)
    found = fit(model, X, Y, [14, 1, 1], constraints=constraints, absolute_sigma=True, **ERRORS)
    z = np.r_[found.params, (found.x_fitted - X) / SIGMA_X]
    assert found.result.cost == pytest.approx(0.5 * np.sum(residuals(z) ** 2))
    assert abs(slack(found.params)) < 1e-7
    face = null_space([gradient_of(lambda z: slack(z[:3]), z)])
    slopes = gradient_of(residuals, z).T @ face
    assert np.linalg.norm(slopes @ np.linalg.lstsq(slopes, residuals(z))[0]) < 5e-3
    expected = face[:3] @ np.linalg.inv(slopes.T @ slopes) @ face[:3].T
    assert_allclose(found.covariance, expected, rtol=1e-3, atol=1e-8)
    assert min(map(slack, calls)) >= -1e-7


def test_counts_at_uncertain_times_maximise_the_joint_likelihood(rng):
    def cost(z):
        return half_deviance(decay(x + 0.1 * z[3:], *z[:3]), counts) + 0.5 * z[3:] @ z[3:]

    x, counts = X[::2], rng.poisson(decay(T[::2], 100, 1.5, 0.5))
    found = fit(decay, x, counts, [100, 1, 1], sigma_x=0.1, noise="poisson")
    best = by_slsqp(cost, np.r_[100, 1.5, 0.5, 0 * x])
    assert (counts == 0).any()
    assert found.result.cost == pytest.approx(best.fun, rel=1e-6)
    assert_allclose(found.x_fitted, x + 0.1 * best.x[3:], atol=1e-3)
    slopes = decay_slopes(found.x_fitted, *found.params)
    variances = found.predict(found.x_fitted) + (0.1 * found.params[:2].prod() * slopes[:, 0]) ** 2
    assert_allclose(
        found.covariance, np.linalg.inv(slopes.T @ (slopes / variances[:, None])), rtol=1e-3
    )
    assert "Poisson, with errors in x" in found.summary()


def test_a_robust_loss_acts_on_the_orthogonal_distances(rng):
    y = rng.normal(line(T, 2, 1), 0.1) + 5.0 * (np.arange(len(T)) == 20)
    found = fit(line, X, y, sigma=0.1, sigma_x=0.05, loss="soft_l1")
    best = least_squares(
        lambda p: (line(X, *p) - y) / np.hypot(0.1, 0.05 * p[0]), [2, 1], loss="soft_l1", ftol=1e-12
    )
    assert_allclose(found.params, best.x, rtol=1e-4)
    assert found.result.cost == pytest.approx(best.cost)


@pytest.mark.parametrize("form", ["masked y", "masked x", "NaN in y", "NaN in x"])
def test_masked_and_omitted_points_take_their_errors_with_them(form):
    is_bad, data = np.arange(len(T)) % 6 == 1, {"x": X, "y": Y}
    kept = [each[~is_bad] for each in (X, Y, SIGMA, SIGMA_X)]
    spoilt, is_masked = np.where(is_bad, np.nan, data[form[-1]]), "masked" in form
    data[form[-1]] = np.ma.array(spoilt, mask=is_bad) if is_masked else spoilt
    found = fit(
        decay,
        *data.values(),
        TRUTH,
        sigma=SIGMA,
        sigma_x=np.where(is_bad, np.nan, SIGMA_X),
        nan_policy=None if is_masked else "omit",
    )
    found.x_fitted = found.x_fitted[~is_bad] if is_masked else found.x_fitted
    assert_as_odrpack(found, by_odrpack(decay, *kept[:2], TRUTH, *kept[2:]))


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: a * (x - x.mean()) + b,
        lambda x, a, b: a * (x - x[0]) + b,
        lambda x, a, b: a * x / x.max() + b,
        lambda x, a, b: a * np.cumsum(x) + b,
        lambda x, a, b: a * np.convolve(x, [0.1, 0.8, 0.1], "same") + b,
        lambda x, a, b: a * x[::-1] + b,
    ],
    ids=["mean", "first", "greatest", "sums", "blur", "reversed"],
)
@pytest.mark.parametrize("start", [[1, 1], [0, 0]], ids=["sloping", "flat"])
def test_a_model_that_mixes_points_is_refused(model, start):
    with pytest.raises(ValueError, match="its own point"):
        fit(model, X, Y, start, **ERRORS)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"sigma_x": -0.1}, "not negative"),
        ({"sigma_x": np.inf}, "finite"),
        ({"sigma_x": np.nan}, "NaN"),
        ({"sigma_x": [0.1, 0.2]}, "broadcast to `xdata`"),
        ({"sigma": np.diag(SIGMA**2)}, "independent errors"),
        ({"ydata": Y + 1j}, "real `ydata`"),
        ({"xdata": X[:5]}, "match `ydata`"),
    ],
)
def test_refusals_give_their_reason(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        fit(decay, **{"xdata": X, "ydata": Y, "sigma_x": 0.1} | arguments)


def test_many_points_take_no_more_calls_and_linear_memory(rng):
    calls_and_bytes = []
    for m in 200, 8000:
        t, (model, calls) = np.linspace(0, 4, m), watched(decay)
        x, y = rng.normal(t, 0.05), rng.normal(decay(t, *TRUTH), 0.2)
        tracemalloc.start()
        try:
            fit(model, x, y, [10, 2, 0], sigma=0.2, sigma_x=0.05)
            calls_and_bytes.append((len(calls), tracemalloc.get_traced_memory()[1]))
        finally:
            tracemalloc.stop()
    (few, _), (many, peak) = calls_and_bytes
    assert many < 2 * few
    assert peak < 200 * x.nbytes


def test_the_band_is_for_an_exact_x():
    found = fit(decay, X, Y, TRUTH, absolute_sigma=True, **ERRORS)
    slopes = decay_slopes(T, *found.params)
    variances = np.vecdot(slopes @ found.covariance, slopes)
    for band, noise in ("confidence", 0.0), ("prediction", 0.3):
        values, _, upper = found.predict(T, band=band, sigma=noise or None)
        assert_allclose(upper - values, 1.959964 * np.sqrt(variances + noise**2), rtol=1e-4)


@pytest.mark.parametrize("is_absolute", [True, False])
def test_the_summary_and_the_plot_show_errors_in_x(is_absolute):
    found = fit(decay, X, Y, TRUTH, absolute_sigma=is_absolute, **ERRORS)
    assert "normal, with errors in x" in found.summary()
    found.plot(axes := Figure().subplots(2))
    for panel in axes:
        across, upward = (np.ptp(b.get_segments(), axis=1) for b in panel.containers[0].lines[2])
        assert_allclose(across[:, 0], 2 * found.noise_scale * SIGMA_X)
        assert_allclose(upward[:, 1], 2 * found.noise_scale * SIGMA)
    fit(decay, X, Y, TRUTH, sigma=SIGMA).plot(axes := Figure().subplots(2))
    assert not axes[0].containers[0].has_xerr
