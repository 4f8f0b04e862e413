"""Variables and equations whose sizes say nothing of their importance."""

import numpy as np
import pytest
from scipy.optimize import brentq, curve_fit, fsolve

import lmsolve as lm

U = np.linspace(-5, 5, 81)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(U))
OFFSETS = [(1e14, 1e5), (1.7e9, 3.0), (1.7e9, 3e3), (2.459e6, 0.02)]


def peak(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize(("origin", "unit"), OFFSETS)
def test_a_peak_far_from_the_origin(origin, unit, jac):
    t, y, units = origin + unit * U, peak(U, 3, 0.3, 1.1) + NOISE, np.array([1, unit, unit])
    best, covariance = curve_fit(peak, (t - origin) / unit, y)
    found = lm.fit(peak, t, y, [2, origin - 0.3 * unit, 1.5 * unit], jac=jac)
    assert np.all(np.abs(found.params - [0, origin, 0] - best * units) < 0.01 * found.stderr)
    assert found.stderr == pytest.approx(np.sqrt(covariance.diagonal()) * units, rel=1e-2)


def test_bounds_closer_than_the_usual_difference_step():
    t, y = 1.7e9 + U, peak(U, 3, 0.3, 1.1) + NOISE
    best, covariance = curve_fit(peak, t - 1.7e9, y)
    found = lm.fit(peak, t, y, [2, 1.7e9, 1.5], bounds=([0, t[0], 0], [9, t[-1], 9]))
    assert np.all(np.abs(found.params - [0, 1.7e9, 0] - best) < 0.01 * found.stderr)
    assert found.stderr == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-2)


def test_a_step_that_is_short_only_beside_a_time_stamp_does_not_end_the_fit():
    t = 1.7e9 + 0.01 * U
    y = peak(t, 1, 1.7e9, 0.01)
    result = lm.solve_constrained(lambda c: peak(t, 1, c, 0.01) - y, 1.7e9 - 0.008)
    assert result.x - 1.7e9 == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 6), (1.7e12, 6e3), (1.7e18, 6e9)])
def test_a_line_against_unix_time(origin, unit):
    y = 20 + 0.1 * U + NOISE
    (slope, _), covariance = np.polyfit(U, y, 1, cov=True)
    found = lm.fit(lambda t, slope, intercept: slope * t + intercept, origin + unit * U, y)
    assert abs(found.params[0] - slope / unit) < 0.01 * found.stderr[0]
    assert found.stderr == pytest.approx(
        covariance[0, 0] ** 0.5 / unit * np.r_[1, origin], rel=1e-2
    )


@pytest.mark.parametrize("fatol", [None, 1e-10])
@pytest.mark.parametrize(("start", "lb"), [(1.0, 0), (1e-3, -np.inf), (1e-7, 0), (0.0, 0)])
def test_an_equilibrium_is_solved_in_its_smallest_row_too(start, lb, fatol):
    def balances(x):
        h, oh, base, acid = x
        return [h * oh - 1e-14, h * base - 1.8e-5 * acid, base + acid - 0.1, h - oh - base]

    h = brentq(lambda h: h - 1e-14 / h - 0.1 * 1.8e-5 / (h + 1.8e-5), 1e-7, 1, xtol=1e-18)
    result = lm.solve_constrained(balances, np.full(4, start), bounds=(lb, np.inf), fatol=fatol)
    assert result.success
    assert result.x[0] * result.x[1] == pytest.approx(1e-14, rel=1e-6, abs=0)
    assert lb < 0 or result.x[0] == pytest.approx(h, rel=1e-6)


@pytest.mark.parametrize("fatol", [None, 1e-8])
def test_a_solar_module_whose_shunt_runs_away(fatol):
    warmer = 300.15 / 298.15
    growth = warmer**3 * np.exp(1.121 / 8.617333e-5 * (1 / 298.15 - (1 - 5.354e-4) / 300.15))

    def equations(light, dark, series, shunt, thermal):
        def surplus(v, i, light=light, dark=dark, thermal=thermal):
            junction = v + i * series
            return light - dark * np.expm1(junction / thermal) - junction / shunt - i

        slope = dark / thermal * np.exp((41.6 + 12.92 * series) / thermal) + 1 / shunt
        hot = surplus(49.12, 0, light + 0.0106, dark * growth, thermal * warmer)
        most_power = 12.92 - 41.6 * slope / (1 + series * slope)
        return [surplus(0, 13.8), surplus(49.4, 0), surplus(41.6, 12.92), most_power, hot]

    def raw(q):
        return q[0], np.exp(q[1]), q[2], 1 / q[3], q[4]

    best = raw(fsolve(lambda q: equations(*raw(q)), [13.8, -24, 0.1, 0.01, 1.8], xtol=1e-12))
    with np.errstate(all="ignore"):
        result = lm.solve_constrained(
            lambda p: equations(*p), [13.8, 1e-9, 0.1, 300, 2], fatol=fatol
        )
    assert result.x == pytest.approx(best, rel=1e-4, abs=0)
