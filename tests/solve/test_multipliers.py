"""Multipliers, against the change in the least cost when a limit moves."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import lmsolve as lm

TARGET = np.array([1.0, 2.0, 2.0, -1.0])
ROWS = np.array([[1.0, 1.0, 0.0, 0.0], [0.0, 1.0, -2.0, 1.0]])


def solve(constraints, jac=lambda x: np.eye(4), target=TARGET, **arguments):
    options = {"multipliers": True}
    return lm.solve_constrained(
        lambda x: x - target,
        np.full(4, 0.3),
        jac,
        constraints=constraints,
        options=options,
        **arguments,
    )


def minus_slope(moved, step=1e-4):
    return (moved(-step).cost - moved(step).cost) / (2 * step)


@pytest.mark.parametrize("jac", [lambda x: np.eye(4), "2-point"], ids=["exact", "differences"])
@pytest.mark.parametrize(
    "limited",
    [
        lambda shift: lm.Box(ub=[9, 0.1 + shift]).on([3, 1]),
        lambda shift: Bounds([-9, 0.9 + shift, -9, -9][::-1], 9),
        lambda shift: lm.Linear(sp.csr_array(ROWS[::-1]), ub=[9, 0.2 + shift]),
        lambda shift: LinearConstraint(ROWS, [-9, 0.5 + shift], 9),
        lambda shift: NonlinearConstraint(lambda x: [x[0], x[1] * x[2]], -9, [9, 0.1 + shift]),
        lambda shift: {"type": "ineq", "fun": lambda x: [5, x[0] * x[1] - 0.35 - shift]},
    ],
    ids=["Box", "Bounds", "Linear", "LinearConstraint", "NonlinearConstraint", "dict"],
)
@pytest.mark.parametrize("other", [lm.Simplex(1.5), lm.Ball()], ids=["Simplex", "Ball"])
def test_each_kind_beside_another_set(limited, other, jac):
    entries = solve([other, limited(0.0)], jac).multipliers
    expected = minus_slope(lambda shift: solve([other, limited(shift)]), 1e-3)
    assert entries[0] is None
    assert np.count_nonzero(entries[1]) == 1
    assert entries[1].sum() == pytest.approx(expected, rel=1e-3)
    assert entries[2].tolist() == [0] * 4


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_bounds_and_equalities(seed):
    target = np.random.default_rng(seed).normal(0, 2, 4)

    def moved(shifts):
        return solve(
            lm.Linear(ROWS[1], 0.1 + shifts[0], 0.1 + shifts[0]),
            target=target,
            bounds=(shifts[1:] - 1, shifts[1:] + 1.3),
        )

    expected = [minus_slope(lambda step, unit=unit: moved(step * unit), 1e-6) for unit in np.eye(5)]
    np.testing.assert_allclose(np.concatenate(moved(np.zeros(5)).multipliers), expected, atol=1e-5)


def test_differences_cannot_tell_an_equality_or_a_fixed_variable():
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    limits = [sphere, lm.Linear(ROWS, ub=[0.2, 9])]
    bounds = [-9, -9, -9, 0.1], [9, 9, 9, 0.1]
    exact, rough = (solve(limits, jac, bounds=bounds) for jac in (lambda x: np.eye(4), "2-point"))
    assert np.isfinite(np.concatenate(exact.multipliers)).all()
    np.testing.assert_array_equal(rough.multipliers[0], [np.nan])
    np.testing.assert_allclose(rough.multipliers[1], exact.multipliers[1], rtol=1e-4)
    np.testing.assert_array_equal(rough.multipliers[2], [0, 0, 0, np.nan])
    del sphere["jac"]
    partly = solve(limits, lambda x: np.eye(4), bounds=bounds)
    np.testing.assert_array_equal(partly.multipliers[2], [0, 0, 0, np.nan])


def test_the_list_follows_the_items():
    assert [entry.tolist() for entry in solve(None, bounds=(0, 9)).multipliers] == [[0, 0, 0, -1]]
    nested, row, _ = solve([[lm.Box(0), None], lm.Linear(ROWS[0], ub=1)]).multipliers
    assert nested is None
    assert row == pytest.approx([1])
    assert "multipliers" not in lm.solve_constrained(lambda x: x, [1.0])


def test_the_option_is_true_or_false():
    with pytest.raises(TypeError, match="multipliers"):
        lm.solve_constrained(lambda x: x, [1.0], options={"multipliers": "yes"})
