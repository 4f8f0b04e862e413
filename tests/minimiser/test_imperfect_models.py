"""Models as users write them: noisy, with jumps, raising at a bound, or with a wrong Jacobian."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, least_squares

import lmsolve as lm
from tests.problems import START, Recorded, decay, decay_jac

T = np.linspace(0.1, 10, 50)
POSITIVE = (0, np.inf)


def noise(size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(len(T))


def relaxation(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def strict_decay(t, height, lifetime):
    if lifetime <= 0:
        raise ValueError("a lifetime must be positive")
    return height * np.exp(-t / lifetime)


ROUGHENINGS = {
    "six digits": lambda y: np.array([float(f"{value:.6g}") for value in y]),
    "four digits": lambda y: np.array([float(f"{value:.4g}") for value in y]),
    "three decimals": lambda y: y.round(3),
    "jitter": lambda y: y + 1e-5 * np.sin(1e13 * y),
}


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 10)])
@pytest.mark.parametrize("name", ROUGHENINGS)
def test_a_rough_model_gets_the_fit_and_the_errors_of_the_smooth_one(name, bounds):
    y = relaxation(T, 3, 0.7, 0.5) + noise(0.03)
    best, covariance = curve_fit(relaxation, T, y)
    found = lm.fit(
        lambda t, *p: ROUGHENINGS[name](relaxation(t, *p)), T, y, [1, 1, 1], bounds=bounds
    )
    assert np.all(np.abs(found.params - best) < 0.3 * found.stderr)
    assert found.stderr == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.05)


def test_a_fit_through_an_adaptive_integrator_ends_at_its_noise():
    def gate(p, **accuracy):
        def rate(t, g):
            v = 2 * math.sin(t) + math.sin(3.7 * t)
            return p[0] * math.exp(v) * (1 - g) - p[1] * math.exp(-v) * g

        return p[2] * solve_ivp(rate, (0, 10), [0.0], "LSODA", t_eval=T, **accuracy).y[0]

    y = gate([1, 0.5, 2], rtol=1e-8, atol=1e-10) + noise(0.05)
    result = lm.solve_constrained(lambda p: gate(p, rtol=1e-4) - y, [2, 0.3, 3], max_nfev=200)
    best = least_squares(lambda p: gate(p, rtol=1e-8, atol=1e-10) - y, result.x, diff_step=1e-4)
    assert result.success
    assert np.linalg.norm(best.jac @ (result.x - best.x)) < 0.5 * 0.05


@pytest.mark.parametrize("edge", [4.05, T[20]], ids=["between samples", "on a sample"])
@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_a_jump_is_no_slope_and_its_position_is_named(edge, jac):
    is_after = edge < T
    y = 1 + is_after + noise(0.05)
    result = lm.solve_constrained(lambda p: np.where(p[2] < T, p[1], p[0]) - y, [0, 1, edge], jac)
    assert result.success
    assert result.x[:2] == pytest.approx([y[~is_after].mean(), y[is_after].mean()])
    assert "x[2]" in result.message


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "curve",
    [lambda a, b: a * (1 - np.exp(-T / b)), lambda a, b: a * T / (b + T)],
    ids=["exponential", "hyperbola"],
)
def test_a_level_valley_is_a_success_within_a_small_budget(curve, seed):
    y = 0.5 * T + 0.004 * T**2 + noise(0.05, seed)
    result = lm.solve_constrained(lambda p: curve(*p) - y, [1, 1], bounds=POSITIVE, max_nfev=100)
    assert result.success
    assert result.cost == pytest.approx(0.5 * (y @ y - (T @ y) ** 2 / (T @ T)), rel=1e-2)


def test_a_valley_that_still_falls_is_no_success():
    y = 0.5 * T + 0.004 * T**2 + noise(0.05)
    result = lm.solve_constrained(lambda p: p[0] * (1 - np.exp(-T / p[1])) - y, [1, 1], max_nfev=15)
    assert result.status is lm.Status.BUDGET


@pytest.mark.parametrize("constraints", [None, lm.Linear([[1, 1]], ub=20), lm.Ball(20)])
@pytest.mark.parametrize("start", [[1, 5], [1, 0]])
def test_a_model_that_rejects_its_bound_is_kept_off_it(start, constraints):
    y = strict_decay(T, 3, 0.3) + noise(0.02)
    fun = Recorded(lambda p: strict_decay(T, *p) - y)
    result = lm.solve_constrained(fun, start, bounds=POSITIVE, constraints=constraints)
    assert result.x == pytest.approx(curve_fit(strict_decay, T, y, [3, 0.3])[0], rel=1e-5)
    assert sum(p[1] == 0 for p in fun.points) <= 1


@settings(max_examples=25, deadline=None)
@given(st.floats(-5, 5), st.floats(0.1, 10), st.sampled_from([-1, 1]), st.booleans())
def test_a_minimum_on_a_rejected_bound_is_approached(bound, beyond, side, is_in_jac):
    def checked(x, value):
        return value if side * (x[0] - bound) > 0 else 1 / 0

    def fun(x):
        f = np.array([x[0] - bound + side * beyond, x[1] - x[0]])
        return f if is_in_jac else checked(x, f)

    box = ([bound, -np.inf], np.inf) if side > 0 else (-np.inf, [bound, np.inf])
    result = lm.solve_constrained(
        fun, [bound + side, 0], lambda x: checked(x, [[1, 0], [-1, 1]]), box
    )
    assert result.success
    assert result.x == pytest.approx([bound, bound], abs=1e-6)


@pytest.mark.parametrize("limit", [0.5, -1], ids=["inside too", "away from bounds"])
def test_other_errors_pass_through(limit):
    def fun(x):
        return x + 5 if x[0] > limit else math.log(-1)

    with pytest.raises(ValueError, match=r"math domain|expected a positive"):
        lm.solve_constrained(fun, 3.0, bounds=(0 if limit > 0 else -np.inf, np.inf))


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(("error", "reach"), [(ValueError, 0.2), (RuntimeError, 1.5)])
def test_no_far_probe_loses_the_answer(error, reach):
    def model(t, slope, unused):
        if abs(unused - 1) > reach:
            raise error("out of the table")
        return slope * t

    y = 2 * T + noise(0.01)
    assert lm.curve_fit(model, T, y, [1, 1])[0][0] == pytest.approx(T @ y / (T @ T))


@pytest.mark.parametrize("max_nfev", [12, None])
@pytest.mark.parametrize(("factors", "culprit"), [([1, -1, 1], "x[1]"), ([-5, 1, 1], "x[0]")])
def test_a_failure_names_the_wrong_column(factors, culprit, max_nfev):
    result = lm.solve_constrained(decay, START, lambda p: decay_jac(p) * factors, max_nfev=max_nfev)
    assert not result.success
    assert result.message.startswith("`jac` is wrong")
    assert f"slopes for {culprit}." in result.message
    assert "Raise it" not in result.message


def test_a_right_jacobian_is_not_accused_at_a_kink():
    result = lm.solve_constrained(lambda x: abs(x) + 1, 1.0, lambda x: [np.sign(x)], fatol=1e-9)
    assert result.status is lm.Status.NO_ROOT
    assert "wrong" not in result.message


def test_a_rejected_bound_that_holds_is_reported_active():
    result = lm.solve_constrained(
        lambda x: [x[0] + 1 + 0 * math.log(x[0]), x[1] - 2], [1, 1], bounds=POSITIVE
    )
    assert result.active_mask.tolist() == [-1, 0]


def test_a_start_that_is_a_root_has_no_idle_variables():
    assert "x[" not in lm.solve_constrained(lambda x: x - 1, [1, 1]).message
