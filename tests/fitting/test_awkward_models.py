"""Coarse models, the edges of a domain, and later changes to what a fit was given."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import lmsolve as lm
from tests.fitting.models import decay

T, START = np.linspace(0.1, 4, 25), [1, 0.5, 0]
STACK = np.random.default_rng(0).normal(decay(T, np.linspace(2, 4, 5)[:, None], 1, 0.5), 0.03)


def joint(model=decay, start=START, **more):
    return lm.fit_many(model, T, STACK, start, shared="rate", **more)


@pytest.mark.parametrize("kind", ["single", "rounded"])
def test_a_coarse_model_finds_the_same_shared_value(kind):
    def coarse(t, height, rate, floor):
        values = decay(t, height, rate, floor)
        return values.astype("f4") if kind == "single" else values.round(6)

    found, exact = joint(coarse, diff_step=None if kind == "single" else 1e-3), joint()
    assert_allclose(found.params, exact.params, atol=1e-3)
    assert_allclose(found.stderr, exact.stderr, rtol=0.02)


@pytest.mark.parametrize("wild", [np.inf, -1e4])
def test_one_wild_start_does_not_move_the_shared_one(wild):
    starts = np.tile(START, (5, 1))
    starts[3, 1] = wild
    assert_allclose(joint(start=starts).params, joint().params, rtol=1e-5)


def test_the_models_exception_is_passed_on_with_shared():
    def broken(t, height, rate, floor):
        raise KeyError("mine")

    with pytest.warns(OptimizeWarning, match="KeyError: 'mine'"):
        joint(broken)


def test_a_set_that_is_flat_at_the_start_still_holds_for_each_series():
    def product(p):
        return max(p[1] - 0.8, 0) ** 3 * p[0]

    found = lm.fit_many(
        decay,
        T,
        STACK[:2],
        START,
        shared="rate",
        constraints=NonlinearConstraint(product, -np.inf, 1e-3),
    )
    assert not max(map(product, found.params)) > 1.001e-3


@pytest.mark.parametrize("shared", [None, "rate"])
def test_a_forgotten_flag_for_xdata_is_named(shared):
    with pytest.raises(ValueError, match="xdata_per_series"):
        lm.fit_many(decay, np.tile(T, (5, 1)), STACK, START, shared=shared)


def test_a_bound_on_a_default_argument_says_how_to_fit_it():
    with pytest.raises(ValueError, match="give it a start in `p0`"):
        lm.fit(lambda t, a, k=1.0: decay(t, a, k, 0), T, STACK[0], {"a": 2}, bounds={"k": (0, 9)})


@pytest.mark.filterwarnings("ignore:invalid value")
def test_errors_in_x_at_either_edge_of_the_domain():
    x = np.linspace(0, 1, 25)
    y = np.append(2 * np.sqrt(1 - x[:-1]) + 1, 1.4)
    errors = {"sigma": 0.05, "sigma_x": 0.05}
    upper = lm.fit(lambda x, a, c: a * np.sqrt(1 - x) + c, x, y, [1, 1], **errors)
    lower = lm.fit(lambda x, a, c: a * np.sqrt(1 + x) + c, -x, y, [1, 1], **errors)
    assert_allclose(upper.params, lower.params, rtol=1e-4)


def test_errors_in_x_leave_the_model_its_errstate():
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        lm.fit(lambda x, a: a * x + np.fmax(np.log(a - 1.5), 0), T, 2 * T, [1], sigma_x=0.1)


def test_a_profile_that_finds_a_better_minimum_says_so():
    found = lm.fit(lambda t, a, w: a * np.sin(w * t), T, np.sin(3 * T), [0.1, 5])
    with pytest.warns(OptimizeWarning, match="lower cost"):
        found.conf_int(method="profile")


def test_a_profile_outlasts_a_copy_and_a_change_to_xdata():
    x, limit = pd.Series(T.copy()), {"type": "ineq", "fun": lambda p: 9 - p[0] * p[1]}
    found = lm.fit(decay, x, STACK[0], START, constraints=limit)
    before = found.conf_int(method="profile")
    x *= 2
    assert_allclose(copy.copy(found).conf_int(method="profile"), before)


def test_a_sparse_sandwich_allows_for_negative_curvature(rng):
    def errors(n):
        A = sp.kron(sp.eye_array(n), np.ones((40, 1)), format="csr")
        result = lm.solve_constrained(
            lambda x: A @ x - y[: 40 * n],
            np.zeros(n),
            lambda x: A,
            loss="cauchy",
            options={"covariance": range(50)},
        )
        return np.sqrt(result.covariance.diagonal())

    y = rng.standard_t(3, 40 * 201)
    assert_allclose(errors(201), errors(200), rtol=0.04)  # The second takes the dense rule.
