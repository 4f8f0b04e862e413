"""Everyday jobs and the grid of sets against Jacobians, each beside what its users would run."""

from functools import partial
from itertools import product

from benchmarks import applications, calibration, grid, jobs
from benchmarks.peers import bounded
from benchmarks.peers.conic import cvxpy_peers
from benchmarks.race import Peer
from benchmarks.suites.calls import race_to_least_cost

MAP_ENOUGH = 10  # The map looks for losses, so a peer that is this many times slower is stopped.


def peers_named(workload, names):
    """Return SciPy's solvers of these names, and cvxpy with the solvers of the others."""
    scipy = {
        "L-BFGS-B": Peer("L-BFGS-B", partial(bounded.lbfgsb, workload), loosest=7),
        "nnls": Peer("nnls", partial(bounded.nnls, workload)),
        "least_squares": Peer("least_squares", partial(bounded.trust_region, workload, "trf"), 7),
    }
    return [scipy[name] if name in scipy else cvxpy_peers(workload, name)[0] for name in names]


def job(build, title, peers, at_least, track, seed, **size):
    workload = build(seed=seed, **size)
    return race_to_least_cost(track, title, workload, peers_named(workload, peers), at_least)


def _listed(module, rows):
    return {name: partial(job, getattr(module, name), *row) for name, row in rows.items()}


# Each job's title, its peers with the likely fastest first, and its target.
JOBS = _listed(
    jobs,
    {
        "correlation": ("Nearest correlation matrix, 100 by 100", ["SCS"], 2.5),
        "completion": ("Complete a matrix of low rank, 50 by 50", ["SCS"], 3),
        "markov": ("Transition matrix of 60 states", ["SCS", "OSQP", "Clarabel"], 4),
        "energy": ("500 drives under a budget of power", ["SCS", "Clarabel"], 3),
        "denoise": ("Denoise an image under total variation", ["Clarabel"], 2),
        "radiography": ("Tomography of 96 by 96 pixels", ["L-BFGS-B"], 1.5),
        "deblur": ("Deblur 256 by 256 pixels", ["L-BFGS-B"], 1.5),
        "spectrum": ("Spectrum of 400 decay rates", ["nnls"], 1),
    },
)
APPLICATIONS = _listed(
    applications,
    {
        "landing": ("Land a rocket with limited thrust", ["Clarabel", "SCS"], 0.9),
        "stable_dynamics": ("Identify stable dynamics", ["SCS", "Clarabel"], 1),
        "lyapunov": ("Fit a Lyapunov function", ["SCS", "Clarabel"], 1),
        "low_pass": ("Design a low-pass filter", ["Clarabel", "SCS"], 0.9),
        "group_lasso": ("Group lasso with 800 predictors", ["SCS", "Clarabel"], 1),
        "trend": ("Trend with few kinks", ["Clarabel", "PIQP"], 0.9),
        "covariance": ("Covariance with bounded eigenvalues", ["SCS"], 1),
        "index_tracking": ("Track an index under risk and turnover", ["Clarabel", "SCS"], 1),
        "scenario_weights": ("Reweight scenarios under entropy", ["Clarabel", "SCS"], 0.9),
        "capped_track": ("Smooth a track under caps on its motion", ["Clarabel", "SCS"], 0.9),
    },
) | _listed(
    calibration,
    {
        "control_horizon": ("Control masses over 300 steps", ["PIQP", "Clarabel", "OSQP"], 0.9),
        "fixed_margins": ("Table with fixed margins", ["PIQP", "OSQP", "Clarabel"], 0.9),
        "survey_weights": ("Calibrate 20,000 survey weights", ["PIQP", "OSQP", "Clarabel"], 0.9),
    },
)


def _peers_of_cell(set_name, jacobian):
    if set_name == "box":
        return ["nnls"] * (jacobian in grid.DENSE) + ["L-BFGS-B", "PIQP", "least_squares"]
    if set_name in ("ball-and-box", "psd-and-rows"):
        return ["SCS", "Clarabel"]
    return ["PIQP", "OSQP"]


def cell(set_name, jacobian, size, track, seed):
    workload = grid.cell(set_name, jacobian, grid.unknowns(jacobian, size), seed)
    peers = peers_named(workload, _peers_of_cell(set_name, jacobian))
    title = f"{set_name}/{jacobian}/{size}"
    return race_to_least_cost(track, title, workload, peers, at_least=1, enough=MAP_ENOUGH)


MAP = {
    f"{set_name}/{jacobian}/{size}": partial(cell, set_name, jacobian, size)
    for size, set_name, jacobian in product(grid.SIZES, grid.SETS, grid.JACOBIANS)
}
