"""Whole solves on curved sets, against cvxpy, closed forms and planted solutions."""

import copy
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.special import entr

import lmsolve as lm
from benchmarks import workloads
from lmsolve._conic import conic_program
from lmsolve._conic.barrier_path import BarrierPath
from lmsolve._linalg.dense_system import DenseSystem
from lmsolve._regions.compile_region import compile_region
from lmsolve._subproblems.certificate import Certifier
from lmsolve._subproblems.portfolio import Portfolio
from lmsolve._subproblems.subproblem import Subproblem
from tests.regions.test_conic import SETS, N, minimum, stated_with_room
from tests.set_cases import CASES, cone_of, norm, onto_disc, semidefinite

each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
each_jac = pytest.mark.parametrize("jac", ["given", "2-point", "3-point"])


def guarded(function, holds):
    def checked(x):
        assert holds(x), f"{x} is outside the set"
        return function(x)

    return checked


def solved(fun, given, jac, x0, constraints, holds, **arguments):
    jac = guarded(given, holds) if jac == "given" else jac
    result = lm.solve_constrained(
        guarded(fun, holds), x0, jac, constraints=constraints, **arguments
    )
    assert result.success, result.message
    assert holds(result.x)
    return result


def linear_fit(A, y, constraints, holds=lambda x: True, jac="given", **arguments):
    x0 = np.linspace(1, 2, A.shape[1])
    return solved(lambda x: A @ x - y, lambda x: A, jac, x0, constraints, holds, **arguments)


def cvxpys_fit(A, y, stated):
    x = cp.Variable(A.shape[1])
    cp.Problem(cp.Minimize(cp.norm(A @ x - y)), stated(x)).solve("CLARABEL")
    return 0.5 * norm(A @ x.value - y) ** 2


@each_case
@pytest.mark.parametrize("jac", ["given", "2-point"])
def test_the_default_method_reaches_the_minimum_on_every_set(case, jac, rng):
    A, y = rng.standard_normal((2 * case.n, case.n)), 5 * rng.standard_normal(2 * case.n)
    result = linear_fit(A, y, case.constraints, case.holds, jac)
    assert result.cost == pytest.approx(cvxpys_fit(A, y, case.stated), rel=1e-6)
    assert case.route in result.route


@each_case
@pytest.mark.parametrize("method", ["lm", "ilmm-ip", "ilmm-ep"])
def test_every_method_finds_a_root_on_every_sets_boundary(case, method, rng):
    root = lm.project(3 * rng.standard_normal(case.n), case.constraints)
    A = 4 * np.eye(case.n) + 0.3 * rng.standard_normal((case.n, case.n))
    result = solved(
        lambda x: A @ (x - root) + 0.1 * (x - root) ** 2,
        lambda x: A + np.diag(0.2 * (x - root)),
        "given",
        root + 0.2 * rng.standard_normal(case.n),
        case.constraints,
        case.holds,
        method=method,
        fatol=1e-6,
    )
    assert result.x == pytest.approx(root, abs=1e-6)


@each_jac
def test_tomography(jac):
    problem = workloads.tomography(k=5)
    A, y = problem.data["matrix"], problem.data["y"]
    result = linear_fit(A, y, lm.PSD(trace=1), lambda x: semidefinite(x, 1), jac)
    assert result.cost == pytest.approx(cvxpys_fit(A, y, lambda x: cone_of(x, 1)), rel=1e-6)


@each_jac
def test_total_variation(jac):
    problem = workloads.total_variation(n=30)
    stated = problem.declare(lm)

    def holds(x):
        return max(problem.convex(x)) <= 0

    result = solved(problem.fun, problem.jac, jac, problem.x0, stated, holds)
    # At a minimum, the linearised problem has nothing better to offer.
    J = problem.jac(result.x)
    assert result.cost == pytest.approx(cvxpys_fit(J, J @ result.x - result.fun, stated), rel=1e-6)


