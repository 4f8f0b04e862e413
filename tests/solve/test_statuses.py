"""Every status is reached, is honest, and comes with the best point and a useful message."""

import re

import numpy as np
import pytest

import lmsolve as lm
from lmsolve import Status, solve_constrained
from lmsolve._errors import BackendError
from lmsolve._regions.shape_region import ShapeRegion
from tests.problems import START, Recorded, decay, decay_jac, rosenbrock, rosenbrock_jac

norm = np.linalg.norm


def assert_best_seen(result, fun):
    """`fun` has recorded its calls, none of which was a difference probe."""
    costs = [0.5 * norm(fun.function(x)) ** 2 for x in fun.points]
    assert result.cost == pytest.approx(min(costs), rel=1e-9)
    assert np.array_equal(result.fun, fun.function(result.x))
    assert result.success is (result.status > 0)
    assert result.maxcv <= 1e-12


@pytest.mark.parametrize(
    ("status", "ftol", "xtol", "gtol"),
    [
        (Status.GTOL, None, None, 1e-4),
        (Status.FTOL, 1e-4, None, None),
        (Status.XTOL, None, 1e-4, None),
        (Status.FTOL_AND_XTOL, 1e-4, 1e-2, None),
    ],
)
def test_each_tolerance_has_its_status(status, ftol, xtol, gtol):
    fun = Recorded(decay)
    result = solve_constrained(fun, START, decay_jac, ftol=ftol, xtol=xtol, gtol=gtol)
    assert result.status is status
    assert re.search(r"`[fxg]tol` = 0.0001", result.message)
    assert_best_seen(result, fun)
    step = np.linalg.lstsq(result.jac, -result.fun)[0]
    assert 0.5 * norm(result.jac @ step) ** 2 <= (ftol or np.inf) * result.cost
    assert np.abs(step / result.x).max() <= (xtol or np.inf)
    assert np.abs(result.grad / norm(result.jac, axis=0)).max() <= (gtol or 1) * norm(result.fun)


def test_loose_tolerances_do_not_end_the_search_for_a_root():
    result = solve_constrained(lambda x: x**2, 1.0, ftol=0.9, xtol=0.9, gtol=0.9, fatol=1e-12)
    assert result.status is Status.ROOT
    assert result.x[0] ** 2 <= 1e-12
    assert f"{norm(result.fun):.3g} <= `fatol` = 1e-12" in result.message


@pytest.mark.parametrize("fatol", [None, 1e-9])
@pytest.mark.parametrize("constraints", [None, lm.Ball(1.6)])
@pytest.mark.parametrize("budget", [1, 2, 3])
def test_a_spent_budget(budget, constraints, fatol):
    fun, given = Recorded(rosenbrock), {"constraints": constraints, "fatol": fatol}
    result = solve_constrained(fun, [-1.2, 1], rosenbrock_jac, max_nfev=budget, **given)
    if not result.success:
        assert result.status is Status.BUDGET
        assert re.search(f"`max_nfev` = {budget} .* Raise", result.message)
    assert result.nfev == len(fun.points) <= budget
    assert not result.success or result.cost < 1e-18
    assert_best_seen(result, fun)


@pytest.mark.parametrize("maxiter", [0, 1, 2])
def test_maxiter(maxiter):
    fun = Recorded(decay)
    result = solve_constrained(fun, [9, 4, 0], decay_jac, options={"maxiter": maxiter})
    assert (result.status, result.nit) == (Status.BUDGET, maxiter)
    assert f'`options["maxiter"]` = {maxiter}' in result.message
    assert_best_seen(result, fun)


def test_a_callback_stops_the_run():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = solve_constrained(fun := Recorded(decay), START, decay_jac, callback=stop)
    assert (result.status, result.nit) == (Status.CALLBACK, 2)
    assert_best_seen(result, fun)


