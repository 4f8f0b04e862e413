"""Problems that are stated in an ordinary way, which is not the most common one."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import lmsolve as lm

ITERABLES = {
    "values of a dict": lambda items: dict(enumerate(items)).values(),
    "generator": lambda items: (each for each in items),
    "array of objects": lambda items: np.array(items, dtype=object),
}


@pytest.mark.parametrize("name", ITERABLES)
def test_constraint_dicts_may_come_in_any_iterable_as_for_minimize(name):
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    wall = {"type": "ineq", "fun": lambda x: 0.28 - x[0]}
    given = ITERABLES[name]([disc, wall])
    result = lm.solve_constrained(lambda x: x - [3, 4], [0.0, 0.0], constraints=given)
    assert result.x == pytest.approx([0.28, 0.96], abs=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_a_pattern_has_a_row_for_each_complex_residual_as_jac_does(jac, form):
    result = lm.solve_constrained(
        lambda x: (x - [1, 4]) * [1 + 1j, 1j], [3.0, 2.0], jac, jac_sparsity=form(np.eye(2))
    )
    assert result.x == pytest.approx([1, 4])


def test_other_starts_are_tried_if_the_first_leads_to_no_feasible_point():
    cubic = {"type": "eq", "fun": lambda x: x[0] ** 3 - 2 * x[0] + 2}
    result = lm.solve_constrained(
        lambda x: x - 1, [1.0, 0.0], bounds=(-3, 3), constraints=cubic, options={"starts": 10}
    )
    assert result.x == pytest.approx([-1.769292, 1], abs=1e-5)


FIXINGS = {
    "bounds": {
        "bounds": ([0.6, -np.inf, -np.inf], [0.6, np.inf, np.inf]),
        "constraints": lm.Ball(1),
    },
    "box": {"constraints": [lm.Ball(1), lm.Box(0.6, 0.6).on([0])]},
    "row": {"constraints": [lm.Ball(1), lm.Linear([[1, 0, 0]], 0.6, 0.6)]},
    "cvxpy": {"constraints": lambda x: [cp.norm(x) <= 1, x[0] == 0.6]},
}


@pytest.mark.parametrize("has_jac", [True, False], ids=["jac", "differences"])
@pytest.mark.parametrize("name", FIXINGS)
def test_a_variable_in_a_ball_may_be_fixed(name, has_jac):
    J = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0]])
    best = np.array([0.6, 0.48, 0.64])
    b = J @ best + np.linalg.solve(J.T, best)  # Adds a normal of the ball.
    jac = (lambda x: J) if has_jac else "2-point"
    result = lm.solve_constrained(lambda x: J @ x - b, np.zeros(3), jac, **FIXINGS[name])
    assert result.x == pytest.approx(best, abs=1e-5)
    assert result.success