def test_well_scaled_workloads_need_no_second_method():
    for problem in (workloads.tomography(k=10), workloads.total_variation()):
        with mock.patch.object(BarrierPath, "follow", side_effect=AssertionError):
            result = lm.solve_constrained(
                problem.fun, problem.x0, problem.jac, constraints=problem.declare(lm)
            )
        assert result.success
        assert "or else" not in result.route


@each_jac
def test_an_entropy_constrained_fit(jac, rng):
    def stated(x):
        return [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= 2]

    def holds(x):
        return abs(x.sum() - 1) <= 1e-12 and entr(x).sum() >= 2

    A = rng.standard_normal((30, 12))
    y = A[:, :2] @ [0.7, 0.3] + 0.05 * rng.standard_normal(30)
    result = linear_fit(A, y, stated, holds, jac)
    assert result.cost == pytest.approx(cvxpys_fit(A, y, stated), rel=1e-6)
    assert entr(result.x).sum() == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize(
    ("constraints", "room", "target", "expected"),
    [
        (lm.Ball(), lambda x: 1 - x @ x, [3, 4, 0], [0.6, 0.8, 0]),
        (lm.Ball(ord=1), lambda x: 1 - np.abs(x).sum(), [5, 1, -1], [1, 0, 0]),
        (lm.SecondOrderCone(), lambda x: x[0] - norm(x[1:]), [-3, 1, 1], [0, 0, 0]),
        (lm.Simplex(), np.min, [0, 4, 1], [0, 1, 0]),
        (lambda x: [cp.tv(x) <= 1], lambda x: 1 - np.abs(np.diff(x)).sum(), [0, 0, 7], [2, 2, 3]),
        ([lm.Ball(), lm.Linear([1, 1, 1], 1, 1)], lambda x: 1 - x @ x, [0, 0, 7], [0, 0, 1]),
    ],
)
def test_a_model_that_is_undefined_outside_the_set(constraints, room, target, expected, jac):
    def residual(x):
        with np.errstate(invalid="raise"):
            return np.append(x - target, np.sqrt(room(x)) ** 3)

    result = lm.solve_constrained(residual, [0.3, 0.2, 0.1], jac, constraints=constraints)
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-5)


def planted(kind, sizes, rng):
    """Return a set, a point on its boundary, and an outward normal there, at these `sizes`."""
    x = rng.uniform(0.5, 1, len(sizes)) * sizes
    if kind == "density":
        factor = np.sqrt(x[::4]) * [1, -1, 1]
        across = np.cross(factor, rng.standard_normal(3))
        state = np.outer(factor, factor).ravel()
        return lm.PSD(factor @ factor), state, -np.outer(across, across).ravel()
    normal = x / norm(x)
    if kind == "cone":
        x[0] = norm(x[1:])
        return lm.SecondOrderCone(), x, np.append(-1, x[1:] / x[0])
    if kind == "vertex oracle":
        vertices = norm(x, 1) * np.vstack([np.eye(len(x)), -np.eye(len(x))])
        return lm.Oracle(minimize_linear=lambda c: vertices[(vertices @ c).argmin()]), x, 0 * x + 1
    radius = norm(x)
    if kind == "oracle":
        return lm.Oracle(lambda v: radius * onto_disc(v / radius)), x, normal
    if kind == "ball":
        return lm.Ball(radius), x, normal
    if kind == "ball in an orthant":
        return [lm.Ball(radius), lm.NonNegative()], x, normal
    return lambda z: [cp.norm(z) <= radius, cp.tv(z) <= 9 * radius], x, normal


