"""What each release stored still opens, and what it declared can still be called."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import lmsolve as lm
from tests.releases import store
from tests.releases.store import T, V, X, Y

RELEASES = sorted(Path(__file__).parent.glob("version_*.pickle"))


def opened(path):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads(path.read_bytes())


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def stored(request):
    return opened(request.param)


@pytest.fixture(params=RELEASES[1:], ids=lambda path: path.stem)
def stored_since_2(request):
    return opened(request.param)


@pytest.mark.parametrize("name", store.sets())
def test_a_stored_set_is_the_same_set(stored, name):
    declared = stored["sets"][name]
    assert lm.project(V, declared) == pytest.approx(stored["projections"][name], abs=1e-9)
    if name != "Convex of constraints":  # Each cvxpy variable has an identity of its own.
        assert declared == store.sets()[name]


def test_a_stored_projector_gives_its_stored_projection(stored):
    then, now = stored["Projection"], stored["Projector"](V)
    assert now.x == pytest.approx(then.x, abs=1e-8)
    assert then.certified
    assert then.gap <= 1e-9
    assert (then.nit == 0) == (then.gap == 0)  # Only a formula takes no iteration.


def test_a_stored_result_is_whole(stored):
    then, now = stored["result"], store.objects()["result"]
    assert then.status is lm.Status(then.status)
    assert then.x == pytest.approx([0.75, 0, 0, 0.25])
    assert set(then) <= set(now)
    assert set(then.history[0]) <= set(now.history[0])


def test_a_stored_fit_is_whole(stored):
    found, (params, covariance) = stored["Fit"], curve_fit(store.decay, T, Y)
    assert found.params == pytest.approx(params, rel=1e-6)
    assert found.covariance == pytest.approx(covariance, rel=1e-4)
    assert "height" in found.summary()
    fresh = store.objects()["Fit"]
    bands = (np.array(each.predict(band="prediction")) for each in (found, fresh))
    assert next(bands) == pytest.approx(next(bands), abs=1e-6)


def test_a_stored_estimator_predicts_and_fits_again(stored):
    model = stored["CAVERegressor"]
    assert model.predict(X) == pytest.approx(clone(model).fit(X, Y).predict(X), abs=1e-8)


def test_stored_fits_are_whole(stored_since_2):
    fits, (params, covariance) = stored_since_2["Fits"], curve_fit(store.decay, T, Y)
    assert fits.names == ("height", "rate")
    assert fits.params[0] == pytest.approx(params, rel=1e-6)
    assert fits.covariance[0] == pytest.approx(covariance, rel=1e-3)
    assert fits.params[1, 0] == 3
    assert np.isnan(fits.stderr[1, 0])
    assert "2 of 2 succeeded" in repr(fits)
    assert vars(fits).keys() >= vars(store.objects()["Fits"]).keys()


def test_a_stored_selection_by_name_still_selects(stored_since_2):
    found = lm.fit(store.decay, T, Y, constraints=stored_since_2["named selection"])
    assert found.params[1] == 0.5
    assert found.flags == ("", "at bound")


def test_stored_multipliers_and_minima_are_whole(stored_since_2):
    result = stored_since_2["result with multipliers and minima"]
    assert np.concatenate(result.multipliers) == pytest.approx([0, 0, 1], abs=1e-6)
    assert [np.sign(each["x"][0]) for each in result.minima] == [1, -1]
    assert sum(each["count"] for each in result.minima) == 8


def test_a_stored_estimator_keeps_its_nonlinear_constraint(stored_since_2):
    model = stored_since_2["CAVERegressor on a sphere"]
    assert model.coef_ @ model.coef_ == pytest.approx(1)
    assert model.predict(X) == pytest.approx(clone(model).fit(X, Y).predict(X), abs=1e-6)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_is_still_valid(release):
    now = store.signatures()
    for name, then in json.loads(release.with_suffix(".json").read_text()).items():
        positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in then), name
        assert not any("_empty" in each[2] for each in now[name] if each not in then), name
