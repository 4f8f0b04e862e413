"""`fit_many` gives what `fit` and SciPy give one by one, and calls the model only in the set."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from benchmarks import nist
from lmsolve import (
    PSD,
    Ball,
    Linear,
    Monotone,
    NonNegative,
    Oracle,
    SecondOrderCone,
    Simplex,
    fit,
    fit_many,
)
from tests.batch.problems import ANGLE, TIME, decays, mixtures, peak, peaks, wave_data, waves

pytestmark = pytest.mark.filterwarnings("error")
ROWS = np.random.default_rng(1).standard_normal((9, 4))


def assert_as_fit(f, x, y, p0=None, sigma=None, **arguments):
    fits = fit_many(f, x, y, p0, sigma=sigma, **arguments)
    assert fits.success.all()
    for k in range(len(y)):
        start = p0[k] if np.ndim(p0) == 2 else p0
        errors = sigma[k] if np.ndim(sigma) == 2 else sigma
        with warnings.catch_warnings(action="ignore", category=optimize.OptimizeWarning):
            one = fit(f, x, y[k], start, sigma=errors, **arguments)
        assert (fits.names, fits.dof[k]) == (one.names, one.dof)
        assert_allclose(fits.cost[k], one.result.cost, rtol=1e-7)
        assert_allclose(fits.stderr[k], one.stderr, rtol=1e-3)
        spread = np.nan_to_num(one.stderr)
        assert (np.abs(fits.params[k] - one.params) <= 3e-3 * spread + 1e-6).all()
        misses = np.nan_to_num(fits.covariance[k] - one.covariance)
        assert (np.abs(misses) <= 2e-3 * np.outer(spread, spread)).all()
    return fits


def watched(model, is_inside):
    """Return the model, which now keeps in `outside` whether each call left the set."""

    def checked(x, a, b, c, d):
        checked.outside.append(not np.all(is_inside(np.array([a, b, c, d]).reshape(4, -1))))
        return model(x, a, b, c, d)

    checked.outside = []
    return checked


@pytest.mark.parametrize("seed", range(10))
def test_rocking_curves_are_no_worse_than_scipys(seed, singles):
    y, p0 = peaks(20, seed)
    fits = fit_many(peak, ANGLE, y, p0)
    for k in range(len(y)):
        params, covariance = optimize.curve_fit(peak, ANGLE, y[k], p0[k])
        assert fits.cost[k] <= 0.5 * np.sum((peak(ANGLE, *params) - y[k]) ** 2) * (1 + 1e-9)
        assert_allclose(fits.stderr[k], np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert not singles


@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": ([0, -3, 4, 40], [1000, 3, 5, 40])},
        {"sigma": np.linspace(5, 30, 41), "absolute_sigma": True},
        *({"loss": loss, "f_scale": 30} for loss in ("soft_l1", "huber", "cauchy", "arctan")),
    ],
    ids=lambda arguments: arguments.get("loss", next(iter(arguments))),
)
def test_arguments_on_the_fast_path(arguments, singles):
    y, p0 = peaks(6)
    y[:, 3] += 200
    assert_as_fit(peak, ANGLE, y, p0, **arguments)
    assert not singles


def is_semidefinite(p):
    return (p[1] == p[2]) & (np.linalg.eigvalsh(p.T.reshape(-1, 2, 2))[:, 0] >= 0)


SETS = {
    "simplex": (Simplex(), lambda p: (p >= 0).all(0) & (abs(p.sum(0) - 1) <= 1e-12)),
    "order": (
        [Monotone(), Linear(np.eye(4), 0, 1)],
        lambda p: (np.diff(p, axis=0, prepend=0, append=1) >= 0).all(0),
    ),
    "ball": (Ball(1.5, 0.25), lambda p: np.linalg.norm(p - 0.25, axis=0) <= 1.5),
    "diamond": (Ball(1.5, ord=1), lambda p: abs(p).sum(0) <= 1.5),
    "cone": (SecondOrderCone().on([3, 0, 1]), lambda p: np.hypot(p[0], p[1]) <= p[3]),
    "semidefinite": (PSD(), is_semidefinite),
    "density": (PSD(trace=1), lambda p: is_semidefinite(p) & (abs(p[0] + p[3] - 1) <= 1e-12)),
    "ball and bounds": (
        [Ball(), NonNegative()],
        lambda p: (np.linalg.norm(p, axis=0) <= 1) & (p >= 0).all(0),
    ),
    "two sets": (
        [Ball().on([0, 1]), Simplex().on([2, 3])],
        lambda p: (np.hypot(p[0], p[1]) <= 1) & (p[2:] >= 0).all(0),
    ),
    "rows": (Linear(ROWS, ub=1), lambda p: (ROWS @ p <= 1).all(0)),
}


@pytest.mark.parametrize("name", SETS)
def test_sets_on_the_fast_path(name, singles, rng):
    constraints, is_inside = SETS[name]
    model, y, p0 = watched(waves, is_inside), wave_data(12), 2 * rng.standard_normal((12, 4))
    fit_many(model, TIME, y, p0, constraints=constraints)
    assert not any(model.outside)
    assert not singles
    assert_as_fit(waves, TIME, y, p0, constraints=constraints)


def test_a_sum_an_order_and_bounds_by_name(singles):
    constraints = [Simplex().on(["slow", "fast"]), Monotone().on(["slow_rate", "fast_rate"])]
    p0 = {"slow_rate": 1.0, "fast_rate": 2.0}
    assert_as_fit(decays, TIME, mixtures(6), p0, constraints=constraints, bounds=(0, 4))
    assert not singles


@given(st.integers(0, 10**6), st.integers(1, 9), st.booleans())
def test_random_polyhedra_against_slsqp(seed, height, has_equality):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-2, 3, (height, 4)).astype(float)  # Some are parallel or degenerate.
    rows[:, 0] += ~rows.any(axis=1)
    upper = rng.integers(1, 3, height) / 2
    constraints = [optimize.LinearConstraint(rows, ub=upper)]
    constraints += [optimize.LinearConstraint([1, 2, 0, -1], 0, 0)] * has_equality
    model = watched(waves, lambda p: (rows @ p <= upper[:, None]).all(0) & (abs(p) <= 1).all(0))
    y = wave_data(8, seed)
    fits = fit_many(model, TIME, y, constraints=constraints, bounds=(-1, 1))
    assert fits.success.all()
    assert not any(model.outside)
    peer = optimize.minimize(
        lambda p: 0.5 * np.sum((waves(TIME, *p) - y[0]) ** 2),
        np.zeros(4),
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        constraints=constraints,
        options={"ftol": 1e-10},
    )
    assert_allclose(fits.cost[0], peer.fun, rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"constraints": Oracle(project=lambda p: np.maximum(p, 0))},
        {"constraints": optimize.NonlinearConstraint(lambda p: p @ p, 1, 1)},
        {"jac": "3-point"},
        {"ftol": 1e-15},
        {"loss": lambda z: np.array([z, 1 + 0 * z, 0 * z])},
        {"bounds": (0.5, 0.5)},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
def test_what_the_fast_path_cannot_take(arguments, singles):
    assert_as_fit(waves, TIME, wave_data(2), **arguments)
    assert singles == [0, 1]


@pytest.mark.parametrize(("shift", "unit"), [(1.7e9, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_units_and_offsets_do_not_matter(shift, unit, singles):
    y, p0 = peaks(10)
    p0 += 0.1  # A start of zero says nothing of the units.
    plain = fit_many(peak, ANGLE, y, p0)
    moved = fit_many(peak, unit * ANGLE + shift, unit * y, unit * p0 + [0, shift, 0, 0])
    assert_allclose(moved.cost, unit**2 * plain.cost, rtol=1e-8)
    assert_allclose(moved.stderr, unit * plain.stderr, rtol=1e-3)
    assert not singles


def test_a_noisy_model_is_left_to_the_single_solver(singles):
    y, p0 = peaks(2)
    fits = fit_many(lambda x, *p: peak(x, *p).astype(np.float32), ANGLE, y, p0)
    assert_allclose(fits.cost, fit_many(peak, ANGLE, y, p0).cost, rtol=1e-4)
    assert singles == [0, 1]


def test_exact_data(singles):
    _, truth = peaks(10)
    fits = fit_many(peak, ANGLE, [peak(ANGLE, *p) for p in truth], 1.1 * truth + 0.1)
    assert_allclose(fits.params, truth, rtol=1e-9, atol=1e-9)
    assert not singles


@pytest.mark.parametrize("takes_columns", [True, False])
def test_a_given_jacobian(takes_columns, singles):
    def jac(t, height, rate):
        columns = np.exp(-rate * t), -height * t * np.exp(-rate * t)
        return np.stack(columns, axis=-1) if takes_columns else np.column_stack(columns)

    assert_as_fit(lambda t, height, rate: height * np.exp(-rate * t), TIME, mixtures(5), jac=jac)
    assert not singles


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, k: np.array([a * math.exp(-k * each) for each in t]),
        lambda t, a, k: (a if k > 0 else 0.0) * np.exp(-k * t),
        lambda t, a, k: 10 * a * np.exp(-k * t) / np.exp(-k * t).sum(),
        lambda t, a, k: a * np.exp(k - k * t) / np.exp(k - k * t).max(),
    ],
    ids=["math", "branch", "sum", "max"],
)
def test_models_that_do_not_take_columns_are_found_out(model, singles):
    assert_as_fit(model, TIME, mixtures(4))
    assert not singles


def test_a_pandas_column_is_still_vectorised():
    calls = []

    def model(x, *params):
        calls.append(1)
        return peak(x, *params)

    y, p0 = peaks(200)
    fits = fit_many(model, pd.Series(ANGLE), y, p0)
    assert len(calls) < 200
    assert_allclose(fits.params, fit_many(peak, ANGLE, y, p0).params, rtol=1e-6)


@pytest.mark.parametrize(("vectorized", "ndim"), [(True, 2), (False, 0)])
def test_the_model_gets_only_the_form_that_was_asked_for(vectorized, ndim):
    seen = set()

    def model(x, height, centre, width, floor):
        seen.add(np.ndim(height))
        return peak(x, height, centre, width, floor)

    y, p0 = peaks(4)
    y[0], p0[0, 0] = 7.0, 0.0  # A flat series, for the single solver.
    assert fit_many(model, ANGLE, y, p0, vectorized=vectorized).success.all()
    assert seen == {ndim}


@pytest.mark.parametrize("sigma", [None, 0.1, 0.1 + 0.3j])
def test_complex_data(sigma, rng, singles):
    def impedance(w, resistance, time):
        return resistance / (1 + 1j * w * time)

    noise = rng.standard_normal((4, 80)).view(complex)
    y = impedance(TIME, *rng.uniform(1, 3, (2, 4, 1))) + 0.02 * noise
    assert_as_fit(impedance, TIME, np.ma.array(y, mask=rng.random(y.shape) < 0.1), sigma=sigma)
    assert not singles


def test_masked_and_omitted_points(rng, singles):
    y, p0 = peaks(5)
    sigma, is_bad = np.sqrt(y), rng.random(y.shape) < 0.2
    masked = assert_as_fit(peak, ANGLE, np.ma.array(y + 1e9 * is_bad, mask=is_bad), p0, sigma)
    assert_array_equal(masked.dof, 37 - is_bad.sum(axis=1))
    y[is_bad] = sigma[is_bad] = np.nan
    angle = np.where(np.arange(41) == 2, np.nan, ANGLE)
    assert_as_fit(peak, angle, y, p0, sigma, nan_policy="omit")
    assert not singles


def test_nist_from_both_starts(data_dir):
    for problem in nist.load(data_dir):
        fits = fit_many(problem.model, problem.x, [problem.y] * 2, problem.starts)
        assert nist.digits(fits.params, problem.certified) >= 4, problem.name
        if problem.name != "Lanczos1":  # Its residuals are rounding errors.
            assert nist.digits(fits.stderr, problem.stderr) >= 3, problem.name
