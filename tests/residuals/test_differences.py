"""Difference Jacobians: their accuracy, their cost in calls, and where they probe."""

import numpy as np
import pytest
import scipy.sparse as sp

import lmsolve as lm
from tests.problems import START, Recorded, decay, decay_jac

ERRORS = {"2-point": 1e-6, "3-point": 1e-8, "cs": 1e-14}
every_scheme = pytest.mark.parametrize("scheme", ERRORS)


def jacobian_at(fun, x, scheme="2-point", **given):
    return lm.solve_constrained(fun, x, scheme, max_nfev=1, **given).jac


def chain(x):
    padded = np.r_[0, x, 0]
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chain_jac(x):
    return np.diag(3 - 4 * x) - np.eye(len(x), k=-1) - 2 * np.eye(len(x), k=1)


@every_scheme
@pytest.mark.parametrize(
    "constraints",
    [None, lm.Box(START), lm.Box(ub=START), lm.Monotone(False), lm.Ball(1, [1, 1, 1.1])],
    ids=["free", "lower", "upper", "tied", "curved"],
)
def test_each_scheme_keeps_its_order_on_a_boundary(scheme, constraints):
    result = lm.solve_constrained(decay, START, scheme, max_nfev=1, constraints=constraints)
    assert result.jac == pytest.approx(decay_jac(result.x), abs=3 * ERRORS[scheme])


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_under_an_equality_the_jacobian_is_right_along_it(scheme):
    along = np.array([[-1, 1, 0], [-1, 0, 1]]).T
    found = jacobian_at(decay, [1, 0, 0], scheme, constraints=lm.Simplex())
    assert found @ along == pytest.approx(decay_jac([1, 0, 0]) @ along, abs=1e-5)


@pytest.mark.parametrize(("scheme", "probes"), [("2-point", 3), ("3-point", 6), ("cs", 3)])
def test_a_plain_jacobian_takes_the_least_number_of_probes(scheme, probes):
    jacobian_at(fun := Recorded(decay), START, scheme)
    assert len(fun.points) == 1 + probes


@pytest.mark.parametrize(("scheme", "probes"), [("2-point", 3), ("3-point", 6), ("cs", 3)])
@pytest.mark.parametrize("form", [np.asarray, sp.coo_matrix, lambda a: a.tolist()])
def test_a_tridiagonal_pattern_takes_three_groups(form, scheme, probes):
    x, fun = np.linspace(-2, -1, 40), Recorded(chain)
    found = jacobian_at(fun, x, scheme, bounds=(-2, -1), jac_sparsity=form(chain_jac(x) != 0))
    assert len(fun.points) == 1 + probes
    assert -2 <= np.real(fun.points).min() <= np.real(fun.points).max() <= -1
    assert found.toarray() == pytest.approx(chain_jac(x), abs=ERRORS[scheme])


def test_grouped_probes_keep_inequalities_that_are_all_active():
    x, fun = np.full(40, -1.0), Recorded(chain)
    found = jacobian_at(fun, x, jac_sparsity=chain_jac(x), constraints=lm.Monotone())
    assert len(fun.points) <= 5
    assert np.diff(fun.points).min() >= 0
    assert found.toarray() == pytest.approx(chain_jac(x), abs=1e-4)


def test_diff_step_is_relative_to_each_variable():
    x, steps = np.array([2.0, -0.5, 30.0]), np.array([1e-2, 1e-3, 1e-4])
    jacobian_at(fun := Recorded(decay), x, diff_step=steps)
    assert fun.points[1:] - x == pytest.approx(np.diag(steps * x))


@every_scheme
def test_a_box_narrower_than_the_step_holds_the_probes(scheme):
    lb, fun = np.array(START), Recorded(decay)
    ub = lb + np.array([1e-9, 0, 1])
    found = jacobian_at(fun, START, scheme, bounds=(lb, ub))
    assert np.all((np.real(fun.points) >= lb) & (np.real(fun.points) <= ub))
    assert found[:, ::2] == pytest.approx(decay_jac(START)[:, ::2], abs=1e-4)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_a_probe_where_fun_is_undefined_is_taken_on_the_other_side(scheme):
    found = jacobian_at(lambda x: x**2 if x[0] <= 1 else [np.nan], 1.0, scheme)
    assert found == pytest.approx(2, rel=1e-4)


@every_scheme
@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e4, 1e9])
def test_a_variable_at_zero_finds_its_own_step(unit, scheme):
    found = jacobian_at(lambda x: np.tanh(x / unit) - 0.5, 0.0, scheme)
    assert found * unit == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_a_very_weak_column_is_not_taken_for_a_dead_one(scheme):
    found = jacobian_at(lambda x: [1, 1e-11] * x - 1, [0, 0], scheme, bounds=(0, 1e12))
    assert found.diagonal() == pytest.approx([1, 1e-11], rel=1e-4, abs=0)


@pytest.mark.parametrize(("scheme", "error"), [("2-point", 1e-7), ("3-point", 1e-9)])
@pytest.mark.parametrize("offset", [1e-4, 1e-6, 1e-8, 0])
def test_a_slope_near_zero_is_not_replaced_by_curvature(offset, scheme, error):
    x = (2 / 3) ** 0.5 + offset
    found = jacobian_at(lambda x: x**3 - 2 * x + 2, x, scheme)
    assert found == pytest.approx(3 * x**2 - 2, abs=error, rel=1e-2)


def test_single_precision_is_noticed_behind_double_residuals():
    def fun(p):
        return decay(p.astype(np.float32).astype(float))

    assert jacobian_at(fun, START) == pytest.approx(decay_jac(START), abs=2e-3)


def test_a_kink_nearby_is_not_taken_for_single_precision():
    found = jacobian_at(lambda x: [max(x[0] - 1.00001, 0) + 1, np.exp(x[1])], [1, 1])
    assert found[1, 1] == pytest.approx(np.e, rel=1e-6)