@pytest.mark.parametrize(
    "kind", ["density", "cone", "ball in an orthant", "cvxpy", "vertex oracle"]
)
@pytest.mark.parametrize("misfit", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_columns_of_very_different_sizes(kind, misfit, seed):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.uniform(-5, 5, 9) if seed else np.tile([1, 1e-7, 1], 3)
    constraints, x, normal = planted(kind, sizes, rng)
    scaled = rng.standard_normal((20, 9))
    # With these residuals the gradient at x is minus the normal, so x is the minimum.
    residual = np.linalg.lstsq(scaled.T, -normal * sizes)[0]
    residual *= misfit / norm(residual)
    A = scaled / sizes
    result = linear_fit(A, A @ x - residual, constraints)
    resolution = (1e-11 * norm(np.abs(A) @ np.abs(x))) ** 2  # A tenth of `xtol`.
    assert result.cost == pytest.approx(0.5 * misfit**2, rel=1e-6, abs=resolution)
    assert result.nfev <= 60


@pytest.mark.parametrize("kind", ["ball", "oracle", "cone", "cvxpy"])
@pytest.mark.parametrize("seed", range(4))
def test_no_false_success_on_nearly_dependent_columns_of_very_different_sizes(kind, seed):
    rng = np.random.default_rng(seed)
    sizes = np.array([1, 1e-7, 1])
    constraints, x, normal = planted(kind, sizes, rng)
    left, _, right = np.linalg.svd(rng.standard_normal((6, 3)), full_matrices=False)
    scaled = left * [1, 1e-3, 1e-6] @ right
    residual = np.linalg.lstsq(scaled.T, -normal * sizes)[0]
    A = scaled / sizes
    result = linear_fit(A, A @ x - 1e-3 * residual / norm(residual), constraints)
    assert result.cost == pytest.approx(0.5e-6, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_differences_on_an_order_with_steps_of_very_different_sizes(seed):
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal((20, 7)) * rng.choice([1, 1e7], 7), rng.standard_normal(20)
    constraints = [lm.Monotone(), lm.NonNegative()]
    result = linear_fit(A, y, constraints, lambda x: min(np.diff([0, *x])) >= 0, "2-point")
    assert result.cost == pytest.approx(0.5 * nnls(A @ np.tri(7), y)[1] ** 2, rel=1e-6)


@each_case
@pytest.mark.parametrize("seed", range(2))
def test_probes_span_the_set_however_the_steps_differ(case, seed):
    rng, region = np.random.default_rng(seed), compile_region(case.constraints, case.n)
    x = region.project(3 * rng.standard_normal(case.n)).x
    base, offsets = region.stencil(x, rng.choice([1e-6, 1e-13], case.n))
    assert all(case.holds(probe) for probe in [base, *(base + offsets)])
    assert len(offsets) == case.dimension


@pytest.mark.parametrize("name", SETS)
def test_the_barrier_method_bounds_and_reaches_the_minimum(name, rng):
    constraints, excess, _ = SETS[name]
    region = compile_region(constraints, N, backend="cvxpy")
    x = region.project(rng.standard_normal(N)).x
    A, residual = rng.standard_normal((12, N)), 3 * rng.standard_normal(12)
    least = minimum(stated_with_room(name), lambda y: cp.sum_squares(residual + A @ (y - x)) / 2)
    first = 0.5 * residual @ residual
    for accuracy in (1e-2, 1e-9):
        found = BarrierPath(region.lifted_set, x, np.ones(N), A, residual).follow(accuracy, 0.0)
        cost = 0.5 * norm(residual + A @ (found.x - x)) ** 2
        assert excess(found.x) <= 0
        assert first + found.bound <= least + 1e-6
        assert cost <= first + found.bound + accuracy * first


@pytest.mark.parametrize("name", SETS)
def test_a_conic_step_bounds_and_reaches_the_minimum(name, rng):
    constraints, excess, _ = SETS[name]
    region = compile_region(constraints, N, backend="cvxpy")
    x = region.project(rng.standard_normal(N)).x
    A, residual = rng.standard_normal((12, N)), 3 * rng.standard_normal(12)
    least = minimum(stated_with_room(name), lambda y: cp.sum_squares(residual + A @ (y - x)) / 2)
    first, system = 0.5 * residual @ residual, DenseSystem(A, np.ones(N))
    for accuracy in (1e-2, 1e-9):
        model = Subproblem(x, system, residual, A.T @ residual, accuracy, 0.0, cost=first)
        step = Portfolio(region).solve(model, 0.0)
        bound = first - step.decrease - Certifier(region).proved(model, step, 0.0)[0]
        assert excess(step.x) <= 0
        assert bound <= least + 1e-6
        assert first - step.decrease <= bound + accuracy * first


def test_a_matrix_variable_with_attributes():
    X = cp.Variable((2, 2), PSD=True)
    result = linear_fit(np.eye(4), np.array([2, 3, 1, 0.0]), cp.diag(X) == 1)
    assert result.x == pytest.approx(np.ones(4), abs=1e-6)
    Y = cp.Variable((2, 3), nonneg=True)
    result = linear_fit(np.eye(6), np.array([3, 4, -1, 3, 4, -1.0]), cp.norm(Y[0]) <= 1)
    assert result.x == pytest.approx([0.6, 0.8, 0, 3, 4, 0], abs=1e-6)


def test_parameters_are_read_at_each_solve():
    x, radius, cap = cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter()
    capped = cp.Variable(2, bounds=[None, cap])
    for value in (1.0, 2.0):
        radius.value = cap.value = value
        for constraints in (cp.norm(x) <= radius, lambda z: [cp.norm(z) <= radius]):
            result = linear_fit(np.eye(2), np.array([3.0, 4.0]), constraints)
            assert result.x == pytest.approx([0.6 * value, 0.8 * value], abs=1e-6)
        assert lm.project([3.0, 4.0], capped >= 0) == pytest.approx([value, value])


def test_copies_of_used_constraints_and_ids_given_out_twice():
    used = cp.norm(cp.Variable(2)) <= 1
    cp.Problem(cp.Minimize(0), [used]).solve("CLARABEL")
    # An unpickled variable has an id that this process has yet to give out.
    ahead = (cp.Variable(2, var_id=cp.Variable().id + k) for k in range(2, 26))
    for constraint in (copy.deepcopy(used), used):
        assert lm.project([3.0, 4.0], constraint) == pytest.approx([0.6, 0.8])
    for x in ahead:
        assert lm.project([3.0, 4.0], [cp.norm(x) <= 1, x >= 0]) == pytest.approx([0.6, 0.8])


def test_threads_may_share_their_sets(rng):
    x = cp.Variable(4)
    shared = [[cp.norm(x) <= 1, x >= 0], lambda z: [cp.tv(z) <= 1], lm.PSD(1)]
    tasks = [(rng.standard_normal((6, 4)), rng.standard_normal(6), s) for s in 4 * shared]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda task: linear_fit(*task).x, tasks))
    assert np.array_equal(together, [linear_fit(*task).x for task in tasks])


