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


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def stored(request):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads(request.param.read_bytes())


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
    assert then.nit > 0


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


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_is_still_valid(release):
    now = store.signatures()
    for name, then in json.loads(release.with_suffix(".json").read_text()).items():
        positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in then), name
        assert not any("_empty" in each[2] for each in now[name] if each not in then), name
