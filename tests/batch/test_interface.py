"""What `fit_many` takes and returns, and what it does with series that cannot be fitted."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from lmsolve import PSD, Ball, Box, InfeasibleError, Simplex, Status, fit_many
from lmsolve._batch import blocks
from tests.batch.problems import ANGLE, TIME, peak, peaks, wave_data, waves

pytestmark = pytest.mark.filterwarnings("error")


def test_leading_axes_and_broadcast_starts(monkeypatch):
    y, p0 = peaks(6)
    flat = fit_many(peak, ANGLE, y, p0)
    stack = np.moveaxis(y.T.reshape(41, 2, 3).astype(np.uint16), 0, -1)
    stack.flags.writeable = False
    monkeypatch.setattr(blocks, "_BLOCK", 250)
    start = {"height": 900, "centre": p0[:, 1].reshape(2, 3), "width": [5, 4, 5]}
    fits = fit_many(peak, ANGLE, stack, start)
    assert fits.covariance.shape == (2, 3, 4, 4)
    assert fits.cost.shape == fits.dof.shape == fits.status.shape == fits.success.shape == (2, 3)
    assert_allclose(fits.params.reshape(6, 4), flat.params, rtol=1e-4)
    assert_allclose(fit_many(peak, ANGLE, y[0], p0[0]).params, flat.params[0], rtol=1e-6)


def test_one_number_starts_every_parameter():
    assert fit_many(waves, TIME, wave_data(2), 0.5).params.shape == (2, 4)


@pytest.mark.parametrize("shape", [(0,), (3, 0)])
def test_an_empty_batch(shape):
    fits = fit_many(peak, ANGLE, np.empty((*shape, 41)), np.empty((*shape, 4)))
    assert fits.params.shape == (*shape, 4)
    assert "0 of 0" in repr(fits)


def test_bad_series_spoil_no_other():
    def fragile(x, height, centre, width, floor):
        if np.any(floor < -1e3):
            raise ArithmeticError("too low")
        return peak(x, height, centre, width, floor) + 0 * np.exp(floor)

    y, p0 = peaks(12)
    sigma = np.ones(y.shape)
    clean = fit_many(peak, ANGLE, y, p0)
    y = np.ma.array(y)
    p0[0, 3], p0[1, 3], p0[2, 0], sigma[3, 0] = -1e4, 1e4, np.nan, 0.0
    y[4], y[5, 7], y[6], y[7], p0[7] = np.nan, np.inf, np.ma.masked, 5.0, [0, 0, 5, 5]
    with pytest.warns(OptimizeWarning, match=r"7 of 12 .* at \[0\], .*too low") as caught:
        fits = fit_many(fragile, ANGLE, y, p0, sigma=sigma)
    assert [warning.filename for warning in caught] == [__file__]
    assert fits.success.tolist() == [False] * 7 + [True] * 5
    assert (fits.status[:7] == Status.FAILED).all()
    assert np.isnan(fits.params[:7]).all()
    assert fits.cost[7] == 0
    assert np.isinf(fits.stderr[7, 1:3]).all()
    assert_allclose(fits.params[8:], clean.params[8:], rtol=1e-6)


@pytest.mark.parametrize("constraints", [Simplex(), Ball(), PSD()], ids=repr)
def test_wild_series_spoil_no_other_in_a_set(constraints):
    y, p0 = wave_data(8), np.ones((8, 4))
    clean = fit_many(waves, TIME, y, p0, constraints=constraints)
    y[0], y[1], y[2], y[3], p0[4], p0[5] = np.nan, 0.0, 1e150, 1e300, 1e300, 0.0
    with pytest.warns(OptimizeWarning, match="of 8"):
        fits = fit_many(waves, TIME, y, p0, constraints=constraints)
    assert fits.success[1]
    assert_allclose(fits.cost[5:], clean.cost[5:], rtol=1e-9)


def test_a_spent_budget_is_reported():
    with pytest.warns(OptimizeWarning, match="3 of 3"):
        fits = fit_many(peak, ANGLE, peaks(3)[0], [100, 0, 1, 0], max_nfev=3)
    assert (fits.status == Status.BUDGET).all()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"f": 3}, TypeError, "`f`"),
        ({"f": lambda x, a: a * x[1:], "p0": None}, ValueError, "shape"),
        ({"ydata": 1.0}, ValueError, "`ydata`"),
        ({"ydata": [[1, 2], [3]]}, ValueError, "`ydata`"),
        ({"ydata": np.full((2, 40), np.nan), "nan_policy": "raise"}, ValueError, "NaN"),
        ({"xdata": TIME * np.nan}, ValueError, "`xdata`"),
        ({"p0": np.ones((3, 4))}, ValueError, "`p0`"),
        ({"p0": np.ones(5)}, TypeError, "`p0`"),
        ({"p0": [1, 1, 1, np.nan]}, ValueError, "`p0`"),
        ({"p0": {"e": 1}}, ValueError, "'a', 'b', 'c', 'd'"),
        ({"sigma": np.ones(3)}, ValueError, "`sigma`"),
        ({"sigma": 0}, ValueError, "`sigma`"),
        ({"sigma": 1j}, ValueError, "`sigma`"),
        ({"constraints": Box(0, 1).on(["e"])}, ValueError, "unknown name"),
        ({"constraints": [Simplex(), Box(ub=0.1)]}, InfeasibleError, None),
        ({"loss": "square"}, ValueError, "`loss`"),
        ({"ftol": "tight"}, ValueError, "`ftol`"),
        ({"max_nfev": 0}, ValueError, "`max_nfev`"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy"),
        ({"tolerance": 1}, TypeError, "tolerance"),
        ({"n_jobs": 0}, ValueError, "`n_jobs`"),
        ({"vectorized": "yes"}, TypeError, "`vectorized`"),
    ],
)
def test_mistakes_raise_at_once(arguments, error, words):
    with pytest.raises(error, match=words):
        fit_many(**{"f": waves, "xdata": TIME, "ydata": wave_data(2)} | arguments)


@pytest.mark.parametrize("arguments", [{}, {"vectorized": False}, {"jac": "3-point"}])
def test_ctrl_c_gets_through(arguments):
    calls = []

    def model(t, a, b, c, d):
        calls.append(1)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return waves(t, a, b, c, d)

    with pytest.raises(KeyboardInterrupt):
        fit_many(model, TIME, wave_data(20), **arguments)
    assert len(calls) == 8


def test_workers_and_progress(capsys):
    y, p0 = peaks(30)
    y[17] = np.nan
    with pytest.warns(OptimizeWarning, match=r"1 of 30 .* at \[17\]"):
        alone, shared = [
            fit_many(lambda x, *p: peak(x, *p), ANGLE, y, p0, n_jobs=n_jobs, progress=True)
            for n_jobs in (None, 2)
        ]
    assert_allclose(shared.params, alone.params, rtol=1e-6)
    assert capsys.readouterr().err.count("30/30") >= 2


def test_fits_print_and_pickle():
    fits = fit_many(lambda t, slope: slope * t, TIME, wave_data(3))
    again = pickle.loads(pickle.dumps(fits))
    assert_array_equal(again.covariance, fits.covariance)
    assert repr(again) == repr(fits)
    assert "3 of 3 succeeded" in repr(fits)


def test_working_memory_does_not_grow(monkeypatch):
    def working_memory(count):
        y, p0 = peaks(count)
        y = np.asfortranarray(y.reshape(2, -1, 41), np.float32)
        tracemalloc.start()
        fits = fit_many(peak, ANGLE, y, p0.reshape(2, -1, 4))
        kept, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert fits.success.all()
        return most - kept

    monkeypatch.setattr(blocks, "_BLOCK", 20_000)
    assert working_memory(7000) < 1.2 * working_memory(700)
