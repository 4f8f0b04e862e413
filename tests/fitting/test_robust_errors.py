"""Under a robust loss, the covariance estimates the scatter of the robust answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmsolve as lm

T = np.linspace(0, 5, 150)
TRUTH, START, NOISE = (2.0, 0.7, 0.5), (1.8, 0.8, 0.4), 0.02
SIGMA = NOISE * np.linspace(0.5, 2, len(T))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_slopes(t, height, rate, floor):
    curve = np.exp(-rate * t)
    return np.stack(np.broadcast_arrays(curve, -height * t * curve, 1.0), axis=-1)


def series(count, sigma=NOISE, share=0.05):
    """Return series in which a share of the points have 30 times the noise of the others."""
    rng, shape = np.random.default_rng(0), (count, len(T))
    errors = rng.standard_normal(shape) * np.where(rng.random(shape) < share, 30, 1)
    return decay(T, *TRUTH) + sigma * errors


SETTINGS = {
    **{
        loss: {"loss": loss, "f_scale": 2 * NOISE}
        for loss in ("soft_l1", "huber", "cauchy", "arctan")
    },
    "knee within the noise": {"loss": "soft_l1", "f_scale": 0.3 * NOISE},
    "jac": {"loss": "huber", "f_scale": NOISE, "jac": decay_slopes},
    "sigma": {"loss": "soft_l1", "sigma": SIGMA},
    "absolute sigma": {"loss": "huber", "f_scale": 1.5, "sigma": SIGMA, "absolute_sigma": True},
    "equality": {
        "loss": "soft_l1",
        "f_scale": NOISE,
        "constraints": lm.Linear([1, 0, 1], 2.5, 2.5),
    },
}


def assert_is_the_scatter(stderr, params):
    ratios = np.median(stderr, axis=0) / np.std(params, axis=0, ddof=1)
    assert ratios == pytest.approx(np.ones(len(ratios)), abs=0.25)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_errors_match_the_scatter_of_the_answers(name):
    y = series(200, SETTINGS[name].get("sigma", NOISE))
    fits = lm.fit_many(decay, T, y, START, **SETTINGS[name])
    assert fits.success.all()
    assert_is_the_scatter(fits.stderr, fits.params)


def test_they_match_it_where_there_are_no_outliers():
    fits = lm.fit_many(decay, T, series(200, share=0), START, **SETTINGS["knee within the noise"])
    assert_is_the_scatter(fits.stderr, fits.params)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_three_functions_give_one_covariance(name):
    y = series(2, SETTINGS[name].get("sigma", NOISE))
    fits = lm.fit_many(decay, T, y, START, **SETTINGS[name])
    for one, stderr, covariance in zip(y, fits.stderr, fits.covariance, strict=True):
        found, scale = lm.fit(decay, T, one, START, **SETTINGS[name]), np.outer(stderr, stderr)
        _, pcov = lm.curve_fit(decay, T, one, START, **SETTINGS[name])
        assert_allclose(found.covariance / scale, covariance / scale, atol=1e-3)
        assert_allclose(pcov / scale, covariance / scale, atol=1e-3)


def test_spikes_in_a_power_spectrum_do_not_inflate_the_errors(rng):
    def power(hertz, strength, corner):
        return strength / (hertz**2 + corner**2)

    hertz = np.linspace(10, 20_000, 300)
    clean, fits = power(hertz, 0.1, 600.0), []
    for _ in range(100):
        spikes = (rng.random(hertz.size) < 0.05) * rng.uniform(1, 20, hertz.size)
        y = clean * (1 + 0.03 * rng.standard_normal(hertz.size) + spikes)
        fits.append(lm.fit(power, hertz, y, [0.05, 300.0], sigma=0.03 * clean, loss="soft_l1"))
    assert_is_the_scatter([each.stderr for each in fits], [each.params for each in fits])
