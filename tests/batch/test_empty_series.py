"""Stacks in which some series hold noise alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import leastsq

from lmsolve import Status, fit_many
from tests.batch.problems import ANGLE, curves, peak

ECHOES, START = np.array([12.0, 28, 44, 60, 76]), [1000.0, 40.0]
IS_EMPTY = np.arange(100) % 5 == 0

pytestmark = pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")


def relaxation(echoes, signal, lifetime):
    return signal * np.exp(-echoes / lifetime)


def voxels(rng):
    params = rng.uniform([500, 20], [1500, 80], (100, 2))
    noise = rng.normal(0, 15, (100, 5, 2)) @ [1, 1j]
    return np.abs(curves(relaxation, ECHOES, params) * ~IS_EMPTY[:, None] + noise)


def spots(rng, heights):
    params = rng.uniform([1, -5, 3, 20], [1, 5, 6, 40], (100, 4))
    params[:, 0] = heights
    return rng.normal(curves(peak, ANGLE, params), 3.0), params


def costs_by_minpack(model, x, stack, starts):
    def cost(y, start):
        info = leastsq(lambda p: model(x, *p) - y, start, full_output=True)[2]
        return 0.5 * info["fvec"] @ info["fvec"]

    return list(map(cost, stack, starts))


@pytest.mark.parametrize("seed", range(3))
def test_air_costs_little_and_leaves_the_tissue_alone(seed):
    def model(echoes, signal, lifetime):
        calls.append(1)
        return relaxation(echoes, signal, lifetime)

    y, calls = voxels(np.random.default_rng(seed)), []
    fits = fit_many(model, ECHOES, y, START)
    assert np.isinf(fits.stderr[IS_EMPTY]).any()
    assert len(calls) < 10 * len(y)  # A loop of MINPACK takes some 25 calls a series.
    assert fits.success[~IS_EMPTY].all()
    theirs = costs_by_minpack(relaxation, ECHOES, y[~IS_EMPTY], [START] * 80)
    assert_allclose(fits.cost[~IS_EMPTY], theirs, rtol=1e-5)


def test_a_series_without_a_minimum_keeps_its_values_with_infinite_errors():
    y, _ = spots(np.random.default_rng(1), 100.0 * ~IS_EMPTY)
    fits = fit_many(peak, ANGLE, y, [80, 0, 5, 30])
    is_ended = ~fits.success
    assert is_ended.any()
    assert not is_ended[~IS_EMPTY].any()
    assert_array_equal(fits.status[is_ended], Status.BUDGET)
    assert np.isinf(fits.stderr[is_ended]).all()
    misfits = curves(peak, ANGLE, fits.params) - y
    assert_allclose(fits.cost, 0.5 * np.sum(misfits**2, axis=1), rtol=1e-6)


def test_a_faint_signal_is_not_taken_for_noise(rng):
    y, truth = spots(rng, np.where(IS_EMPTY, 15.0, 100.0))
    fits = fit_many(peak, ANGLE, y, [80, 0, 5, 30])
    assert fits.success.all()
    assert_allclose(fits.cost, costs_by_minpack(peak, ANGLE, y, truth), rtol=1e-5)


def test_empty_series_take_part_in_a_joint_fit(rng):
    y = rng.normal(relaxation(ECHOES, 1000.0 * ~IS_EMPTY[:, None], 50), 15)
    fits, tissue = (
        fit_many(relaxation, ECHOES, each, START, shared=["lifetime"]) for each in (y, y[~IS_EMPTY])
    )
    assert fits.success.all()
    assert fits.params[0, 1] == pytest.approx(tissue.params[0, 1], abs=0.2 * tissue.stderr[0, 1])
