"""Each job means the same to lmsolve, to its peers and to its judge, and limits are enforced."""

import time
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import grid, heat_map, jobs, limits, maros_meszaros, measuring, polyhedra, results
from benchmarks.derivatives import central_differences
from benchmarks.race import Peer, Track
from benchmarks.records import Figure
from benchmarks.suites import BENCHMARKS
from benchmarks.suites.calls import race_to_least_cost
from benchmarks.suites.everyday import peers_named

TINY = {
    "jobs/correlation": {"k": 6},
    "jobs/completion": {"k": 5},
    "jobs/markov": {"k": 4},
    "jobs/energy": {"n": 10},
    "jobs/denoise": {"side": 5},
    "jobs/deblur": {"side": 8},
    "jobs/spectrum": {"n": 20},
    "applications/landing": {"steps": 20},
    "applications/stable_dynamics": {"k": 4},
    "applications/lyapunov": {"k": 4},
    "applications/low_pass": {"taps": 12},
    "applications/group_lasso": {"groups": 3},
    "applications/trend": {"n": 50},
    "applications/covariance": {"k": 6},
    "applications/index_tracking": {"n": 40},
    "applications/scenario_weights": {"n": 30},
    "applications/capped_track": {"steps": 20},
    "applications/control_horizon": {"steps": 10},
    "applications/fixed_margins": {"side": 6},
    "applications/survey_weights": {"people": 300},
}


@pytest.fixture(autouse=True)
def _no_repeats(monkeypatch):
    monkeypatch.setattr(measuring, "LONG_RUN", 0)
    monkeypatch.setattr(measuring, "REPEAT_FOR", 0)


def assert_agree(workload, peer):
    (figure,) = race_to_least_cost(Track(), "", workload, peers_named(workload, [peer]))
    assert [entry.fault for entry in figure.entries] == ["", ""]


@pytest.mark.parametrize("name", TINY)
def test_lmsolve_and_the_first_peer_agree_on_a_job(name):
    build, _, peers, _ = BENCHMARKS[name].args
    assert_agree(build(**TINY[name]), peers[0])


@pytest.mark.parametrize(
    ("set_name", "jacobian"), list(zip([*grid.SETS, "box"], grid.JACOBIANS, strict=True))
)
def test_lmsolve_and_cvxpy_agree_on_a_cell(set_name, jacobian):
    assert_agree(grid.cell(set_name, jacobian, 16), "Clarabel")


def test_radiographys_derivatives_match_differences(rng):
    workload, x = jobs.radiography(5), rng.random(25)
    expected, residual = central_differences(workload.fun, x, np.ones(25)), workload.fun(x)
    assert_allclose(workload.jac(x).toarray(), expected, atol=1e-8)
    assert_allclose(workload.gradient(x, residual), residual @ expected, atol=1e-8)


def test_all_solvers_are_right_on_an_easy_polyhedron_and_its_disguise(data_dir, monkeypatch):
    monkeypatch.setattr(polyhedra, "TIME_LIMIT", 60.0)
    assert len(maros_meszaros.names()) == 96
    assert [entry.fault for run in polyhedra.compete("QAFIRO", 0) for entry in run] == [""] * 6


def test_a_contender_is_held_to_its_limits():
    with pytest.raises(limits.OutOfTime):
        limits.limited(0.05, time.sleep, 60)
    with pytest.raises(limits.Failed, match="MemoryError"):
        limits.limited(60, np.empty, limits.MEMORY_CAP // 4)


def test_a_ratio_is_a_bound_if_every_peer_is_stopped():
    peers = [Peer("endless", partial(time.sleep, 60))]
    figure = Track().race("toy", lambda _: 0.0, peers, lambda _: "", enough=1)
    assert (figure.is_bound, figure.against) == (True, "endless")


def test_the_map_draws_wins_failures_and_gaps(tmp_path):
    cells = {"box/tall/small": Figure("", 2.0), "box/wide/large": Figure("", None, fault="wrong")}
    measured = {f"map/{name}": results.Result("", [0], [cell]) for name, cell in cells.items()}
    heat_map.draw(measured, tmp_path / "map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
