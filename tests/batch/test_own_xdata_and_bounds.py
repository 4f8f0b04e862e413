"""`xdata` and bounds for each series, against a loop of single fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeWarning, curve_fit

from lmsolve import Ball, InfeasibleError, Linear, fit, fit_many
from tests.batch.joint import START, decay_means
from tests.fitting.models import T, decay, decay_slopes

_RANDOM = np.random.default_rng(8)
X = T * _RANDOM.uniform(0.5, 2, (6, 1))
Y = _RANDOM.normal(decay_means(6, _RANDOM, X), 0.3)
LB, UB = np.zeros((6, 3)), np.full((6, 3), np.inf)
LB[:, 2], UB[:, 1] = np.linspace(3, 0, 6), np.linspace(0.7, 1.5, 6)


def own_fits(model=decay, x=X, y=Y, p0=START, **arguments):
    return fit_many(model, x, y, p0, xdata_per_series=True, **arguments)


@pytest.mark.parametrize("route", [{}, {"vectorized": False}, {"jac": decay_slopes}])
def test_each_series_sees_its_own_xdata(route, singles):
    fits = own_fits(**route)
    assert not singles
    for k in range(6):
        params, covariance = curve_fit(decay, X[k], Y[k], START)
        assert_allclose(fits.params[k], params, rtol=1e-4)
        assert_allclose(fits.covariance[k], covariance, rtol=1e-3)


def test_xdata_broadcasts_along_a_leading_axis():
    y = np.stack([Y[:2], 2 * Y[:2], 3 * Y[:2]], axis=1)
    fits, flat = own_fits(x=X[:2, None], y=y), own_fits(x=X[:2], y=Y[:2])
    assert_allclose(fits.params[:, 2], flat.params * [3, 1, 3], rtol=1e-4)


@pytest.mark.parametrize("count", [2, 5])  # With two series, a mix-up of the axes keeps the shapes.
@pytest.mark.parametrize("vectorized", [None, True, False])
def test_each_series_may_have_several_predictors(count, vectorized, rng):
    x, y = rng.standard_normal((count, 2, 9)), rng.standard_normal((count, 9))
    fits = own_fits(lambda x, a, b: a * x[0] + b * x[1], x, y, None, vectorized=vectorized)
    assert_allclose(fits.params, np.vecdot(np.linalg.pinv(x.mT), y[:, None]), atol=1e-7)


def test_a_model_that_reduces_its_xdata_sees_one_series_at_a_time():
    fits = own_fits(lambda x, slope, mean: slope * (x - x.mean()) + mean, p0=None)
    assert_allclose(fits.params[:, 1], Y.mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("form", ["masked", "omitted"])
def test_padding_lets_series_differ_in_length(form):
    lengths = [25, 12, 20, 25, 9, 16]
    x = np.where(np.arange(len(T)) < np.c_[lengths], X, np.nan)
    fits = (
        own_fits(x=np.ma.masked_invalid(x))
        if form == "masked"
        else own_fits(x=x, nan_policy="omit")
    )
    assert_array_equal(fits.dof + 3, lengths)
    for k, m in enumerate(lengths):
        assert_allclose(fits.params[k], curve_fit(decay, X[k, :m], Y[k, :m], START)[0], rtol=1e-3)


def test_a_nan_in_one_series_xdata_fails_that_series():
    x = X.copy()
    x[3, 5] = np.nan
    with pytest.warns(OptimizeWarning, match="1 of 6"):
        assert_array_equal(own_fits(x=x).success, np.arange(6) != 3)


@pytest.mark.parametrize(
    "bounds",
    [
        (LB, UB),
        Bounds(LB, UB),
        {"height": (0, None), "rate": (0, UB[:, 1]), "floor": (LB[:, 2], None)},
    ],
    ids=["pair", "Bounds", "names"],
)
@pytest.mark.parametrize("p0", [START, None], ids=["start", "no start"])
def test_each_series_stays_in_its_own_box(bounds, p0, singles):
    def model(x, height, rate, floor):
        series = np.abs(x[..., -1:] - X[:, -1]).argmin(axis=-1).ravel()
        is_inside.append((np.ravel(floor) >= LB[series, 2]) & (np.ravel(rate) <= UB[series, 1]))
        return decay(x, height, rate, floor)

    is_inside = []
    fits = own_fits(model, p0=p0, bounds=bounds)
    assert np.concatenate(is_inside).all()
    assert not singles
    assert np.isnan(fits.stderr[:, 1:]).any(axis=0).all()
    for k in range(6):
        theirs, _ = curve_fit(decay, X[k], Y[k], [15, 0.5, 4], bounds=(LB[k], UB[k]), ftol=1e-13)
        assert_allclose(fits.params[k], theirs, rtol=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"loss": "huber"}, {"constraints": Linear([[1, 0, 1]], ub=20)}, {"constraints": Ball(18)}],
    ids=["alone", "robust", "halfspace", "ball"],
)
def test_own_boxes_may_fix_parameters_and_meet_sets(arguments):
    lb, ub = LB.copy(), UB.copy()
    lb[::2, 1] = ub[::2, 1]
    fits = own_fits(bounds=(lb, ub), **arguments)
    for k in range(6):
        single = fit(decay, X[k], Y[k], START, bounds=(lb[k], ub[k]), **arguments)
        assert_allclose(fits.params[k], single.params, rtol=1e-3)
        assert_allclose(fits.stderr[k], single.stderr, rtol=5e-3)
        assert fits.dof[k] == single.dof


def test_a_nan_in_one_series_box_fails_that_series():
    with pytest.warns(OptimizeWarning, match="1 of 6.*`bounds` contains NaN"):
        fits = own_fits(bounds={"floor": ([0, np.nan, 0, 0, 0, 0], None)})
    assert_array_equal(fits.success, np.arange(6) != 1)


def test_a_box_that_misses_the_set_fails_its_series_alone():
    with pytest.warns(OptimizeWarning, match="1 of 6"):
        fits = own_fits(bounds=(LB, UB), constraints=Ball(2.7).on(["floor"]))
    assert_array_equal(fits.success, np.arange(6) > 0)


@pytest.mark.parametrize(
    ("arguments", "error", "reason"),
    [
        ({"x": T}, ValueError, "leading axes of `ydata`"),
        ({"x": X[:4]}, ValueError, "leading axes of `ydata`"),
        ({"bounds": (LB[:4], UB[:4])}, ValueError, r"`bounds`.*\(6, 3\)"),
        ({"bounds": {"rate": (1, UB[:, 1])}}, InfeasibleError, r"'rate' in series \[0\]"),
    ],
)
def test_refusals_give_their_reason(arguments, error, reason):
    with pytest.raises(error, match=reason):
        own_fits(**arguments)
