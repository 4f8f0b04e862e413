"""Arguments and fields mean what they do in `scipy.optimize.least_squares`."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult, least_squares

from lmsolve import solve_constrained
from tests.problems import READINGS, START, Recorded, decay, decay_jac

TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
SPOILED = READINGS + 1.5 * (np.arange(30) % 7 == 3)
BOXES = [(-np.inf, np.inf), ([0, 0.9, 0], [1.7, 5, 5]), Bounds([0, 0, 0], [1.5, 1.5, 1.5])]


def cube_root(z):
    return np.array([3 * np.cbrt(1 + z) - 3, (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


def test_the_positional_arguments_are_in_the_same_order():
    ours = inspect.signature(solve_constrained).parameters
    theirs = list(inspect.signature(least_squares).parameters)
    assert list(ours)[: len(theirs)] == theirs


@pytest.mark.parametrize("bounds", BOXES)
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", cube_root])
def test_the_fields_agree(loss, bounds):
    given = {"bounds": bounds, "loss": loss, "f_scale": 0.3, "args": (SPOILED,)}
    ours = solve_constrained(decay, START, decay_jac, **given)
    theirs = least_squares(decay, START, decay_jac, **given, **TIGHT)
    assert isinstance(ours, OptimizeResult)
    assert set(theirs) <= set(ours)
    assert ours.success is True
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-9)
    for field in "x", "fun", "grad", "optimality":
        assert ours[field] == pytest.approx(theirs[field], abs=1e-4), field
    assert np.array_equal(ours.active_mask, theirs.active_mask)
    assert ours.active_mask.dtype.kind == "i"
    # With a budget of one call, both describe the start.
    ours, theirs = (
        solve(decay, START, decay_jac, **given, max_nfev=1)
        for solve in (solve_constrained, least_squares)
    )
    for field in "x", "cost", "fun", "grad", "jac", "nfev", "njev", "status":
        assert ours[field] == pytest.approx(theirs[field], rel=1e-10), field


@pytest.mark.parametrize(
    "given",
    [
        {"method": "trf"},
        {"method": "dogbox"},
        {"x_scale": "jac"},
        {"x_scale": 3},
        {"x_scale": [1e3, 1e-3, 1]},
        {"jac": "3-point", "diff_step": [1e-4, 1e-5, 1e-3]},
        {"jac": "cs"},
        {"tr_solver": "exact"},
        {"tr_solver": "lsmr", "tr_options": {"regularize": False, "atol": 1e-12}},
        {"ftol": None, "xtol": None},
        {"xtol": None, "gtol": None},
        {"ftol": None, "gtol": None},
        {"args": [SPOILED], "jac": decay_jac},
        {"kwargs": {"readings": SPOILED}, "jac": decay_jac},
        {"args": None, "kwargs": None},
    ],
    ids=lambda given: ",".join(given),
)
def test_options_lead_to_the_same_solution(given):
    ours = solve_constrained(decay, START, **given)
    data = SPOILED if given.get("args") or given.get("kwargs") else READINGS
    assert ours.success
    assert ours.x == pytest.approx(least_squares(decay, START, args=(data,), **TIGHT).x, rel=1e-5)


def test_x_scale_shapes_the_trust_region():
    def first_step(x_scale):
        result = solve_constrained(
            lambda x: np.arctan(x.sum() - 9), [1, 1], x_scale=x_scale, options={"maxiter": 1}
        )
        return result.x - 1

    assert np.divide(*first_step([10, 1])) == pytest.approx(100, rel=1e-4)
    assert np.divide(*first_step([1, 1])) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("jac", ["2-point", "cs", lambda x: 2 * x, lambda x: 2 * x[0]])
@pytest.mark.parametrize("fun", [lambda x: x[0] ** 2 - 2, lambda x: x**2 - 2])
def test_scalars(fun, jac):
    result = solve_constrained(fun, 1, jac)
    assert result.x == pytest.approx([2**0.5])
    assert (result.x.shape, result.fun.shape, result.jac.shape) == ((1,), (1,), (1, 1))


def test_counts():
    fun, jac = Recorded(decay), Recorded(decay_jac)
    result = solve_constrained(fun, START, jac)
    assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))


def test_fun_may_return_the_jacobian_too():
    both = Recorded(lambda p: (decay(p), decay_jac(p)))
    result = solve_constrained(both, START, True)
    assert np.array_equal(result.x, solve_constrained(decay, START, decay_jac).x)
    assert result.nfev == len(both.points)


@pytest.mark.parametrize("family", [sp.csr_matrix, sp.coo_matrix, sp.csc_array, sp.lil_array])
def test_a_sparse_jacobian_comes_back_in_its_family(family):
    result = solve_constrained(decay, START, lambda p: family(decay_jac(p)), loss="soft_l1")
    assert sp.isspmatrix(result.jac) == sp.isspmatrix(family((1, 1)))
    reference = least_squares(decay, START, decay_jac, loss="soft_l1", **TIGHT)
    assert result.jac.toarray() == pytest.approx(reference.jac, abs=1e-5)


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_workers_change_nothing(scheme):
    alone, batches = solve_constrained(decay, START, scheme, args=(SPOILED,)), []
    with ThreadPoolExecutor(2) as pool:

        def threads(function, probes):
            batches.append(len(probes))
            return pool.map(function, probes)

        for workers in 1, 2, threads:
            result = solve_constrained(decay, START, scheme, args=(SPOILED,), workers=workers)
            assert np.array_equal(result.x, alone.x)
    assert batches[0] == 3


def test_both_forms_of_callback():
    points, states = [], []

    def by_name(intermediate_result):
        states.append(intermediate_result)

    result = solve_constrained(decay, START, callback=points.append)
    solve_constrained(decay, START, callback=by_name)
    assert np.array_equal(points, [state.x for state in states])
    assert np.array_equal(points[-1], result.x)
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    for state in states:
        assert np.array_equal(state.fun, decay(state.x))
        assert state.cost == pytest.approx(0.5 * state.fun @ state.fun)


def test_verbose(capsys):
    result = solve_constrained(decay, START)
    assert capsys.readouterr().out == ""
    solve_constrained(decay, START, verbose=1)
    summary = capsys.readouterr().out
    assert summary.startswith(result.message)
    assert f"initial cost {0.5 * np.sum(decay(START) ** 2):.4e}" in summary
    printed = []  # Each row is out before the next iteration starts.
    solve_constrained(
        decay, START, verbose=2, callback=lambda x: printed.append(capsys.readouterr().out)
    )
    assert printed[0].split()[0] == "Iteration"
    for text, record in zip(printed, result.history, strict=True):
        assert f"{record['cost']:.4e}" in text.splitlines()[-1]
    assert capsys.readouterr().out == summary
