"""Seeded simulations: intervals and bands hold the truth as often as they claim."""

import numpy as np
import pytest
from scipy.stats import binom, poisson

from lmsolve import fit, fit_many
from tests.batch.problems import curves
from tests.fitting.models import TRUTH, T, decay, line

NOT_NEGATIVE = 0, np.inf


def holds(ends, truth):
    return (ends[..., 0] <= truth) & (truth <= ends[..., 1])


def assert_covers(hits, level, at_most=None):
    """`hits` has a row for each independent trial. Chance fails a column once in 500 times."""
    trials, found = len(hits), np.sum(hits, axis=0)
    assert np.all(found >= binom.ppf(0.001, trials, level)), found / trials
    assert np.all(found <= binom.ppf(0.999, trials, at_most or level)), found / trials


def test_profiles_of_few_counts_cover_on_average_over_the_means():
    """The total is sufficient, so a sum over its values gives the coverage exactly."""
    totals, means = np.arange(30), np.linspace(1, 12, 100)[:, None]
    fits = [
        fit(lambda _, mean: [mean], None, [total], bounds=NOT_NEGATIVE, noise="poisson")
        for total in totals
    ]
    ends = np.vstack([each.conf_int(0.9, method="profile") for each in fits])
    coverage = np.sum(poisson.pmf(totals, means) * holds(ends, means), axis=1)
    assert coverage.mean() == pytest.approx(0.9, abs=0.015)


def test_profiles_of_a_decay_with_few_counts(rng):
    def model(t, height, rate):
        return decay(t, height, rate, 0.0)

    truth, hits = [3.0, 1.0], []  # Some 19 counts in 25 bins.
    for counts in rng.poisson(model(T, *truth), (60, len(T))):
        found = fit(model, T, counts, truth, bounds=NOT_NEGATIVE, noise="poisson")
        hits.append(holds(found.conf_int(0.8, method="profile"), truth))
    assert_covers(hits, 0.8)


@pytest.mark.parametrize("truth", [0.0, 0.2])
def test_profiles_near_a_bound_cover_where_linear_intervals_are_missing(truth, rng):
    """On the bound only one side can miss, so the coverage there is 0.9."""
    fits = [
        fit(lambda x, mean: mean + 0 * x, T[:6], y, bounds=NOT_NEGATIVE)
        for y in rng.normal(truth, 1, (120, 6))
    ]
    assert_covers([holds(each.conf_int(0.8, method="profile"), truth) for each in fits], 0.8, 0.9)
    assert np.mean([holds(each.conf_int(0.8), truth) for each in fits]) < 0.7


def test_errors_in_x_are_covered_where_an_ordinary_fit_is_biased(rng):
    t, hits, ordinary = np.linspace(0, 4, 100), [], []
    for x, y in rng.normal([t, line(t, 2, 1)], 0.35, (120, 2, len(t))):
        hits.append(holds(fit(line, x, y, sigma=0.35, sigma_x=0.35).conf_int(0.8), [2, 1]))
        ordinary.append(holds(fit(line, x, y).conf_int(0.8), [2, 1]))
    assert_covers(hits, 0.8)
    assert np.mean(ordinary) < 0.3


def test_the_errors_of_many_fits_to_few_counts(rng):
    def model(t, a, b):
        return np.exp(a + b * t)

    counts = rng.poisson(model(T, 1.5, -0.7), (2000, len(T)))
    fits = fit_many(model, T, counts, [1, -1], noise="poisson")
    assert_covers(np.abs(fits.params - [1.5, -0.7]) <= 1.96 * fits.stderr, 0.95)


@pytest.mark.parametrize("noise", ["normal", "poisson"])
def test_the_errors_of_shared_and_own_parameters(noise, rng):
    truth, hits = rng.uniform([10, 1, 4], [30, 1, 8], (4, 3)), []
    means = curves(decay, T, truth)
    for _ in range(40):
        y = rng.poisson(means) if noise == "poisson" else rng.normal(means, 0.5)
        fits = fit_many(decay, T, y, truth, noise=noise, shared=["rate"], vectorized=True)
        hits.append(np.abs(fits.params - truth)[0] <= fits.stderr[0])
    assert_covers(hits, 0.6827)


def test_a_prediction_band_holds_new_counts(rng):
    means, coverages = decay(T, *TRUTH), []
    for counts in rng.poisson(means, (40, len(T))):
        found = fit(decay, T, counts, TRUTH, noise="poisson")
        _, lower, upper = found.predict(band="prediction", level=0.9)
        coverages.append(poisson.cdf(upper, means) - poisson.cdf(lower - 1, means))
    assert np.mean(coverages, axis=0).min() > 0.88
    assert np.mean(coverages) < 0.97  # Whole numbers make the band a little too wide.
