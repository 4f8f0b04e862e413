"""CAVERegressor as a member of scikit-learn."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.ensemble import StackingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import lmsolve as lm
from lmsolve import CAVERegressor

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def small_sum(x):
    return [cp.sum(x) <= 1, x >= -1]


def on_unit_ball(v):
    return v / max(1.0, np.linalg.norm(v))


@pytest.fixture
def data(rng):
    X = rng.standard_normal((60, 4))
    return X, X @ [2.0, -1.0, 0.5, 1.0] + 3 + 0.1 * rng.standard_normal(60)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    ("model", "is_poor"),
    [
        (CAVERegressor(), False),
        (CAVERegressor(lm.Simplex()), False),
        (CAVERegressor(lm.NonNegative()), False),
        (CAVERegressor(lm.Ball(2), alpha=0.1, loss="huber"), False),
        (CAVERegressor(lm.Monotone()), True),
        (CAVERegressor(lm.Box(-0.01, 0.01)), True),
    ],
    ids=repr,
)
def test_passes_scikit_learns_checks(model, is_poor):
    assert get_tags(model).regressor_tags.poor_score is is_poor
    check_estimator(model)


def test_scikit_learn_is_imported_only_on_use():
    code = (
        "import sys, lmsolve; assert 'CAVERegressor' in dir(lmsolve);"
        "assert not hasattr(lmsolve, 'other'); assert 'sklearn' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def each_kind():
    x, t, matrix = cp.Variable(4), cp.Variable(4), cp.Variable((2, 2))
    return {
        "box": lm.Box(0, [1, 1, 2, 2]),
        "scipy": [Bounds(0, 1), LinearConstraint(np.ones(4), 1, 2)],
        "sparse rows": lm.Linear(sp.eye_array(4), ub=0.5),
        "blocks": [lm.Simplex().on([0, 1]), lm.Monotone(increasing=False).on(slice(2, 4))],
        "ball": lm.Ball(ord=1),
        "cone": lm.SecondOrderCone().on([1, 2, 3]),
        "psd": lm.PSD(),
        "oracle": lm.Oracle(on_unit_ball),
        "function": small_sum,
        "one bare": cp.norm(x) <= 1,
        "bare": [x >= 0, [cp.sum(x) == 1], lm.Box(ub=0.6)],
        "bare matrix": [matrix >= 0, cp.trace(matrix) <= cp.Parameter(value=1.0)],
        "attributes": lm.Convex(cp.sum(cp.exp(cp.Variable(2, nonneg=True))) <= 3).on([1, 2]),
        "convex": lm.Convex([-t <= x, x <= t, cp.sum(t) <= 1], variable=x),
    }


@pytest.mark.parametrize("kind", each_kind())
def test_clones_and_pickles(kind, data):
    X, y = data
    constraints = each_kind()[kind]
    model = CAVERegressor(constraints).fit(X, y)
    centred, target = X - X.mean(axis=0), y - y.mean()
    direct = lm.solve_constrained(
        lambda x: centred @ x - target, np.zeros(4), lambda x: centred, constraints=constraints
    )
    assert_allclose(model.coef_, direct.x, atol=1e-5)
    assert model.score(X, y) < 0.99, "the constraint should be active"
    stored = pickle.dumps(model)
    assert b"_estimator.regressor" not in stored
    assert_allclose(pickle.loads(stored).predict(X), model.predict(X))
    for copy in clone(clone(model)), pickle.loads(stored), clone(pickle.loads(stored)):
        assert_allclose(copy.fit(X, y).coef_, model.coef_, atol=1e-7)
    fitted = [value for name, value in vars(model).items() if name not in model.get_params()]
    assert {type(value) for value in fitted} <= {np.ndarray, float, int, type(None)}


def test_cvxpy_constraints_survive_ids_that_another_process_gives_out_again(data):
    X, y = data
    expected = CAVERegressor([lm.Ball(), lm.NonNegative()]).fit(X, y).coef_
    for ahead in range(2, 26):
        x = cp.Variable(4, var_id=cp.Variable().id + ahead)
        model = CAVERegressor([cp.norm(x) <= 1, x >= 0]).fit(X, y)
        assert_allclose(model.coef_, expected, atol=1e-6)


def test_different_cvxpy_variables_are_not_taken_for_copies(data):
    with pytest.raises(ValueError, match="variable"):
        CAVERegressor([cp.Variable(4) >= 0, cp.Variable(4) <= 1]).fit(*data)


def test_pipeline_and_cross_validation_match_a_peer(data):
    ours, theirs = (
        cross_val_score(make_pipeline(StandardScaler(), model), *data)
        for model in (CAVERegressor(lm.NonNegative()), LinearRegression(positive=True))
    )
    assert_allclose(ours, theirs)


def test_grid_search_over_constraints(data):
    x = cp.Variable(4)
    grid = [lm.Simplex(), [x >= 0, cp.sum(x) == 1], lambda x: [x >= 0], lm.Box(-5, 5)]
    search = GridSearchCV(CAVERegressor(), {"constraints": grid}, cv=3, error_score="raise")
    scores = search.fit(*data).cv_results_["mean_test_score"]
    assert scores[0] == pytest.approx(scores[1])
    assert scores[1] < scores[2] < scores[3]


def test_stacking_prefers_the_right_model(data):
    models = [("ridge", Ridge(1e-3)), ("neighbours", KNeighborsRegressor())]
    weights = StackingRegressor(models, CAVERegressor(lm.Simplex())).fit(*data).final_estimator_
    assert_allclose(weights.coef_, [1, 0], atol=0.05)


def test_the_documented_search_runs_on_a_dask_cluster():
    pytest.importorskip("distributed")
    page = (Path(__file__).parents[2] / "docs" / "estimator.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python no-run\n(.*?)```", page, re.DOTALL)
    # The scheduler's log shows that the workers did the fitting.
    spied = code.replace(
        "search.fit(X, y)", "search.fit(X, y); log = str(cluster.scheduler.transition_log)"
    )
    exec(spied, names := {"__name__": "__main__"})
    assert "_fit_and_score" in names["log"]
    X, y = load_diabetes(return_X_y=True)
    expected = [
        cross_val_score(CAVERegressor([lm.Ball(radius), lm.NonNegative()]), X, y, cv=3).mean()
        for radius in (10, 100, 1000)
    ]
    assert_allclose(names["search"].cv_results_["mean_test_score"], expected, atol=1e-6)


def test_leaves_the_callers_sparse_arrays_alone(data):
    X, y = data
    values, columns = X[:, ::-1].flatten(), np.tile(np.arange(3, -1, -1), 60)
    unsorted = sp.csr_array((values, columns, np.arange(0, 241, 4)))
    assert_allclose(CAVERegressor().fit(unsorted, y).coef_, LinearRegression().fit(X, y).coef_)
    assert_allclose(unsorted.data, X[:, ::-1].ravel())


def test_feature_names(data):
    frame = pd.DataFrame(data[0], columns=list("abcd"))
    model = CAVERegressor().fit(frame, pd.Series(data[1]))
    assert list(model.feature_names_in_) == list("abcd")
    assert_allclose(model.coef_, LinearRegression().fit(*data).coef_)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[list("badc")])


@pytest.mark.parametrize("abs_term", [None, "columns"])
def test_warm_start_resumes_and_survives_a_new_shape(data, abs_term):
    X, y = data
    model = CAVERegressor(abs_term=abs_term, loss="soft_l1", f_scale=0.05, warm_start=True)
    first, coef = model.fit(X + 100, y).n_iter_, model.coef_
    assert model.fit(X + 100, y).n_iter_ < first
    assert model.coef_ is not coef
    assert_allclose(model.coef_, coef, atol=1e-5)
    assert_allclose(model.fit(X[:, :2], y).coef_, clone(model).fit(X[:, :2], y).coef_)


def test_warns_when_it_falls_short(data):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = CAVERegressor(lm.Simplex(), loss="cauchy", f_scale=0.01, max_iter=1).fit(*data)
    assert model.coef_.min() >= 0
    assert model.coef_.sum() == pytest.approx(1)
    with pytest.warns(ConvergenceWarning, match="needs an exact fit"):
        CAVERegressor(lm.Simplex(), method="ilmm-ep").fit(*data)


@pytest.mark.parametrize(
    "given",
    [
        {"abs_term": "none"},
        {"abs_term": "identity"},
        {"alpha": -1},
        {"alpha": np.nan},
        {"tol": "small"},
        {"max_iter": 0},
        {"loss": "l1"},
        {"loss": lambda z: z},
        {"f_scale": 0, "loss": "huber"},
        {"method": "newton"},
        {"fit_intercept": "no"},
        {"constraints": "positive"},
    ],
    ids=lambda given: next(iter(given)),
)
def test_a_bad_parameter_is_named(data, given):
    with pytest.raises((ValueError, TypeError), match=next(iter(given))):
        CAVERegressor(**given).fit(*data)


def test_bad_data_and_empty_sets(data):
    X, y = data
    with pytest.raises(ValueError, match="equal width"):
        CAVERegressor(abs_term="columns").fit(X[:, :3], y)
    with pytest.raises(ValueError, match="negative"):
        CAVERegressor().fit(X, y, X[:, 0])
    with pytest.raises(lm.InfeasibleError):
        CAVERegressor([lm.Simplex(), lm.Box(ub=0.1)]).fit(X, y)
