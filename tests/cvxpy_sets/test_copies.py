"""Clones of an estimator and copies of a projector state the set that the original does."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from sklearn.base import clone

from lmsolve import CAVERegressor, Convex, Projector


@pytest.mark.parametrize("form", ["bare", "function", "selected", "callback"])
def test_copies_of_a_projector_keep_the_parameters_that_it_read(form):
    radius = cp.Parameter(nonneg=True, value=1.0)
    disc = {
        "bare": cp.norm(cp.Variable(2)) <= radius,
        "function": lambda x: [cp.norm(x) <= radius],
        "selected": Convex(lambda x: [cp.norm(x) <= radius]).on([1, 0]).on(slice(2)),
        "callback": cp.norm(cp.Variable(2)) <= cp.CallbackParam(lambda: radius.value),
    }[form]
    original = Projector(disc, 2)
    radius.value = 2.0
    copies = copy.copy(original), copy.deepcopy(original), pickle.loads(pickle.dumps(original))
    for each in (original, *copies):
        np.testing.assert_allclose(each([3.0, 4.0]).x, [0.6, 0.8], atol=1e-9)


@pytest.mark.parametrize("place", ["bounds", "a constraint of its own"])
def test_a_clone_of_a_fitted_estimator_keeps_a_parameter_in(place):
    X = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 3)))[0]
    y = X @ [2.0, -1.0, 0.5]
    if place == "bounds":
        constraints = [cp.Variable(3, bounds=[cp.Parameter(3, value=np.zeros(3)), None]) <= 1]
    else:
        x, limit = cp.Variable(3), cp.Parameter(value=1.0)
        constraints = [x >= 0, x <= limit, limit >= 0]
    model = CAVERegressor(constraints, fit_intercept=False).fit(X, y)
    for fitted in model, clone(model).fit(X, y):
        np.testing.assert_allclose(fitted.coef_, [1.0, 0.0, 0.5], atol=1e-7)
