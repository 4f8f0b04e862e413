from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, linprog, nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from benchmarks import workloads
from lmsolve import InfeasibleError, Status, solve_complementarity
from lmsolve._complementarity.fischer_burmeister import _phi

INF = np.inf
SHARED_SOLUTION = [np.sqrt(1.5), 0, 0, 0.5]


def solved(F, x0, jac="2-point", bounds=(0, INF), **settings):
    """Solve, and check the promises: F only in the box, and success only at a solution."""
    lb, ub = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds

    def watched(x):
        assert np.all((lb <= x.real) & (x.real <= ub))
        return F(x)

    result = solve_complementarity(watched, x0, jac, bounds, **settings)
    f = F(result.x)[0] if jac is True else F(result.x)
    assert result.status is Status.ROOT, result.message
    assert np.abs(result.x - np.clip(result.x - f, lb, ub)).max() <= settings.get("fatol", 1e-8)
    return result


def kojima_shindo(is_josephy=False):
    c, d, e = (3, 3, -1) if is_josephy else (10, 9, -9)
    linear = np.array([[0, 0, 1, 3], [1, 0, c, 2], [0, 0, 2, d], [0, 0, 2, 3.0]])
    quadratic = np.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3.0]])

    def F(x):
        return quadratic @ [x[0] ** 2, x[0] * x[1], x[1] ** 2] + linear @ x + [-6, -2, e, -3]

    def jac(x):
        return linear + quadratic @ [[2 * x[0], 0, 0, 0], [x[1], x[0], 0, 0], [0, 2 * x[1], 0, 0]]

    return F, jac


def planted(M, rng):
    """Return q, a box with every kind of side, and a solution that is degenerate in places."""
    n = M.shape[0]
    kind = rng.integers(0, 5, n)
    lb, ub = np.array([-INF, 0, -INF, -1, 2])[kind], np.array([INF, INF, 1, 1, 2])[kind]
    z = 3 * rng.standard_normal(n)
    x = np.clip(z, lb, ub)
    return (x - z) * (rng.random(n) < 0.7) - M @ x, (lb, ub), x


@pytest.mark.parametrize("is_josephy", [False, True])
@pytest.mark.parametrize("has_jac", [False, True])
def test_kojima_shindo_and_josephy_from_random_starts(is_josephy, has_jac, rng):
    F, jac = kojima_shindo(is_josephy)
    for x0 in rng.uniform(0, 10, (25, 4)):
        x = solved(F, x0, jac if has_jac else "2-point").x
        assert np.abs(x - [SHARED_SOLUTION, [1, 0, 3, 0]]).max(axis=1).min() < 1e-6


def test_units_that_differ_between_the_variables_and_between_the_rows(rng):
    F, _ = kojima_shindo(is_josephy=True)
    for of_x, of_f in 10 ** rng.uniform(-3, 3, (10, 2, 4)):
        result = solved(lambda y, c=of_x, r=of_f: r * F(y / c), rng.uniform(0, 10, 4) * of_x)
        np.testing.assert_allclose(result.x / of_x, SHARED_SOLUTION, atol=1e-4)


@pytest.mark.parametrize(
    "form", ["3-point", "cs", True, np.array, sp.coo_matrix, sp.csc_array, aslinearoperator]
)
def test_every_form_of_jacobian(form):
    F, jac = kojima_shindo(is_josephy=True)
    fun = (lambda x: (F(x), jac(x))) if form is True else F
    result = solved(fun, [9, 1, 5, 7], (lambda x: form(jac(x))) if callable(form) else form)
    np.testing.assert_allclose(result.x, SHARED_SOLUTION, atol=1e-7)
    np.testing.assert_allclose(result.jac @ np.eye(4), jac(result.x), atol=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 20))
def test_strongly_monotone_problems_on_mixed_boxes_have_their_planted_solution(seed, n):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((n, n))
    M = 0.1 * np.eye(n) + B @ B.T / n + 3 * (B - B.T)
    q, bounds, x = planted(M, rng)
    result = solved(lambda y: M @ y + q + y**3 - x**3, rng.uniform(-5, 5, n), bounds=bounds)
    np.testing.assert_allclose(result.x, x, atol=1e-5)


