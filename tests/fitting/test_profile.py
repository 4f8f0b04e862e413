"""Profile intervals, against MINOS, closed forms and their definition."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import NonlinearConstraint, OptimizeWarning, brentq, least_squares

from lmsolve import Ball, Convex, Linear, Monotone, Oracle, Simplex, fit
from tests.fitting.models import (
    SETS,
    TRUTH,
    T,
    by_slsqp,
    decay,
    decay_slopes,
    half_deviance,
    line,
    watched,
)

Y = np.random.default_rng(4).normal(decay(T, *TRUTH), 2.0)
COUNTS = np.random.default_rng(1).poisson(decay(T, *TRUTH))
KNOWN = {"sigma": 2.0, "absolute_sigma": True}
Z = stats.norm.ppf(0.975)

pytestmark = pytest.mark.filterwarnings("error:The profile")


def identity(_, *params):
    return np.array(params)


def chi_square(params):
    return np.sum((decay(T, *params) - Y) ** 2) / 4


def profile(found, level=0.95):
    return found.conf_int(level, method="profile")


def by_minos(cost, start, level=0.95, rise=1.0, limits=None):
    minuit = Minuit(cost, start)
    minuit.errordef, minuit.tol, minuit.strategy = rise, 1e-4, 2
    minuit.limits = limits or [(None, None)] * len(start)
    with np.errstate(all="ignore"):
        errors = minuit.migrad().minos(cl=level).merrors.values()
    assert all(each.is_valid for each in errors)
    return np.array([[each.min + each.lower, each.min + each.upper] for each in errors])


def assert_same_ends(ours, theirs, share=2e-3):
    assert_allclose((ours - theirs) / np.ptp(theirs, axis=1, keepdims=True), 0, atol=share)


@pytest.mark.parametrize(("level", "jac"), [(0.68, None), (0.95, decay_slopes), (0.99, "cs")])
def test_known_noise_gives_the_ends_of_minos(level, jac):
    found, theirs = fit(decay, T, Y, TRUTH, jac=jac, **KNOWN), by_minos(chi_square, TRUTH, level)
    assert_same_ends(profile(found, level), theirs)
    assert not np.allclose(found.conf_int(level), theirs, rtol=0.01)


def test_estimated_noise_takes_the_quantile_of_f():
    found = fit(decay, T, Y, TRUTH)
    rise = chi_square(found.params) / 22 * stats.f.ppf(0.95, 1, 22) / Z**2
    assert_same_ends(profile(found), by_minos(chi_square, TRUTH, rise=rise))


def test_counts_give_the_ends_of_minos():
    found = fit(decay, T, COUNTS, TRUTH, noise="poisson")
    theirs = by_minos(lambda p: 2 * half_deviance(decay(T, *p), COUNTS), TRUTH, 0.9)
    assert_same_ends(profile(found, 0.9), theirs)


@pytest.mark.parametrize("low", [1.0, 3.0], ids=["near", "on"])
def test_a_bound_shapes_every_interval_as_in_minos(low):
    model, calls = watched(decay)
    ends = profile(fit(model, T, Y, [20, 1, 4], bounds={"floor": (low, None)}, **KNOWN))
    limits = [(None, None), (None, None), (low, None)]
    assert_same_ends(ends, by_minos(chi_square, [20, 1, 4], limits=limits), 5e-3)
    assert ends[2, 0] == low == np.min(calls, axis=0)[2]


def test_errors_in_x_give_the_ends_of_minos(rng):
    x, y = rng.normal(T, 0.7), rng.normal(line(T, 2, 1), 0.5)
    found = fit(line, x, y, sigma=0.5, sigma_x=0.7, absolute_sigma=True)
    theirs = by_minos(lambda p: np.sum((line(x, *p) - y) ** 2) / (0.25 + 0.49 * p[0] ** 2), [2, 1])
    assert_same_ends(profile(found), theirs)


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0.3, 0.999), st.booleans(), st.sampled_from([1e-8, 1, 1e8]))
def test_a_linear_model_has_its_linear_intervals(seed, level, is_absolute, unit):
    y = unit * np.random.default_rng(seed).normal(line(T, 2, 1))
    found = fit(line, T, y, [unit, unit], sigma=unit, absolute_sigma=is_absolute)
    assert_same_ends(profile(found, level), found.conf_int(level, method="linear"), 1e-4)


@settings(max_examples=15)
@given(st.floats(-6, 4))
def test_a_mean_that_cannot_be_negative_has_its_closed_form(y):
    found = fit(lambda _, mean: [mean], None, [y], bounds=(0, np.inf), absolute_sigma=True)
    expected = [max(y - Z, 0), y + np.hypot(Z, min(y, 0))]
    assert_allclose(profile(found), [expected], atol=1e-4)


@pytest.mark.parametrize("total", [0, 1, 7])
def test_a_few_counts_have_their_likelihood_ratio_interval(total):
    def excess(mean):
        return 2 * half_deviance(np.array([4 * mean]), np.array([total])) - Z**2

    found = fit(
        lambda x, mean: mean + 0 * x, T[:4], [total, 0, 0, 0], bounds=(0, np.inf), noise="poisson"
    )
    expected = [total and brentq(excess, 1e-9, total / 4), brentq(excess, total / 4, 99)]
    assert_allclose(profile(found), [expected], rtol=1e-4)


@pytest.mark.parametrize("name", SETS)
def test_each_end_bounds_the_part_of_the_set_where_the_cost_is_low(name):
    (constraints, slack), (model, calls) = SETS[name], watched(decay)
    found = fit(model, T, Y, [14, 1, 1], constraints=constraints, **KNOWN)
    assert abs(slack(found.params)) < 1e-7

    def slacks(params):
        return [slack(params), chi_square(found.params) + Z**2 - chi_square(params)]

    box = [(5, 30), (0.2, 3), (-9, 9)]  # It only keeps SLSQP from straying.
    extremes = [
        [
            by_slsqp(lambda p, c=side * axis: c @ p, found.params, slacks, bounds=box).x @ axis
            for side in (1, -1)
        ]
        for axis in np.eye(3)
    ]
    assert_same_ends(profile(found), np.array(extremes))
    assert min(map(slack, calls)) >= -1e-7


@pytest.mark.parametrize(
    ("constraints", "ends"),
    [
        (Simplex(), [[0, 1], [0, 1]]),
        (Ball(2, [1, 0]), [[-1, 3], [-2, 2]]),
        (Ball(ord=1), [[-1, 1], [-1, 1]]),
        (Linear([[1, 1], [1, -1]], [0, -1], [2, 1]), [[-0.5, 1.5], [-0.5, 1.5]]),
        (Oracle(lambda v: v / max(1, np.linalg.norm(v))), [[-1, 1], [-1, 1]]),
    ],
    ids=["simplex", "ball", "diamond", "rows", "oracle"],
)
def test_weak_data_leave_the_extent_of_the_set(constraints, ends):
    found = fit(
        identity, None, [0.3, 0.4], [0, 0], sigma=9, absolute_sigma=True, constraints=constraints
    )
    assert_allclose(profile(found), ends, atol=1e-4)


def test_an_ordered_pair_moves_together_one_way_and_alone_the_other():
    found = fit(identity, None, [0, 0], [0, 1], absolute_sigma=True, constraints=Monotone())
    assert_allclose(profile(found), [[-Z, Z / 2**0.5], [-Z / 2**0.5, Z]], atol=1e-4)


def test_a_parameter_that_cannot_move_has_a_point_for_its_interval():
    without = fit(lambda t, a, b: decay(t, a, b, 2), T, Y, [20, 1])
    for fixing in {"bounds": {"floor": (2, 2)}}, {"constraints": Linear([[0, 0, 3]], 6, 6)}:
        ends = profile(fit(decay, T, Y, TRUTH, **fixing))
        assert_allclose(ends, [*profile(without), [2, 2]], rtol=1e-4)


def test_a_cost_that_levels_off_leaves_an_infinite_end():
    found = fit(lambda _, rate: [np.exp(-rate)], None, [0.1], sigma=0.1, absolute_sigma=True)
    assert_allclose(profile(found), [[-np.log(0.1 + 0.1 * Z), np.inf]], rtol=1e-4)


def test_unidentified_parameters_have_no_ends_and_spare_the_others():
    with pytest.warns(OptimizeWarning, match="unidentified"):
        found = fit(lambda t, slope, a, b: slope * t + a + b, T, Y)
    expected = [fit(line, T, Y).conf_int()[0], [-np.inf, np.inf], [-np.inf, np.inf]]
    assert_allclose(profile(found), expected, rtol=1e-4)


def test_without_degrees_of_freedom_only_the_set_ends_an_interval():
    with pytest.warns(OptimizeWarning, match="degrees of freedom"):
        found = fit(line, [0, 1], [1, 2], bounds={"slope": (0, None)})
    assert_array_equal(profile(found), [[0, np.inf], [-np.inf, np.inf]])
    with pytest.warns(OptimizeWarning, match="degrees of freedom"):
        found = fit(line, [0, 1], [1, 2], constraints=Ball(3))
    assert_allclose(profile(found), [[-3, 3], [-3, 3]], atol=1e-3)


def test_an_interval_follows_a_change_of_parameter():
    rates = profile(fit(decay, T, Y, TRUTH))
    lifetimes = profile(fit(lambda t, a, tau, b: decay(t, a, 1 / tau, b), T, Y, TRUTH))
    assert_allclose(lifetimes, [rates[0], 1 / rates[1, ::-1], rates[2]], rtol=1e-3)


def test_a_robust_profile_is_level_at_its_ends_and_near_the_sandwich(rng):
    t = np.linspace(0, 4, 200)
    y = line(t, 2, 1) + rng.standard_t(2, len(t))
    found = fit(line, t, y, loss="soft_l1")
    ends = profile(found)
    costs = [
        least_squares(lambda b, a=a: line(t, a, b) - y, 1.0, loss="soft_l1").cost for a in ends[0]
    ]
    assert costs[0] == pytest.approx(costs[1], abs=1e-3)
    assert_same_ends(ends, found.conf_int(), 0.1)


def test_masks_omissions_and_correlated_errors_carry_over():
    is_bad = np.arange(len(T)) % 6 == 1
    plain = profile(fit(line, T[~is_bad], Y[~is_bad]))
    assert_same_ends(profile(fit(line, T, np.ma.array(Y + 99 * is_bad, mask=is_bad))), plain)
    assert_same_ends(profile(fit(line, T, np.where(is_bad, np.nan, Y), nan_policy="omit")), plain)
    found = fit(line, T, Y, sigma=np.exp(-np.abs(T - T[:, None])))
    assert_same_ends(profile(found), found.conf_int(), 1e-4)


def test_later_changes_to_the_arguments_leave_the_profile_alone():
    y, limit = Y.copy(), cp.Parameter(value=-3.0)
    found = fit(line, T, y, constraints=Convex(lambda p: [p[0] >= limit]))
    params, before = found.params.copy(), profile(found)
    y[:], limit.value = 0, 5.0
    assert_allclose(profile(found), before)
    assert_array_equal(found.params, params)


def test_mistaken_arguments_are_named():
    found = fit(line, T, Y)
    with pytest.raises(ValueError, match=r"`method`.*linear.*profile"):
        found.conf_int(method="minos")
    with pytest.raises(ValueError, match="`level`"):
        profile(found, 95)
    with pytest.raises(TypeError, match="positional"):
        found.conf_int(0.95, "profile")


@pytest.mark.parametrize(
    "arguments",
    [
        {"noise": "poisson", "bounds": {"offset": (0, 11)}},
        {"sigma_x": 0.1, "constraints": Ball(12).on(["offset"])},
        {"loss": "huber", "jac": lambda t, *_: np.vander(t, 2), "callback": lambda _: None},
    ],
    ids=["counts", "errors in x", "local functions"],
)
def test_a_pickled_fit_keeps_its_profile_and_its_noise(arguments):
    found = fit(line, T, COUNTS, [-1, 10], **arguments)
    opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(found))))
    assert opened.summary() == found.summary()
    assert_array_equal(opened.x_fitted, found.x_fitted)
    assert_array_equal(opened.predict(band="prediction"), found.predict(band="prediction"))
    assert_same_ends(profile(opened), profile(found), 1e-4)


@pytest.mark.parametrize(
    "constraints",
    [Oracle(lambda v: v.clip(-30, 30)), NonlinearConstraint(lambda p: p @ p, 0, 900)],
    ids=["oracle", "nonlinear"],
)
def test_a_fit_that_lost_its_constraints_refuses_the_profile_alone(constraints):
    found = fit(line, T, Y, constraints=constraints)
    opened = pickle.loads(pickle.dumps(found))
    with pytest.raises(ValueError, match="fit again"):
        profile(opened)
    assert_array_equal(opened.conf_int(), found.conf_int())
    assert_array_equal(opened.predict(band="confidence"), found.predict(band="confidence"))
    assert_same_ends(profile(copy.deepcopy(found)), found.conf_int())


def test_a_fit_that_lost_its_model_refuses_the_profile_alone():
    found = fit(lambda t, slope: slope * t, T, Y)
    found.model = None  # The way to store the fit of a function that cannot be pickled.
    opened = pickle.loads(pickle.dumps(found))
    with pytest.raises(ValueError, match="fit again"):
        profile(opened)
    assert_array_equal(opened.conf_int(), found.conf_int())
    assert opened.summary() == found.summary()
