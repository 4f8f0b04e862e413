"""A solve that has nothing left to gain ends soon, and says why."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime

import lmsolve as lm
from tests.problems import READINGS, START, Recorded, decay, decay_jac

T = np.linspace(0.1, 10, 50)
SETTINGS = {
    "free": {},
    "bound": {"bounds": (0, [10, 0.6, 10])},
    "ball": {"constraints": lm.Ball(2)},
    "simplex": {"constraints": lm.Simplex(3)},
    "nonlinear": {"constraints": {"type": "ineq", "fun": lambda p: 1 - p[0] * p[1]}},
    "robust": {"loss": "soft_l1", "f_scale": 0.02},
}


@pytest.mark.parametrize("readings", [READINGS, decay([2, 0.7, 0.5], 0)], ids=["noisy", "exact"])
@pytest.mark.parametrize("jac", [decay_jac, "2-point"], ids=["jac", "differences"])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_refit_from_the_answer_takes_a_few_calls(name, jac, readings):
    first = lm.solve_constrained(decay, START, jac, args=(readings,), **SETTINGS[name])
    fun, n = Recorded(lambda p: decay(p, readings)), len(START)
    again = lm.solve_constrained(fun, first.x, jac, **SETTINGS[name])
    assert again.success
    assert again.x == pytest.approx(first.x, rel=1e-5)
    # The start, a step, a look to each side in case it is a maximum, and two Jacobians.
    assert len(fun.points) <= 2 + 2 * n + (0 if callable(jac) else 2 * n)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_whose_residuals_are_rounding_errors_is_a_success(seed):
    rates = np.array([0.001, 0.004, 0.01, 0.025]) * np.random.default_rng(seed).uniform(0.9, 1.1, 4)
    y = np.exp(-np.outer(T, rates)) @ [1.0, 2, 3, 4]

    @Recorded
    def with_amplitudes_eliminated(p):
        basis = np.exp(-np.outer(T, p))
        return basis @ np.linalg.lstsq(basis, y)[0] - y

    result = lm.solve_constrained(with_amplitudes_eliminated, rates, max_nfev=10)
    assert result.success, result.message
    assert len(with_amplitudes_eliminated.points) <= 40


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_of_squares_as_the_only_residual_is_polished(seed):
    def model(p):
        return p[0] * np.exp(-p[1] * T) + (1 - p[0]) * np.exp(-p[2] * T)

    truth = np.array([0.3, 2.0, 0.2])
    y = model(truth) + 1e-4 * np.random.default_rng(seed).standard_normal(len(T))
    misfit = Recorded(lambda p: np.sum((model(p) - y) ** 2))
    result = lm.solve_constrained(misfit, truth, bounds=(0, [1, 10, 1]))
    assert result.success, result.message
    assert len(misfit.points) <= 300


def test_an_ion_channel_through_an_adaptive_integrator_ends_at_its_noise():
    t, noise, rng = np.linspace(0, 100, 80), 0.2, np.random.default_rng(42)

    def voltage(t):
        return -20 + 50 * np.sin(0.1 * t) + 20 * np.sin(0.37 * t)

    def current(p, **accuracy):
        def opening(t, gate):
            v = voltage(t)
            return p[0] * np.exp(p[1] * v) * (1 - gate) - p[2] * np.exp(-p[3] * v) * gate

        gate = solve_ivp(opening, (0, 100), [0.0], "LSODA", t_eval=t, **accuracy).y[0]
        return p[4] * gate * (voltage(t) + 85)

    def exact(p):
        return current(p, rtol=1e-10, atol=1e-12)

    for _ in range(2):  # The second recording is the hard one.
        truth = np.array([0.1, 0.04, 0.05, 0.03, 0.1]) * rng.uniform(1 - 0.05, 1 + 0.05, 5)
        errors = noise * rng.standard_normal(t.size)
    y, start = exact(truth) + errors, [0.2, 0.03, 0.03, 0.02, 0.15]
    result = lm.solve_constrained(
        lambda p: current(p, rtol=1e-4) - y, start, bounds=(0, 1), max_nfev=200
    )
    assert result.success, result.message
    inverse = np.linalg.pinv(approx_fprime(result.x, exact, 1e-6))
    step_left, stderr = inverse @ (y - exact(result.x)), noise * np.linalg.norm(inverse, axis=1)
    assert np.all(np.abs(step_left) < 0.5 * stderr)


MISTAKES = {
    "sign": lambda J: -J,
    "too large": lambda J: 1e3 * J,
    "too small": lambda J: 1e-3 * J,
    "first columns swapped": lambda J: J[:, [1, 0, 2]],
    "outer columns swapped": lambda J: J[:, ::-1],
    "sign of a column": lambda J: J * [1, -1, 1],
    "scale of a column": lambda J: J * [1, 100, 1],
    "column of zeros": lambda J: J * [1, 0, 1],
}
# The gradient by these still vanishes at the minimum, and the steps can get there.
SLIPS = {
    "twice": lambda J: 2 * J,
    "ten times": lambda J: 10 * J,
    "a column too small": lambda J: J * [1, 0.01, 1],
}
LOOSE = {"free": None, "box": lm.Box(0, 10), "ball": lm.Ball(5)}
PATIENCE = 500  # Calls of `fun`. The budget is 2,300.


@pytest.mark.parametrize("region", LOOSE)
@pytest.mark.parametrize("name", MISTAKES)
def test_a_wrong_jac_is_named_well_before_the_budget_is_spent(name, region):
    fun = Recorded(decay)
    result = lm.solve_constrained(
        fun, START, lambda p: MISTAKES[name](decay_jac(p)), constraints=LOOSE[region]
    )
    assert not result.success
    assert "`jac` is wrong" in result.message
    assert len(fun.points) <= PATIENCE


@pytest.mark.parametrize("name", SLIPS)
def test_a_slightly_wrong_jac_soon_gives_the_answer_or_is_named(name):
    fun, least = Recorded(decay), lm.solve_constrained(decay, START, decay_jac).cost
    result = lm.solve_constrained(fun, START, lambda p: SLIPS[name](decay_jac(p)))
    if result.success:
        assert result.cost == pytest.approx(least, rel=1e-5)
    else:
        assert "`jac` is wrong" in result.message
    assert len(fun.points) <= 2 * PATIENCE  # A descent that is getting there is not cut short.
