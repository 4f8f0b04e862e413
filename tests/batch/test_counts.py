"""`fit_many(noise="poisson")`, against statsmodels and single fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from lmsolve import fit, fit_many
from tests.batch.joint import decay_means
from tests.fitting.models import SETS, T, decay, decay_slopes, line, watched

COUNTS = np.random.default_rng(6).poisson(decay_means(6, np.random.default_rng(7)))


def assert_as_single(fits, k, single):
    assert fits.cost[k] == pytest.approx(single.result.cost, rel=1e-6)
    assert_allclose(fits.params[k], single.params, rtol=2e-3, atol=1e-6)
    assert_allclose(fits.stderr[k], single.stderr, rtol=5e-3)
    assert fits.dof[k] == single.dof


@pytest.mark.parametrize("vectorized", [True, False])
def test_the_fast_path_gives_statsmodels_regressions(vectorized, singles, rng):
    counts = rng.poisson(np.geomspace(2, 1e5, 12)[:, None] * np.exp(-0.5 * T))
    start = {"a": np.log(counts.mean(axis=1)), "b": 0}
    fits = fit_many(
        lambda t, a, b: np.exp(a + b * t), T, counts, start, noise="poisson", vectorized=vectorized
    )
    assert not singles
    for k, series in enumerate(counts):
        theirs = GLM(series, np.vander(T, 2, increasing=True), Poisson()).fit()
        assert_allclose((fits.params[k] - theirs.params) / theirs.bse, 0, atol=2e-3)
        assert_allclose(fits.covariance[k], theirs.cov_params(), rtol=1e-3)
        assert fits.cost[k] == pytest.approx(theirs.deviance / 2, rel=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_each_series_in_a_set_is_its_single_fit(name):
    (constraints, slack), (model, calls) = SETS[name], watched(decay)
    given = {"p0": [14, 1, 1], "constraints": constraints, "noise": "poisson"}
    fits = fit_many(model, T, COUNTS[:3], **given)
    assert min(map(slack, calls)) >= -1e-7
    for k in range(3):
        assert_as_single(fits, k, fit(decay, T, COUNTS[k], **given))


@pytest.mark.parametrize("jac", [None, decay_slopes])
def test_masks_and_bounds_act_as_in_single_fits(jac, rng):
    is_bad = rng.random(COUNTS.shape) < 0.2
    counts = np.ma.array(np.where(is_bad, -1, COUNTS), mask=is_bad)
    given = {"p0": [14, 1, 2], "bounds": {"floor": (1.5, None)}, "noise": "poisson"}
    fits = fit_many(decay, T, counts, jac=jac, **given)
    assert np.isnan(fits.stderr).any()
    for k, is_kept in enumerate(~is_bad):
        assert_as_single(fits, k, fit(decay, T[is_kept], COUNTS[k, is_kept], **given))


def test_lines_over_empty_bins_stop_where_their_last_mean_is_zero():
    x, counts = np.arange(8.0), np.array([[12, 7, 5, 1, 0, 0, 0, 0], [3, 4, 0, 1, 0, 0, 0, 0]])
    fits = fit_many(line, x, counts, [0, 5], noise="poisson")
    assert_allclose(fits.params, np.outer(counts.sum(axis=1) / 28, [-1, 7]), rtol=1e-4)


def test_a_series_without_counts_has_a_mean_of_zero():
    counts, given = [[0, 0, 0], [1, 0, 5]], {"bounds": (0, np.inf), "noise": "poisson"}
    fits = fit_many(lambda x, mean: mean + 0 * x, [0, 1, 2], counts, **given)
    assert_allclose(fits.params[:, 0], [0, 2], atol=1e-5)
    assert_allclose(fits.stderr[:, 0], [np.nan, (2 / 3) ** 0.5], rtol=1e-4)
    assert fits.cost[0] == pytest.approx(0, abs=1e-9)


def test_a_start_without_a_likelihood_fails_alone():
    start = {"height": 10, "rate": 1, "floor": [1, 1, -5, 1, 1, 1]}
    with pytest.warns(OptimizeWarning, match="1 of 6"):
        fits = fit_many(decay, T, COUNTS, start, noise="poisson")
    assert_array_equal(fits.success, np.arange(6) != 2)


@pytest.mark.parametrize("shared", [None, ["rate"], ["height", "rate", "floor"]])
@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"ydata": np.vstack([COUNTS, -COUNTS[0]])}, "negative"),
        ({"sigma": 2.0}, "leave out `sigma`"),
        ({"loss": "huber"}, "robust `loss`"),
        ({"noise": "gaussian"}, "`noise`.*normal.*poisson"),
    ],
)
def test_refusals_give_their_reason(arguments, reason, shared):
    with pytest.raises(ValueError, match=reason):
        fit_many(decay, T, **{"ydata": COUNTS, "noise": "poisson", "shared": shared} | arguments)
