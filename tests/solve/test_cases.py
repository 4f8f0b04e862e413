"""The problems of cases.py, at defaults."""

import cvxpy as cp
import numpy as np
import pytest

import lmsolve as lm
from tests import cases

SOLVABLE = [case for case in cases.CASES if case is not cases.empty_feasible_set]


def assert_inside(case, x):
    lb, ub = case.get("bounds", (-np.inf, np.inf))
    assert np.all((x >= lb) & (x <= ub))
    if "linear" in case:
        A, lower, upper = case["linear"]
        slack = 1e-12 * (np.abs(A) @ np.abs(x)) * np.equal(lower, upper)
        assert np.all((A @ x >= lower - slack) & (A @ x <= upper + slack))
    if "cvx" in case:
        assert all(
            rule.violation() <= 1e-15 * np.abs(x).max() for rule in case["cvx"](cp.Constant(x))
        )


def solved(case, with_jac=True):
    def guarded(function):
        return lambda x: assert_inside(case, x) or function(x)

    given = {"bounds": case["bounds"]} if "bounds" in case else {}
    if with_jac and "jac" in case:
        given["jac"] = guarded(case["jac"])
    constraints = lm.Linear(*case["linear"]) if "linear" in case else case.get("cvx")
    return lm.solve_constrained(guarded(case["fun"]), case["x0"], constraints=constraints, **given)


@pytest.mark.parametrize(
    ("build", "with_jac"),
    [(build, False) for build in SOLVABLE] + [(b, True) for b in SOLVABLE if "jac" in b()],
)
def test_the_answer_is_right_and_no_call_leaves_the_set(build, with_jac):
    case, slack = build(), 10 if build is cases.float32_inside_the_model else 1
    result = solved(case, with_jac)
    assert result.success
    if case["cost"]:
        assert result.cost == pytest.approx(case["cost"], rel=1e-6 * slack)
    else:
        assert np.linalg.norm(result.fun) <= 1e-6 * np.linalg.norm(case["fun"](case["x0"]))
    if "x" in case:
        sizes = np.where(case["x"] == 0, np.abs(case["x"]).max(), np.abs(case["x"]))
        assert np.all(np.abs(result.x - case["x"]) <= 1e-4 * slack * sizes)


def test_an_empty_set_is_an_error():
    with pytest.raises(lm.InfeasibleError):
        solved(cases.empty_feasible_set())