WRONG = {
    "negated": lambda J: -J,
    "one sign": lambda J: J * [1, -1, 1],
    "swapped": lambda J: J[:, [1, 0, 2]],
    "huge": lambda J: 1e12 * J,
    "tiny": lambda J: 1e-12 * J,
    "zero": lambda J: 0 * J,
    "one column zero": lambda J: J * [1, 0, 1],
    "stale": lambda J: decay_jac(START),
}


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize("constraints", [None, lm.NonNegative(), lm.Ball(9)])
@pytest.mark.parametrize("mistake", WRONG)
def test_a_wrong_jacobian_is_no_success_away_from_the_solution(mistake, constraints):
    least = solve_constrained(decay, START, decay_jac).cost
    result = solve_constrained(
        decay, START, lambda p: WRONG[mistake](decay_jac(p)), constraints=constraints, max_nfev=300
    )
    assert not result.success or result.cost <= least * (1 + 1e-6), result.message


def test_a_stall_names_the_likely_cause():
    result = solve_constrained(fun := Recorded(decay), START, lambda p: -decay_jac(p))
    assert result.status is Status.STALLED
    assert re.search(r"`jac` is wrong: .* by 2 of their size", result.message)
    assert_best_seen(result, fun)


def test_an_undeclared_edge_of_the_domain_is_a_stall():
    result = solve_constrained(lambda x: x - 2 if x[0] <= 1 else [np.nan], 0.0)
    assert result.status is Status.STALLED
    assert result.x == pytest.approx(1)


def test_a_restart_leaves_a_local_minimum_that_is_no_root():
    def fun(x):
        return x**3 - 2 * x + 2

    fitted = solve_constrained(fun, 1.0, bounds=(-3, 3))
    assert fitted.success
    assert fitted.x == pytest.approx((2 / 3) ** 0.5, rel=1e-4)
    result = solve_constrained(fun, 1.0, bounds=(-3, 3), fatol=1e-10)
    assert result.status is Status.ROOT
    assert result.x == pytest.approx(np.roots([1, 0, -2, 2]).real.min())


def test_no_root_comes_after_the_same_restarts_inside_the_set():
    funs = [Recorded(lambda x: x - [3, 4]) for _ in range(2)]
    for fun in funs:
        result = solve_constrained(
            fun, [0, 0], lambda x: np.eye(2), constraints=lm.Ball(), fatol=1e-8
        )
    assert result.status is Status.NO_ROOT
    assert result.x == pytest.approx([0.6, 0.8])
    assert result.optimality <= 1e-6
    assert re.search(r"= 4 > `fatol` = 1e-08 .* 8 restarts .* another `x0`", result.message)
    assert np.array_equal(funs[0].points, funs[1].points)
    assert norm(fun.points, axis=1).max() <= 1
    assert_best_seen(result, fun)


def test_a_fatol_below_rounding_is_named_as_the_cause():
    result = solve_constrained(lambda x: x**2 - 2, 1.0, fatol=1e-20)
    assert result.status is Status.NO_ROOT
    assert "raise `fatol`" in result.message


def test_a_start_at_a_maximum_is_left():
    assert abs(solve_constrained(lambda x: x**2 - 1, 0.0, lambda x: 2 * x).x) == pytest.approx(1)


def test_a_projected_start_is_reported():
    for x0, is_outside in (5, True), (1, False):
        result = solve_constrained(fun := Recorded(lambda x: x - 0.5), x0, bounds=(0, 1))
        assert ("projected" in result.message) is is_outside
        assert fun.points[0] == 1


def fail(*args):
    raise BackendError("The back end gave up.")


def test_a_failed_projection_returns_the_best_point(monkeypatch):
    def break_the_projection(x):
        monkeypatch.setattr(ShapeRegion, "project", fail)
        monkeypatch.setattr("lmsolve._subproblems.clarabel_solver.ClarabelSolver.solve", fail)

    fun = Recorded(decay)
    result = solve_constrained(
        fun, START, decay_jac, constraints=lm.Ball(1.5), callback=break_the_projection
    )
    assert result.status is Status.FAILED
    assert "gave up. Rescale" in result.message
    assert_best_seen(result, fun)


@pytest.mark.parametrize("part", ["project", "stencil"])
def test_a_failure_before_the_first_iteration_is_a_plain_error(part, monkeypatch):
    monkeypatch.setattr(ShapeRegion, part, fail)
    with pytest.raises(RuntimeError, match=r"cannot start.* gave up\. Rescale") as caught:
        solve_constrained(decay, START, constraints=lm.Ball())
    assert caught.type is RuntimeError