@pytest.mark.parametrize("method", ["lm", "ilmm-ip", "ilmm-ep"])
@pytest.mark.parametrize("broken", ["oracle", "clarabel"])
def test_a_failed_back_end_is_never_an_answer(method, broken, monkeypatch):
    is_down = False

    def project(v):
        return np.nan * v if is_down else onto_disc(v)

    def residual(x):
        nonlocal is_down
        is_down = True
        monkeypatch.setattr(conic_program.clarabel, "DefaultSolver", lambda *data: 1 / 0)
        return x - [3, 4]

    constraints = lm.Oracle(project) if broken == "oracle" else lambda x: [cp.norm(x, 3) <= 1]
    arguments = {"jac": lambda x: np.eye(2), "constraints": constraints, "method": method}
    result = lm.solve_constrained(residual, [0.1, 0.1], **arguments)
    if broken == "clarabel" and method == "lm":  # The barrier method needs no back end.
        assert "barrier" in result.route
        assert norm(result.x, 3) == pytest.approx(1)
    else:
        assert result.status == -5
        assert norm(result.x) <= 1
    with pytest.raises(RuntimeError, match="cannot start"):  # There is no feasible point to return.
        lm.solve_constrained(residual, [5.0, 5.0], **arguments)


def test_a_rough_projection_keeps_the_digits_of_a_point_near_a_large_simplex(rng):
    x = rng.uniform(0.1, 1, 100_000)
    near = compile_region(lm.Simplex(x.sum()), len(x)).rough_projection(x - 1e-13)
    assert np.abs(near - x).max() <= 3e-13
