"""`solve_constrained` finds the constrained minimum, on every kind of set."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lmsolve as lm
from benchmarks import workloads
from benchmarks.peers.slsqp import slsqp
from tests.problems import Recorded, rosenbrock
from tests.set_cases import CASES

norm = np.linalg.norm
every_set = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}


@cache
def linear_fit(name, huber=None):
    """Return A and b, and cvxpy's minimiser over the set with its cost."""
    case = next(case for case in CASES if case.name == name)
    rng, x = np.random.default_rng(case.n), cp.Variable(case.n)
    A = rng.standard_normal((3 * case.n, case.n))
    b = A @ (3 * np.cos(2.0 + 2 * np.arange(case.n))) + 0.3 * rng.standard_normal(len(A))
    loss = cp.sum_squares(A @ x - b) if huber is None else cp.sum(cp.huber(A @ x - b, huber))
    cost = cp.Problem(cp.Minimize(loss / 2), case.stated(x)).solve(cp.CLARABEL)
    return A, b, x.value, cost


def assert_solves(case, huber=None, form=None, **given):
    A, b, x, cost = linear_fit(case.name, huber)

    def fun(z):
        assert case.holds(z.real)
        return A @ z - b

    if form is not None:
        given["jac"] = lambda z: form(A)
    if huber is not None:
        given |= {"loss": "huber", "f_scale": huber}
    result = lm.solve_constrained(fun, np.zeros(case.n), constraints=case.constraints, **given)
    assert result.success, result.message
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert result.x == pytest.approx(x, abs=2e-3)
    assert result.maxcv <= 1e-11
    assert result.optimality <= 1e-4 * norm(A.T @ b, np.inf)
    return result


@every_set
def test_every_field_has_its_meaning(case):
    seen = []
    result = assert_solves(case, form=np.asarray, callback=seen.append)
    A, b, _, _ = linear_fit(case.name)
    assert np.array_equal(result.fun, A @ result.x - b)
    assert np.array_equal(result.jac, A)
    assert result.grad == pytest.approx(A.T @ result.fun)
    assert case.route in result.route
    assert result.nit == len(result.history) == len(seen)
    assert all(map(case.holds, seen))
    # From the solution there is no step to show the constraints' forces.
    again = lm.solve_constrained(
        lambda z: A @ z - b, result.x, lambda z: A, constraints=case.constraints
    )
    assert again.success
    assert again.optimality <= 1e-4 * norm(A.T @ b, np.inf)


@every_set
@pytest.mark.parametrize("scheme", ["2-point", "cs"])
def test_differences_stay_in_the_set(case, scheme):
    assert_solves(case, jac=scheme)


@every_set
def test_the_other_arguments_work_together(case):
    scale = np.linspace(0.5, 2, case.n)
    assert_solves(case, huber=2.0, jac="3-point", x_scale=scale, diff_step=1e-6, workers=map)


@every_set
def test_jacobians_need_not_be_arrays(case):
    assert_solves(case, form=aslinearoperator)


@every_set
def test_a_sparsity_pattern_works_on_every_set(case):
    target = 3 * np.cos(2.0 + 2 * np.arange(case.n))
    x = cp.Variable(case.n)
    cost = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), case.stated(x)).solve(
        cp.CLARABEL
    )
    fun = Recorded(lambda z: z - target)
    result = lm.solve_constrained(
        fun, np.zeros(case.n), jac_sparsity=np.eye(case.n), constraints=case.constraints
    )
    assert result.success
    assert result.cost == pytest.approx(cost, rel=1e-6, abs=1e-8)
    assert case.holds(result.x)
    if case.dimension == case.n or case.name == "implied":  # Probes may leave stated equalities.
        assert all(map(case.holds, fun.points))


def test_optimality_is_not_small_away_from_the_solution():
    result = lm.solve_constrained(
        lambda x: x - [3, 4], [1, 0], lambda x: np.eye(2), constraints=lm.Ball(), max_nfev=1
    )
    assert result.optimality == pytest.approx(4, rel=1e-2)  # The gradient along the circle.


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "size"), [("polytope", 20), ("unmixing", 20), ("decay", 60)])
def test_workloads_agree_with_slsqp(name, size, seed):
    problem = getattr(workloads, name)(size, seed)
    cost = 0.5 * norm(problem.fun(slsqp(problem, 1e-15))) ** 2
    for jac in problem.jac, "2-point":
        result = lm.solve_constrained(problem.fun, problem.x0, jac, constraints=problem.declare(lm))
        assert result.success
        assert result.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_root_across_the_kinks_is_found(seed):
    problem = workloads.cave(60, seed, signed=True)
    result = lm.solve_constrained(
        problem.fun, problem.x0, problem.jac, constraints=problem.declare(lm), fatol=problem.fatol
    )
    assert result.status == lm.Status.ROOT
    assert result.x == pytest.approx(problem.data["root"], abs=1e-6)


@pytest.mark.parametrize("distance", [1, 100, 1e4])
def test_far_starts(distance):
    result = lm.solve_constrained(rosenbrock, [-1.2 * distance, distance])
    assert result.x == pytest.approx([1, 1])


def test_convergence_is_quadratic_on_a_semismooth_equation_whose_roots_form_a_curve():
    def fun(x):
        return np.array([x @ x - 4, x[0] + 0.5 * abs(x[1]) - x[2] ** 3])

    def jac(x):
        return np.array([2 * x, [1, 0.5 * np.sign(x[1]), -3 * x[2] ** 2]])

    result = lm.solve_constrained(fun, [3, 0, 2], jac, (0, 5), fatol=1e-14)
    assert result.status == lm.Status.ROOT
    norms = np.sqrt([2 * record["cost"] for record in result.history])
    near = norms[norms < 0.1]
    assert len(near) >= 3
    assert np.all(near[1:] <= np.maximum(5 * near[:-1] ** 2, 1e-14))


@pytest.mark.parametrize("form", FORMS)
def test_a_wide_system_of_low_rank_is_solved_on_a_simplex(form, rng):
    A = rng.standard_normal((4, 2)) @ rng.standard_normal((2, 12))
    b = np.tanh(A @ rng.dirichlet(np.ones(12)))
    result = lm.solve_constrained(
        lambda x: np.tanh(A @ x) - b,
        np.eye(12)[0],
        lambda x: FORMS[form](A / np.cosh(A @ x)[:, None] ** 2),
        constraints=lm.Simplex(),
        fatol=1e-12,
    )
    assert result.status == lm.Status.ROOT
    assert result.nit <= 15


def test_large_residuals_do_not_make_it_crawl():
    t = np.arange(1, 21) / 5  # Brown and Dennis, whose least sum of squares is 85822.2.

    def fun(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = lm.solve_constrained(fun, [25, 5, -5, -1])
    assert result.success
    assert 2 * result.cost == pytest.approx(85822.2, rel=1e-6)
    assert result.nit <= 50


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_a_trial_that_is_not_finite_is_a_refused_step(bad, loss):
    fun = Recorded(lambda x: np.log(x - 4) + 3 if x[0] > 4 else [bad])
    result = lm.solve_constrained(fun, 5.0, loss=loss, f_scale=10)
    assert min(fun.points) <= 4
    assert result.success
    assert result.x == pytest.approx(4 + np.exp(-3))


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_start_on_a_bound_where_the_model_is_singular():
    result = lm.solve_constrained(lambda x: np.log(x) - 1, 0.0, bounds=(0, 9))
    assert result.x == pytest.approx(np.e)
