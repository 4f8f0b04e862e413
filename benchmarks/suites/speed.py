"""Races against peers and against floors."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lu_factor
from scipy.sparse.linalg import splu
from sklearn.linear_model import LinearRegression

import lmsolve
from benchmarks import checks, jobs, workloads
from benchmarks.peers.bounded import trust_region
from benchmarks.peers.conic import cvxpy_peers
from benchmarks.peers.derivative_free import dfols
from benchmarks.peers.interior_point import ipopt, pounce
from benchmarks.peers.slsqp import slsqp
from benchmarks.race import Peer, unjudged
from benchmarks.stating import psd_variable
from benchmarks.suites.calls import blend_judge, fit_blend, race_to_least_cost, solve


def _floor(name, run):
    return Peer(name, run, judge=unjudged, note="a floor: it solves nothing")


def _interior_point(workload):
    return [
        Peer("IPOPT", partial(ipopt, workload), loosest=5),
        Peer("POUNCE", partial(pounce, workload), loosest=5),
    ]


def _equation(track, title, workload, peers, **target):
    A, b = workload.data["A"], workload.data["b"]

    def structured():
        return lmsolve.solve_cave(A, b, workload.declare(lmsolve), fatol=workload.fatol).x

    peers = [*peers, Peer("lmsolve.solve_cave", structured, aside=True)]
    judge = partial(checks.root_fault, workload)
    return [track.race(title, partial(solve, workload), peers, judge, **target)]


def cave(track, seed, n=1000):
    workload = workloads.cave(n, seed)
    peers = [
        Peer(
            f"least_squares, {method}",
            partial(trust_region, workload, method),
            judge=partial(checks.root_fault, replace(workload, linear=None)),
            note="a looser problem: bounds only",
            slow=method == "trf",
        )
        for method in ("dogbox", "trf")
    ]
    title = f"Absolute value equation, {n:,} unknowns"
    return _equation(track, title, workload, peers, at_least=5)


def cave_dense(track, seed, n=3000):
    workload = workloads.cave(n, seed)
    matrix = np.asfortranarray(workload.jac(workload.x0))
    floor = _floor("one dense LU", partial(lu_factor, matrix, check_finite=False))
    return _equation(
        track, f"Absolute value equation, {n:,} unknowns", workload, [floor], at_least=1 / 3
    )


def cave_sparse(track, seed, n=5000):
    workload = workloads.cave(n, seed, density=0.003)
    floor = _floor("one splu", partial(splu, workload.jac(workload.x0).tocsc()))
    title = f"Sparse absolute value equation, {n:,} unknowns"
    return _equation(track, title, workload, [floor], at_least=1)


def _slsqp(workload, **settings):
    return Peer("SLSQP", partial(slsqp, workload), loosest=6, **settings)


def decay(track, seed):
    workload, title = workloads.decay(seed=seed), "Three decays with ordered rates"
    peers = [_slsqp(workload), *_interior_point(workload)]
    return race_to_least_cost(track, title, workload, peers, 3, slsqp(workload, 1e-14))


def black_box(track, seed, n=8):
    workload = jobs.energy(n, seed)
    radius, judge = workload.data["radius"], checks.CostJudge(workload)

    def ours(watch):
        sets = workload.declare(lmsolve)
        return lmsolve.solve_constrained(watch(workload.fun), workload.x0, constraints=sets).x

    def onto_ball(x):
        return x * (radius / max(radius, np.linalg.norm(x)))

    in_ball = replace(workload, convex=lambda x: [x @ x - radius**2])
    peers = [
        # It goes first, or it would be stopped before it had an answer to report.
        Peer("DFO-LS", partial(dfols, workload, [onto_ball]), 4, judge.of_peer),
        Peer("SLSQP", partial(slsqp, in_ball, differences=True), 6, judge.of_peer),
    ]
    return [track.race("Black box in a ball, with no derivatives", ours, peers, judge)]


def polytope(track, seed, n=150):
    workload, title = workloads.polytope(n, seed), f"Fit under {2 * n} dense inequalities"
    peers = [*_interior_point(workload), *cvxpy_peers(workload, "PIQP"), _slsqp(workload)]
    return race_to_least_cost(track, title, workload, peers, 15)


def unmixing(track, seed, n=400):
    workload = workloads.unmixing(n, seed)
    peers = [*_interior_point(workload), *cvxpy_peers(workload, "PIQP")]
    peers.append(_slsqp(workload, slow=True))
    return race_to_least_cost(track, f"Unmix {n} spectra", workload, peers, 5)


def membrane(track, seed, n=10_000):
    workload = workloads.membrane(n, seed)
    workload.in_cvxpy = lambda x: [x >= 0, x <= 1]
    peers = [*_interior_point(workload), *cvxpy_peers(workload, "PIQP")]
    peers.append(Peer("least_squares", partial(trust_region, workload, "trf"), slow=True))
    return race_to_least_cost(track, f"Bounded field on {n:,} nodes", workload, peers, 2)


def dense_row(track, seed, n=10_000):
    workload = workloads.membrane_with_mass(n, seed)
    workload.in_cvxpy = lambda x: [x >= 0, x <= 1, x.sum() == workload.x0.sum()]
    peers = [*_interior_point(workload), *cvxpy_peers(workload, "PIQP")]
    return race_to_least_cost(track, "Bounded field with a fixed total", workload, peers)


def tomography(track, seed, k=30):
    workload = replace(workloads.tomography(k, seed), variable=psd_variable)
    peers = cvxpy_peers(workload, "SCS", "Clarabel")
    return race_to_least_cost(track, f"Quantum state, {k} by {k}", workload, peers, 7)


def total_variation(track, seed, n=200):
    workload, title = workloads.total_variation(n, seed), "Deblur a signal under total variation"
    peers = cvxpy_peers(workload, "PIQP", "Clarabel")
    return race_to_least_cost(track, title, workload, peers, 10)


def blend(track, seed, n_samples=100_000):
    X, y = workloads.blend(n_samples, seed=seed)
    peers = [
        Peer(
            "LinearRegression(positive=True)",
            lambda: LinearRegression(positive=True).fit(X, y),
            judge=unjudged,
            note="a looser problem: the weights need not sum to one",
        ),
        replace(_floor("X.T @ X", lambda: X.T @ X), aside=True),
    ]
    title = f"Blend 100 forecasts on {n_samples:,} rows"
    return [track.race(title, lambda _: fit_blend(X, y), peers, blend_judge(X, y), at_least=3)]


def obstacle(track, seed, n=10_000):
    workload = workloads.obstacle(n, seed)
    matrix = workload.jac(workload.x0).tocsc()

    def ours(watch):
        F, jac = watch(workload.fun), watch(workload.jac)
        return lmsolve.solve_complementarity(F, workload.x0, jac, workload.bounds).x

    def factorise():
        for _ in range(30):
            splu(matrix)

    judge = partial(checks.complementarity_fault, workload)
    title = f"Obstacle problem on {n:,} nodes"
    return [track.race(title, ours, [_floor("30 splu", factorise)], judge, at_least=1)]


def import_time(track, seed):
    # An installed package has its byte code, so let a checkout keep its own.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}

    def start(module):
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True, env=environment)

    floor = _floor("import scipy.optimize", partial(start, "scipy.optimize"))
    return [track.race("Import", lambda _: start("lmsolve"), [floor], unjudged, at_least=1 / 1.2)]
