"""Awkward fits end alike in `solve_constrained`, `fit` and `fit_many`, with or without `jac`."""

from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import lmsolve as lm

pytestmark = pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")

T = np.linspace(0.1, 10, 40)
TURN = np.linspace(0, 2 * np.pi, 40, endpoint=False)
RIPPLE = 0.02 * np.sin(9 * T)
FREE = (-np.inf, np.inf)
COPIES = 3


def columns(*slopes):
    return np.stack(np.broadcast_arrays(*slopes), axis=-1)


def wave(t, phase):
    return np.sin(t + phase)


def wave_slopes(t, phase):
    return columns(np.cos(t + phase))


def peak(t, height, centre, width, floor):
    return height / (1 + ((t - centre) / width) ** 2) + floor


def peak_slopes(t, height, centre, width, floor):
    u = (t - centre) / width
    by_centre = 2 * height * u / (width * (1 + u**2) ** 2)
    return columns(1 / (1 + u**2), by_centre, u * by_centre, 1.0)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_slopes(t, height, rate, floor):
    return columns(np.exp(-rate * t), -height * t * np.exp(-rate * t), 1.0)


def ramp(t, slope, onset):
    return slope * np.maximum(t - onset, 0)


def ramp_slopes(t, slope, onset):
    return columns(np.maximum(t - onset, 0), -slope * (t > onset))


def line(t, slope, unused, level):
    return slope * t + level


def line_slopes(t, slope, unused, level):
    return columns(t, np.zeros_like(unused), 1.0)


SLOPES = {
    wave: wave_slopes,
    peak: peak_slopes,
    decay: decay_slopes,
    ramp: ramp_slopes,
    line: line_slopes,
}
# `errors` has a word for each parameter's standard error. The least cost is next to `truth`.
# Without `y`, the readings are the true curve with a ripple.
Case = namedtuple("Case", "model truth start errors bounds t y", defaults=(FREE, T, None))
CASES = {
    "start on a maximum": Case(wave, [np.pi], [0], "finite", t=TURN, y=-np.sin(TURN)),
    "start on a maximum, with a misfit": Case(
        wave, [np.pi], [0], "finite", t=TURN, y=0.02 * np.sin(3 * TURN) - np.sin(TURN)
    ),
    **{
        f"peak at {centre}": Case(peak, [3, centre, 0.4, -0.4], [2, 5, 0.9, 0], "finite " * 4)
        for centre in (3.0, 3.5, 4.0, 6.0, 6.5, 7.0)
    },
    "plateau past the data": Case(ramp, [2, 6], [1, 10.5], "finite finite"),
    "plateau of a fast decay": Case(decay, [3, 0.7, 0.5], [1, 100, 0], "finite " * 3, t=T + 0.5),
    "dead at the start": Case(decay, [3, 0.7, 0.5], [0, 0, 0], "finite " * 3),
    "dead throughout": Case(line, [2, 1, -1], [1, 1, 1], "finite inf finite"),
    "ends on a lower bound": Case(
        decay, [3, 0.7, -0.2], [1, 1, 1], "finite finite nan", (0, np.inf)
    ),
    "ends on an upper bound": Case(
        decay, [3, 0.7, 0.5], [1, 1, 1], "nan finite finite", (0, [2, 9, 9])
    ),
    "dead beside a bound": Case(line, [2, 1, -1], [1, 1, 1], "finite inf nan", (0, np.inf)),
}

every_case = pytest.mark.parametrize("name", CASES)
both_ways = pytest.mark.parametrize("has_jac", [False, True], ids=["differences", "jac"])


def readings(case):
    return case.model(case.t, *case.truth) + RIPPLE if case.y is None else case.y


def residuals(p, case):
    return case.model(case.t, *p) - readings(case)


def jacobian(p, case):
    return SLOPES[case.model](case.t, *p)


def assert_least(cost, case):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    near = np.clip(case.truth, *case.bounds)
    least = least_squares(residuals, near, bounds=case.bounds, args=(case,), **tight).cost
    assert_allclose(cost, least, rtol=1e-6, atol=1e-12)


def fitted(function, case, has_jac):
    y = [readings(case)] * COPIES if function is lm.fit_many else readings(case)
    jac = SLOPES[case.model] if has_jac else None
    return function(case.model, case.t, y, case.start, bounds=case.bounds, jac=jac)


def words(stderr):
    return ["finite" if np.isfinite(each) else str(each) for each in stderr]


@every_case
def test_the_tables_slopes_are_right(name):
    case = CASES[name]
    by_differences = least_squares(residuals, case.truth, "3-point", max_nfev=1, args=(case,))
    assert_allclose(jacobian(by_differences.x, case), by_differences.jac, atol=1e-5)


@both_ways
@every_case
def test_solve_constrained_reaches_the_least_cost(name, has_jac):
    case, jac = CASES[name], jacobian if has_jac else "2-point"
    result = lm.solve_constrained(residuals, case.start, jac, case.bounds, args=(case,))
    assert_least(result.cost, case)
    assert result.success


@both_ways
@every_case
def test_fit_reaches_it_and_flags_the_right_errors(name, has_jac):
    found = fitted(lm.fit, CASES[name], has_jac)
    assert_least(found.result.cost, CASES[name])
    assert found.result.success
    assert words(found.stderr) == CASES[name].errors.split()


@both_ways
@every_case
def test_fit_many_reaches_it_with_the_errors_of_fit(name, has_jac):
    case = CASES[name]
    fits = fitted(lm.fit_many, case, has_jac)
    assert_least(fits.cost, case)
    assert fits.success.all()
    assert list(map(words, fits.stderr)) == [case.errors.split()] * COPIES
    assert_allclose(fits.stderr, [fitted(lm.fit, case, has_jac).stderr] * COPIES, 1e-3, 1e-7)
