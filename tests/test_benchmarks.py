"""The benchmark's problems are the ones it names, and its checks can tell right from wrong."""

import json
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeResult, least_squares

import lmsolve
from benchmarks import checks, classics, measuring, nist, report, results, robustness, workloads
from benchmarks.__main__ import main
from benchmarks.classics.problem import Problem
from benchmarks.data import Unavailable
from benchmarks.derivatives import complex_step
from benchmarks.peers import conic
from benchmarks.peers.slsqp import slsqp
from benchmarks.race import Peer, Track
from benchmarks.records import Figure
from benchmarks.stating import psd_variable
from benchmarks.suites.calls import blend_judge
from benchmarks.suites.projections import gap_on

SMALL = {
    "decay": workloads.decay,
    "unmixing": partial(workloads.unmixing, 20),
    "polytope": partial(workloads.polytope, 10),
    "membrane": partial(workloads.membrane, 81),
    "membrane_with_mass": partial(workloads.membrane_with_mass, 81),
    "matrix_free": partial(workloads.matrix_free, 50),
    "matrix_free_simplex": partial(workloads.matrix_free, 50, simplex=True),
    "obstacle": partial(workloads.obstacle, 49),
    "tomography": partial(workloads.tomography, 4),
    "total_variation": partial(workloads.total_variation, 20),
}


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(measuring, "SETTLE", 0)
    monkeypatch.setattr(measuring, "REPEAT_FOR", 0)


@pytest.mark.parametrize("name", SMALL)
def test_jacobian_matches_complex_steps(name, rng):
    workload = SMALL[name]()
    x = workload.x0 + 0.01 * rng.random(len(workload.x0))
    jacobian, expected = workload.jac(x), complex_step(workload.fun, x)
    assert_allclose(jacobian @ np.eye(len(x)), expected, atol=1e-11)
    assert_allclose(jacobian.T @ np.eye(len(expected)), expected.T, atol=1e-11)
    assert checks.infeasibility(workload, workload.x0) == ""


@pytest.mark.parametrize("settings", [{}, {"signed": True}, {"density": 0.2}])
def test_cave_has_its_root_and_its_jacobian(settings):
    workload = workloads.cave(30, **settings)
    root = workload.data["root"]
    assert checks.root_fault(workload, root) == ""
    assert "residual" in checks.root_fault(workload, root - 1e-5)
    # The residual is linear within an orthant.
    assert_allclose(workload.jac(root) @ root, workload.fun(2 * root), rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in SMALL if name[:6] in ("membra", "matrix")])
def test_large_problems_are_judged_without_a_peer(name):
    workload = SMALL[name]()
    x = slsqp(workload, 1e-13)
    assert np.mean(x < 1e-9) > 0.1
    assert checks.optimality_fault(workload, x) == ""
    assert "excess cost" in checks.optimality_fault(workload, x + 0.003 * (workload.x0 - x))
    assert "infeasible" in checks.optimality_fault(workload, x - 1e-5)


def test_obstacle_touches_floor_and_ceiling():
    workload = SMALL["obstacle"]()
    x, box = workload.x0, workload.bounds
    assert "residual" in checks.complementarity_fault(workload, x)
    for _ in range(500):
        x = np.clip(x - 0.2 * workload.fun(x), box.lb, box.ub)
    assert checks.complementarity_fault(workload, x) == ""
    assert np.any(x == box.lb)
    assert np.any(x == box.ub)


def test_cost_judge_rejects_loose_infeasible_and_undefined_answers():
    workload = workloads.decay()
    x = slsqp(workload, 1e-14)
    judge = checks.CostJudge(workload, x)
    past_the_cap = least_squares(workload.fun, x, workload.jac).x
    assert "infeasible" in judge(past_the_cap)
    assert "infeasible" in judge(x * np.nan)
    assert "excess cost" in judge(x + 1e-3 * (workload.x0 - x))
    assert judge(x) == ""


def test_both_statements_of_tomography_agree():
    workload = replace(SMALL["tomography"](), variable=psd_variable)
    plain, reduced = (conic.gauss_newton(workload, 1e-9, "SCS", gram) for gram in (False, True))
    assert_allclose(plain, reduced, atol=1e-6)
    assert checks.infeasibility(workload, plain) == ""
    assert "infeasible" in checks.infeasibility(workload, np.diag([2.0, -1, 0, 0]).ravel())


def test_blend_judge_agrees_with_cvxpy():
    X, y = workloads.blend(200, 5)
    weights, intercept = cp.Variable(5, nonneg=True), cp.Variable()
    misfit = cp.sum_squares(X @ weights + intercept - y)
    cp.Problem(cp.Minimize(misfit), [cp.sum(weights) == 1]).solve("CLARABEL")
    judge = blend_judge(X, y)
    assert judge(np.r_[weights.value, intercept.value]) == ""
    assert "excess cost" in judge(np.r_[weights.value, intercept.value + 0.01])


def test_variation_gap_by_hand():
    point = np.array([0.0, 3.0])
    gap = gap_on(lambda x: [cp.tv(x) <= 1, x >= 0, x <= 3], 2)
    assert gap(point, np.array([1.0, 2.0])) == pytest.approx(0, abs=1e-7)
    assert gap(point, np.array([1.5, 1.5])) == pytest.approx(1.5)


