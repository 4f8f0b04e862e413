"""A large Jacobian's pattern is found from `fun` alone, by few probes, all of them in the set."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import least_squares, minimize_scalar

import lmsolve as lm
from lmsolve import _memory
from lmsolve._residuals.found_sparsity import find_pattern

FOUND = "sparsity found"
N = 400


class Recorded(list):
    """A function that lists the points at which it is called."""

    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        self.append(x.copy())
        return self.function(x)


def chain(target):
    """Return residuals that pull x to the target and couple neighbours, and their Jacobian."""
    n = len(target)

    def fun(x):
        return np.concatenate([x + 0.1 * x**3 - target, 0.5 * np.sin(x[1:] - x[:-1])])

    def jac(x):
        slopes = 0.5 * np.cos(np.diff(x))
        coupling = sp.diags_array([-slopes, slopes], offsets=[0, 1], shape=(n - 1, n))
        return sp.vstack([sp.diags_array(1 + 0.3 * x**2), coupling], format="csr")

    return fun, jac


def assert_same_minimum(found, exact):
    assert found.success
    assert exact.success
    assert found.cost == pytest.approx(exact.cost, rel=1e-6)
    assert_allclose(found.x, exact.x, atol=1e-3)


def search(truth):
    """Return what a search finds for a boolean array, and the number of its probes."""
    counts, probes = sp.csr_array(truth, dtype=float), []

    def changes(masks):
        masks = np.array(list(masks), dtype=float)
        probes.extend(masks)
        return masks @ counts.T

    return find_pattern(changes, np.ones(truth.shape[0], dtype=bool), truth.shape[1]), len(probes)


def scattered(rng, m, n, length):
    truth = np.zeros((m, n), dtype=bool)
    columns = (rng.integers(n, size=(m, 1)) + np.arange(length) * rng.integers(1, 20, (m, 1))) % n
    np.put_along_axis(truth, columns, True, axis=1)
    return truth


@given(st.integers(0, 2**32), st.integers(50, 600), st.integers(300, 900), st.integers(1, 4))
def test_the_found_pattern_is_the_true_one(seed, m, n, length):
    truth = scattered(np.random.default_rng(seed), m, n, length)
    found, _ = search(truth)
    assert_array_equal(found.entries.toarray(), truth)
    assert not found.dense_rows.any()


@given(st.integers(0, 2**32), st.integers(300, 900))
def test_rows_of_unequal_lengths_lose_no_entry(seed, n):
    """A row that is most of another is completed, so there may be more entries than are true."""
    rng = np.random.default_rng(seed)
    truth = scattered(rng, n, n, 4) & (rng.random((n, n)) < 0.6)
    found = search(truth)[0].entries.toarray()
    assert found[truth].all()
    assert (found.sum(axis=1) <= 3 * truth.sum(axis=1)).all()


@pytest.mark.parametrize("n", [1000, 10_000])
def test_a_band_is_found_in_about_a_hundred_probes(n):
    truth = sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)) != 0
    found, probes = search(truth)
    assert (truth > found.entries).nnz == 0
    assert probes <= 100


def test_a_whole_solve_takes_fewer_calls_than_a_quarter_of_a_dense_jacobian(rng):
    fun, jac = chain(rng.standard_normal(1000))
    result = lm.solve_constrained(calls := Recorded(fun), np.zeros(1000))
    assert_same_minimum(result, least_squares(fun, np.zeros(1000), jac))
    assert len(calls) < 250


def calls_before_dense_differences(fun, x0):
    result = lm.solve_constrained(calls := Recorded(fun), x0, max_nfev=1)
    assert FOUND not in result.route
    return [np.count_nonzero(x != x0) for x in calls].index(1)


def test_a_dense_model_gives_up_early(rng):
    A, b = rng.standard_normal((320, 300)) / 20, rng.standard_normal(320)
    assert calls_before_dense_differences(lambda x: np.tanh(A @ x) - b, np.zeros(300)) <= 30


def test_a_noisy_model_gives_up_early(rng):
    def noisy(x):
        return x**2 - 1 + 1e-13 * rng.standard_normal(N)

    assert calls_before_dense_differences(noisy, np.full(N, 0.5)) <= 5


def test_a_budget_of_one_call_takes_one_jacobian(rng):
    A, b = rng.standard_normal((120, 110)) / 10, rng.standard_normal(120)
    result = lm.solve_constrained(lambda x: np.tanh(A @ x) - b, np.zeros(110), max_nfev=1)
    assert (result.nfev, result.njev) == (1, 1)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_few_dense_rows_do_not_spoil_the_rest(is_linear, rng):
    (fun, jac), A = chain(rng.standard_normal(N)), rng.standard_normal((2, N)) / 20
    bend = 0.0 if is_linear else 0.1

    def whole(x):
        return np.r_[fun(x), A @ (x + bend * x**2) - 1]

    def slopes(x):
        return sp.vstack([jac(x), A * (1 + 2 * bend * x)], format="csr")

    result = lm.solve_constrained(calls := Recorded(whole), np.zeros(N))
    assert FOUND in result.route
    assert_same_minimum(result, least_squares(whole, np.zeros(N), slopes))
    assert_allclose(result.jac, slopes(result.x).toarray(), atol=1e-4)
    assert not is_linear or len(calls) < 2 * N


@pytest.mark.parametrize("kinks", [1, N // 2])
@pytest.mark.parametrize("strength", [1.0, 0.01])
def test_an_entry_behind_a_kink_is_found_when_it_appears(kinks, strength):
    """Each of the last rows is flat at the start. In the end it holds back a far variable."""

    def fun(x):
        return np.r_[x - 2, strength * np.maximum(x[:kinks] + x[-kinks:] - 2, 0)]

    result = lm.solve_constrained(fun, np.zeros(N))
    expected = np.full(N, 2.0)
    expected[:kinks] = expected[-kinks:] = (2 + 2 * strength**2) / (1 + 2 * strength**2)
    assert result.success
    assert FOUND in result.route
    assert_allclose(result.x, expected, atol=1e-6)


_ROWS = np.random.default_rng(1).standard_normal((3, N))
_RAMP = np.linspace(0.1, 0.4, N)
# Each set, and how far a point is outside it. All hold the ramp, and none holds the free minimum.
SETS = {
    "box": (lm.Box(0, 0.5), lambda x: max(-x.min(), x.max() - 0.5)),
    "simplex": (lm.Simplex(100), lambda x: max(-x.min(), abs(x.mean() - 0.25))),
    "sum": (lm.Linear(np.ones((1, N)), 100, 100), lambda x: abs(x.mean() - 0.25)),
    "equalities": (
        lm.Linear(_ROWS, _ROWS @ _RAMP, _ROWS @ _RAMP),
        lambda x: np.abs(_ROWS @ (x - _RAMP)).max() / N,
    ),
    "ball": (lm.Ball(6), lambda x: np.linalg.norm(x) / 6 - 1),
    "1-norm ball": (lm.Ball(110, ord=1), lambda x: np.abs(x).sum() / 110 - 1),
    "monotone": (lm.Monotone(), lambda x: -np.diff(x).min()),
}


@pytest.mark.parametrize("start", ["inside", "projected"])
@pytest.mark.parametrize("name", SETS)
def test_every_probe_is_in_the_set(name, start, rng):
    (region, excess), target = SETS[name], np.linspace(-0.5, 1.5, N) + 0.3 * rng.standard_normal(N)
    (fun, jac), x0 = chain(target), _RAMP if start == "inside" else lm.project(target, region)
    result = lm.solve_constrained(calls := Recorded(fun), x0, constraints=region)
    assert max(map(excess, calls)) <= (0 if name == "box" else 1e-12)
    assert_same_minimum(result, lm.solve_constrained(fun, x0, jac, constraints=region))
    assert FOUND in result.route
    assert len(calls) < N * result.njev / 2


def test_the_results_jacobian_is_dense_where_that_fits(rng):
    fun, jac = chain(rng.standard_normal(N))
    result = lm.solve_constrained(fun, np.zeros(N))
    assert type(result.jac) is np.ndarray
    assert_allclose(result.jac, jac(result.x).toarray(), atol=1e-5)


def test_the_results_jacobian_is_sparse_where_a_dense_one_would_not_fit(monkeypatch, rng):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 10**9)
    fun, jac = chain(rng.standard_normal(8000))
    result = lm.solve_constrained(fun, np.zeros(8000))
    assert result.success
    assert sp.issparse(result.jac)
    assert abs(result.jac - jac(result.x)).max() < 1e-4


def test_the_route_tells_of_a_search_only_if_there_was_one():
    (fun, jac), x0 = chain(np.ones(N)), np.zeros(N)
    assert FOUND in lm.solve_constrained(fun, x0).route
    assert FOUND not in lm.solve_constrained(fun, x0, jac).route
    assert FOUND not in lm.solve_constrained(fun, x0, jac_sparsity=jac(x0)).route
    assert FOUND not in lm.solve_constrained(chain(np.ones(20))[0], np.zeros(20)).route


def test_workers_take_the_probes_and_change_nothing(rng):
    (fun, _), mapped = chain(rng.standard_normal(N)), []
    with ThreadPoolExecutor(2) as pool:

        def workers(function, points):
            mapped.extend(points)
            return pool.map(function, points)

        result = lm.solve_constrained(calls := Recorded(fun), np.zeros(N), workers=workers)
    assert FOUND in result.route
    assert_array_equal(result.x, lm.solve_constrained(fun, np.zeros(N)).x)
    assert len(mapped) >= len(calls) - result.nfev - 5


def test_complex_steps_use_the_pattern_and_stay_exact(rng):
    fun, jac = chain(rng.standard_normal(N))
    result = lm.solve_constrained(calls := Recorded(fun), np.zeros(N), "cs")
    assert FOUND in result.route
    assert_same_minimum(result, least_squares(fun, np.zeros(N), jac))
    assert_allclose(result.jac, jac(result.x).toarray(), atol=1e-14)
    assert len(calls) < N


_WAVE = np.sin(np.linspace(0, 6, 150)) + 0.1 * np.random.default_rng(1).standard_normal(150)


def smoothed(x):
    return np.r_[np.exp(x) - 2 - _WAVE, np.diff(x)]


def smoothed_slopes(x):
    return np.r_[np.diag(np.exp(x)), np.diff(np.eye(len(x)), axis=0)]


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [(np.where(np.arange(150) % 7, 1, 1e-14), (1e-14, 5)), (np.full(150, 1e-10), (-5, 5))],
    ids=["some on a tiny bound", "all tiny"],
)
def test_a_tiny_start_loses_no_column(x0, bounds):
    result = lm.solve_constrained(smoothed, x0, bounds=bounds)
    assert_same_minimum(result, least_squares(smoothed, np.ones(150), smoothed_slopes, bounds))
    assert_allclose(result.jac, smoothed_slopes(result.x), atol=1e-4)


@pytest.mark.parametrize(("count", "seed"), [(4, 0), (5, 5), (6, 1), (10, 10)])
def test_many_dense_equalities_leave_the_slopes_along_them_right(count, seed):
    A = np.random.default_rng(seed).standard_normal((count, 150))
    call = {"fun": smoothed, "x0": np.zeros(150), "constraints": lm.Linear(A, 1, 1)}
    result = lm.solve_constrained(**call)
    assert_same_minimum(result, lm.solve_constrained(**call, jac=smoothed_slopes))
    assert_allclose((result.jac - smoothed_slopes(result.x)) @ null_space(A), 0, atol=1e-4)
    assert result.nit <= 30


@pytest.mark.parametrize("offset", [1e2, 1e4, 1e6])
def test_a_hinge_is_found_beside_a_large_offset(offset):
    def fun(x):
        u, v = x[:75] - offset, x[75:]
        return np.r_[u + np.maximum(v - 1, 0), u, 0.1 * (v - 3)]

    result = lm.solve_constrained(fun, np.r_[np.full(75, offset), np.zeros(75)])
    assert result.success
    assert_allclose(result.x[75:], 53 / 51, atol=1e-4)


def test_a_faint_hinge_is_found_beside_large_residuals():
    """Past its kink each hinge costs 10 a unit, so to miss them adds 1e-5 of the cost."""

    def fun(x):
        u, v = x[:75], x[75:]
        return np.r_[1e3 * (u - 1) + 0.01 * np.maximum(v - 1, 0), 1e3 * (u - 3), 1e-3 * (v - 2)]

    result = lm.solve_constrained(fun, np.zeros(150))
    assert result.success
    assert result.cost == pytest.approx(75e6, rel=1e-9)


@pytest.mark.parametrize("offset", [1e3, 1e5, 1e7])
def test_a_dense_row_is_kept_up_to_date_beside_a_large_offset(offset):
    def fun(x):
        return np.r_[x[0] - offset, x[1:] - _WAVE[1:], x[0] - offset + x[1:] @ x[1:] - 10]

    def cost(radius):  # Of the best point with that norm, which lies along the wave.
        return (radius - np.linalg.norm(_WAVE[1:])) ** 2 / 2 + (radius**2 - 10) ** 2 / 4

    result = lm.solve_constrained(fun, np.r_[offset, np.ones(149)])
    assert result.success
    assert result.cost == pytest.approx(minimize_scalar(cost, (3, 4)).fun, rel=1e-8)
    assert_allclose(result.jac[-1, 1:], 2 * result.x[1:], atol=1e-3)


def test_the_probes_are_as_long_as_diff_step_where_the_model_is_rounded():
    result = lm.solve_constrained(lambda x: smoothed(x).round(3), np.ones(150), diff_step=0.1)
    assert_array_equal(result.jac != 0, smoothed_slopes(result.x) != 0)
    assert result.cost < 1.01 * least_squares(smoothed, np.ones(150), smoothed_slopes).cost


def test_a_model_that_raises_when_its_knots_cross_is_solved():
    t = np.linspace(0, 1, 150)

    def fun(x):
        if (np.diff(x) <= 0).any():
            raise RuntimeError("The knots must increase.")
        return np.r_[x - 1000 - 10 * t, np.log(15 * np.diff(x))]

    def jac(x):
        return np.r_[np.eye(150), np.diff(np.eye(150), axis=0) / np.diff(x)[:, None]]

    x0 = 1000 + 9.9 * t
    assert_same_minimum(lm.solve_constrained(fun, x0), least_squares(fun, x0, jac, xtol=1e-12))