@given(st.integers(0, 10**6), st.integers(2, 20), st.booleans())
def test_singular_monotone_problems(seed, n, is_skew):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((n, n))
    M = B - B.T if is_skew else B[:, : n // 2] @ B[:, : n // 2].T
    q, bounds, _ = planted(M, rng)
    solved(lambda x: M @ x + q, np.zeros(n), lambda x: M, Bounds(*bounds))


def test_nonnegative_least_squares_agrees_with_scipy(rng):
    A, b = rng.standard_normal((40, 15)), rng.standard_normal(40)
    result = solved(lambda x: A.T @ (A @ x - b), np.ones(15))
    np.testing.assert_allclose(result.x, nnls(A, b)[0], atol=1e-8)


def test_a_linear_program_agrees_with_scipy_in_few_steps(rng):
    A, b, c = rng.uniform(0, 1, (40, 60)), rng.uniform(1, 2, 40), rng.uniform(1, 2, 60)
    M = np.block([[np.zeros((60, 60)), -A.T], [A, np.zeros((40, 40))]])
    result = solved(lambda x: M @ x + np.r_[c, -b], np.zeros(100), lambda x: M, max_nfev=40)
    assert c @ result.x[:60] == pytest.approx(linprog(c, -A, -b).fun, abs=1e-6)


def test_a_large_sparse_problem_that_is_nearly_skew_takes_few_steps(rng):
    upper = sp.diags_array([rng.standard_normal(2000 - k) for k in (1, 2, 5)], offsets=[1, 2, 5])
    M, q = upper - upper.T + 0.01 * sp.eye_array(2000), rng.standard_normal(2000)
    solved(lambda x: M @ x + q, np.zeros(2000), lambda x: M, max_nfev=50)


@pytest.mark.parametrize("start", [0.0, 1.0, 10.0, 1000.0])
def test_a_market_that_is_undefined_below_zero(start):
    costs, powers = np.array([30, 8, 6, 4, 2]), 1 / np.array([1.2, 1.1, 1, 0.9, 0.8])

    def F(q):
        with np.errstate(all="ignore"):  # The price is infinite where nothing is made.
            return (
                costs + (q / 5) ** powers - (5000 / q.sum()) ** (1 / 1.1) * (1 - q / 1.1 / q.sum())
            )

    assert solved(F, np.full(5, start)).active_mask.tolist() == [-1, 0, 0, 0, 0]


@pytest.mark.parametrize("form", [np.diag, sp.diags_array])
def test_an_infinite_slope_on_a_bound_that_holds(form):
    def jac(x):
        with np.errstate(divide="ignore"):
            return form(0.5 / np.sqrt(x))

    result = solved(lambda x: np.sqrt(x) + np.array([1, -1, 0]), [3, 0, 1], jac)
    np.testing.assert_allclose(result.x, [0, 1, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("F", "x0", "bounds", "x"),
    [
        (lambda x: (x - 1) ** 2 - 1.01, 0, (0, INF), 1 + np.sqrt(1.01)),  # A trap at the start.
        (lambda x: np.arctan(x - 10), 100, (-INF, INF), 10),
        (lambda x: 0 * x - 1e-5, 5, (0, 1e9), 1e9),
        (lambda x: x - 1, 3, (-1e300, 1e300), 1),
        (lambda x: x - 1, 3, (2, 2), 2),
        (lambda x: x - 1, -3, (-INF, 0), 0),
    ],
)
def test_scalar_problems(F, x0, bounds, x):
    assert solved(F, x0, bounds=bounds).x == pytest.approx([x], abs=1e-7)


@pytest.mark.parametrize(("scale", "has_ceiling"), [(1, True), (101**2, False)])
def test_the_obstacle_takes_fewer_than_30_linear_solves(scale, has_ceiling):
    problem = workloads.obstacle()
    bounds = problem.bounds if has_ceiling else (problem.bounds.lb, INF)
    F, jac = (lambda x: scale * problem.fun(x)), (lambda x: scale * problem.jac(x))
    result = solved(F, problem.x0, jac, bounds)
    assert result.route.endswith("step: normal map")
    assert result.nit < 30
    assert (result.active_mask == -1).any()


def test_the_obstacle_by_grouped_differences_and_by_products():
    problem, calls = workloads.obstacle(400), []

    def counted(x):
        calls.append(x)
        return problem.fun(x)

    grouped = solved(
        counted, problem.x0, bounds=problem.bounds, jac_sparsity=problem.jac(problem.x0)
    )
    free = solved(
        problem.fun, problem.x0, lambda x: aslinearoperator(problem.jac(x)), problem.bounds
    )
    assert len(calls) < 400
    assert isinstance(free.jac, LinearOperator)
    np.testing.assert_allclose(grouped.x, free.x, atol=1e-6)


@pytest.mark.parametrize(
    ("F", "x0", "bounds"),
    [
        (lambda x: -1 - x, [1, 2], (0, INF)),
        (lambda x: x**2 + 1, 1, (-INF, INF)),
        (lambda x: np.array([x[1] - 1, -x[0] - 1]), [1, 1], (0, INF)),
        (lambda x: 0 * x - 1, 1e17, (0, INF)),  # Here x - clip(x - F) rounds to zero.
    ],
)
def test_a_problem_with_no_solution_fails_and_says_by_how_much(F, x0, bounds):
    result = solve_complementarity(F, x0, bounds=bounds)
    assert not result.success
    assert result.optimality >= 1
    assert f"= {result.optimality:.3g}, against `fatol` = 1e-08" in result.message


@pytest.mark.parametrize("seed", [0, 5, 8])
def test_running_away_until_f_rounds_to_zero_is_no_solution(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    B = rng.integers(-3, 4, (n, 2)).astype(float)
    B[-1] -= B.sum(axis=0)  # So the entries of F sum to sum(q), which is negative.
    M, q = B @ B.T, -rng.uniform(0.5, 2, n)
    x0 = rng.uniform(0, 3, n)

    def F(x):
        return sum((M * x).T.astype(np.float32), q.astype(np.float32))

    result = solve_complementarity(F, x0, lambda x: M, max_nfev=200)
    assert not result.success


def test_a_tolerance_below_rounding_is_named_as_the_cause():
    result = solve_complementarity(lambda x: 1e12 * (x * x - 2), 1.0)
    assert result.status is Status.NO_ROOT
    assert "raise `fatol`" in result.message
    assert solved(lambda x: 1e12 * (x * x - 2), 1.0, fatol=1e-3).x == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("max_nfev", [1, 2, 7, 20, 45, None])
def test_counts_are_true_and_no_point_is_visited_twice(max_nfev):
    points, slopes, iterates = [], [], []
    result = solve_complementarity(
        lambda x: points.append(tuple(x)) or x**2 + 1,
        [3.0, 2.0],
        lambda x: slopes.append(tuple(x)) or np.diag(2 * x),
        ([-INF, -5], INF),
        max_nfev=max_nfev,
        callback=iterates.append,
    )
    assert result.nfev == len(points) == len(set(points)) <= (max_nfev or INF)
    assert result.njev == len(slopes) == len(set(slopes))
    assert result.nit == len(iterates) == len(result.history)
    assert result.status is Status.BUDGET if max_nfev else not result.success


@pytest.mark.parametrize("last", [1, 10, 60])
def test_the_callback_sees_f_and_can_stop_any_stage(last):
    def callback(intermediate_result):
        np.testing.assert_array_equal(intermediate_result.fun, intermediate_result.x**2 + 1)
        if intermediate_result.nit == last:
            raise StopIteration

    result = solve_complementarity(lambda x: x**2 + 1, 3, bounds=(-INF, 5), callback=callback)
    assert (result.status, result.nit) == (Status.CALLBACK, last)


def test_the_fields_the_extra_arguments_and_the_printing(capsys):
    x0 = np.array([-1.0, 0.5, 0.5])
    result = solve_complementarity(
        lambda x, target, *, slope: slope * (x - target),
        x0,
        lambda x, target, *, slope: slope * np.eye(3),
        (0, 1),
        args=(np.array([-1, 0.25, 3]),),
        kwargs={"slope": 2},
        verbose=2,
    )
    np.testing.assert_allclose([result.x, result.fun], [[0, 0.25, 1], [2, 0, -4]], atol=1e-12)
    assert result.active_mask.tolist() == [-1, 0, 1]
    assert result.optimality == np.abs(result.grad).max() < 1e-12
    assert "projected" in result.message
    assert len(capsys.readouterr().out.splitlines()) == result.nit + 4
    assert x0.tolist() == [-1, 0.5, 0.5]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"F": 3}, TypeError, "`F`"),
        ({"F": lambda x: x[:1]}, ValueError, "one value for each variable"),
        ({"F": lambda x: x * np.nan}, ValueError, "not finite"),
        ({"jac": "4-point"}, ValueError, "`jac`"),
        ({"bounds": (1, 0)}, InfeasibleError, "`bounds`"),
        ({"constraints": []}, TypeError, "constraints"),
        ({"loss": "huber"}, TypeError, "loss"),
        ({"fatol": -1}, ValueError, "`fatol`"),
        ({"options": {"covariance": True}}, ValueError, "is for fits"),
        ({"method": "newton"}, ValueError, "`method`"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        solve_complementarity(**{"F": lambda x: x, "x0": [1, 2]} | change)


@pytest.mark.parametrize("a", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("b", [-1e20, -1.0, -1e-20, 1e-20, 1.0, 1e20])
def test_fischer_burmeister_keeps_its_digits(a, b):
    with localcontext(prec=120):
        exact = Decimal(a) + Decimal(b) - (Decimal(a) ** 2 + Decimal(b) ** 2).sqrt()
    with np.errstate(all="ignore"):
        assert _phi(np.array(a), np.array(b))[0] == pytest.approx(float(exact), rel=1e-14, abs=0)


def test_a_failure_says_that_the_jacobian_is_wrong():
    result = solve_complementarity(lambda x: x**3 + x - 1, [5, 5], lambda x: np.diag(-3 * x**2 - 1))
    assert not result.success
    assert result.message.startswith("`jac` is wrong")


def test_x_keeps_the_shape_of_the_start():
    target = np.array([[-1.0, 0.5, 2.0], [3.0, -2.0, 5.0]])
    result = solve_complementarity(
        lambda X: np.sinh(X - target), np.ones((2, 3)), bounds=(0, [1, 2, 3]), x_scale=[1, 2, 3]
    )
    assert result.success
    np.testing.assert_allclose(result.x, target.clip(0, [1, 2, 3]), atol=1e-7)
