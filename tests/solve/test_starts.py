"""Several starts find the best minimum, list the others, and never leave the set."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmsolve as lm
from tests.problems import Recorded

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 4 * np.pi, 100)
ONE_TURN = ([0, 0, -np.inf], [np.inf, 2 * np.pi, np.inf])


def wave(t, height, phase, level):
    return height * np.sin(t + phase) + level


def himmelblau(x):
    return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]


def two_wells(x):
    return np.append(x**2 - 1, 0.1 * (x + 1))


def test_a_phase_is_found_from_the_wrong_side():
    y = wave(T, 2, 5.5, 0.5) + 0.01 * np.sin(7.3 * T)
    found = lm.fit(wave, T, y, [1, 1, 0], bounds=ONE_TURN, options={"starts": 16})
    assert_allclose(found.params, [2, 5.5, 0.5], atol=1e-2)
    assert len(pickle.loads(pickle.dumps(found)).result.minima) >= 2


@pytest.mark.parametrize("bounds", [(-5, 5), (-np.inf, np.inf), (-5, np.inf)])
def test_each_of_himmelblaus_four_minima_is_listed_once(bounds):
    result = lm.solve_constrained(himmelblau, [1, 1], bounds=bounds, options={"starts": 30})
    found = sorted(each["x"].tolist() for each in result.minima)
    right = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
    assert_allclose(found, right, atol=1e-5)
    assert sum(each["count"] for each in result.minima) == 30
    assert np.array_equal(result.minima[0]["x"], result.x)


def test_the_counts_add_up_and_every_run_is_the_same():
    fun, jac = Recorded(two_wells), lambda x: [2 * x, [0.1]]
    one, two = (lm.solve_constrained(fun, 1.0, jac, options={"starts": 6}) for _ in range(2))
    assert one.nfev == two.nfev == len(fun.points) / 2
    assert [each["x"][0] for each in one.minima] == pytest.approx([-1, 1], abs=0.01)
    assert one.x == two.x


@pytest.mark.parametrize("constraints", [lm.Simplex(), lm.Ball(50), [lm.Monotone(), lm.Box(0, 1)]])
def test_the_starts_are_distinct_points_of_the_set(constraints):
    fun = Recorded(lambda x: x - 1)
    arguments = {"constraints": constraints, "max_nfev": 1, "options": {"starts": 12}}
    lm.solve_constrained(fun, np.zeros(4), lambda x: np.eye(4), **arguments)
    assert len(np.unique(fun.points, axis=0)) == 12
    assert_allclose([lm.project(x, constraints) for x in fun.points], fun.points, atol=1e-12)
    assert np.ptp(fun.points) > (20 if isinstance(constraints, lm.Ball) else 0.5)


def test_starts_keep_to_a_nonlinear_constraint():
    fun, circle = (
        Recorded(lambda x: [x[0] + 0.1, 2 * x[1]]),
        {"type": "eq", "fun": lambda x: x @ x - 1},
    )
    result = lm.solve_constrained(fun, [1.0, 0.1], constraints=circle, options={"starts": 8})
    assert_allclose([each["x"] for each in result.minima], [[-1, 0], [1, 0]], atol=1e-5)
    assert_allclose(np.linalg.norm(fun.points, axis=1), 1, rtol=1e-8)


def test_it_stops_at_the_first_root():
    alone = lm.solve_constrained(himmelblau, [1, 1], fatol=1e-9)
    result = lm.solve_constrained(himmelblau, [1, 1], fatol=1e-9, options={"starts": 9})
    assert (result.status, result.nfev, len(result.minima)) == (lm.Status.ROOT, alone.nfev, 1)


def test_a_start_where_the_residuals_are_undefined_is_passed_over():
    result = lm.solve_constrained(
        lambda x: np.where(x > 0, x - 2, np.nan), np.ones((1, 1)), options={"starts": 8}
    )
    assert_allclose(result.minima[0]["x"], [[2]])
    assert result.minima[0]["x"].shape == (1, 1)


def test_the_callback_stops_all_the_starts():
    def stop(x):
        raise StopIteration

    result = lm.solve_constrained(himmelblau, [1, 1], callback=stop, options={"starts": 9})
    assert (result.status, result.nit) == (lm.Status.CALLBACK, 1)


def test_the_functions_built_on_it_take_starts():
    options = {"starts": 3}
    assert lm.solve_complementarity(lambda x: x - 2, [1.0], options=options).minima[0]["count"] == 1
    assert lm.solve_cave(3 * np.eye(2), [2, -4], options=options).minima[0]["count"] == 1


@pytest.mark.parametrize("count", [0, 2.5, "many"])
def test_a_bad_count_is_named(count):
    with pytest.raises(ValueError, match="starts"):
        lm.solve_constrained(himmelblau, [1, 1], options={"starts": count})