def test_nist_models_give_the_certified_values(data_dir):
    problems = nist.load(data_dir)
    assert len(problems) == 27
    for problem in problems:
        residual, jacobian = problem.fun(problem.certified), problem.jac(problem.certified)
        # Lanczos1 fits so well that rounding its parameters to 11 digits shows.
        assert residual @ residual == pytest.approx(problem.rss, rel=1e-9, abs=1e-20)
        variance = problem.rss / (len(residual) - len(problem.certified))
        stderr = np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(jacobian), axis=1)
        assert nist.digits(stderr, problem.stderr) > 5, problem.name


def test_nist_says_why_it_cannot_load(monkeypatch, tmp_path):
    monkeypatch.delenv("LMSOLVE_DATA", raising=False)
    with pytest.raises(Unavailable, match="LMSOLVE_DATA"):
        nist.load()
    with pytest.raises(Unavailable, match="lacks 27"):
        nist.load(tmp_path)


@pytest.mark.parametrize(
    ("found", "expected"), [([2, -4], 11), ([2, -4.004], 3), ([2, 40], 0), ([2, np.nan], 0)]
)
def test_digits_counts_the_worst_entry(found, expected):
    assert nist.digits(found, [2, -4]) == pytest.approx(expected)


_TIGHT_PEERS = ["trf, tight", "SLSQP, tight", "dogbox, tight"]
# From their standard starts, these two lead to a second, local minimum.
_RIGHT_BASIN = {"freudenstein_roth(2)": [6, 5], "hs2": [2, 2]}


@pytest.mark.parametrize("problem", classics.PROBLEMS, ids=lambda problem: problem.name)
def test_classic_problem_has_its_published_minimum(problem):
    problem = replace(problem, x0=_RIGHT_BASIN.get(problem.name, problem.x0))
    costs = (robustness.attempt(robustness.PEERS[name], problem) for name in _TIGHT_PEERS)
    published = pytest.approx(problem.best, rel=1e-5, abs=0 if problem.best else 1e-10)
    assert any(outcome and outcome.cost == published for outcome in costs)


@pytest.mark.parametrize(
    "problem", [p for p in classics.PROBLEMS if p.convex], ids=lambda p: p.name
)
def test_curved_constraints_mean_the_same_to_lmsolve(problem, rng):
    x = lmsolve.project(
        problem.x0 + 10 * rng.standard_normal(len(problem.x0)), problem.declare(lmsolve)
    )
    assert problem.violation(x) <= checks.FEASIBILITY_TOLERANCE


def test_runs_are_many_and_distinct():
    labels = [run.label for run in classics.runs()]
    assert len(set(labels)) == len(labels)
    assert len({problem.name for problem in classics.PROBLEMS}) >= 60


@pytest.mark.parametrize(
    ("x", "false_success"), [([1.1, 0], False), ([1.15, 0], True), ([2, -1], True)]
)
def test_a_false_success_is_caught(x, false_success):
    matrix = np.array([[10, 9], [0, 1]])
    problem = Problem("wedge", lambda x: matrix @ x - [11, -1], [1, 1], bounds=Bounds(0, np.inf))
    claim = OptimizeResult(x=np.array(x, float), success=True, status=1, nfev=1)
    assert robustness.attempt(lambda _: claim, problem).false_success == false_success


def test_race_sets_lmsolve_against_a_peer_that_counts():
    def missing():
        raise Unavailable("not installed")

    peers = [
        Peer("wrong", lambda: 1.0),
        Peer("missing", missing),
        Peer("slow", lambda: 0.0, slow=True),
        Peer("aside", lambda: 0.0, aside=True),
        Peer("tunable", lambda tol: tol, loosest=2),
    ]
    judge = partial(checks.above, "error", limit=2e-5)
    right, wrong = (Track().race("toy", lambda _, x=x: x, peers, judge, 0) for x in (0.0, 1.0))
    assert right.met
    assert right.against == "tunable"
    assert right.entries[-1].note == "tolerance 1e-05"
    assert [entry.name for entry in right.entries if entry.fault] == ["wrong", "missing", "slow"]
    assert not wrong.met


def test_a_target_is_met_only_on_every_seed():
    figures = [Figure("toy", value, at_least=3) for value in (2, 4, 5)]
    table = report.targets({"toy": results.Result("", [0, 1, 2], figures)})
    assert "4 (2 to 5)" in table
    assert "MISSED on 1 of 3 seeds" in table


def test_a_partial_run_keeps_earlier_results(tmp_path, monkeypatch):
    monkeypatch.delenv("LMSOLVE_DATA", raising=False)
    for name in ("workloads/decay", "nist"):
        assert main([name, "--seeds", "0", "--output", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "results.json").read_text()).keys() == {
        "workloads/decay",
        "accuracy/nist",
    }
    page = (tmp_path / "results.md").read_text()
    assert "SLSQP" in page
    assert "skipped: set LMSOLVE_DATA" in page
    assert (tmp_path / "benchmarks.png").read_bytes().startswith(b"\x89PNG")
