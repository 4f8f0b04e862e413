"""Races against peers and against floors."""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lu_factor
from scipy.sparse.linalg import splu
from sklearn.linear_model import LinearRegression

import lmsolve
from benchmarks import checks, workloads
from benchmarks.data import Unavailable
from benchmarks.peers import conic
from benchmarks.peers.interior_point import ipopt, pounce
from benchmarks.peers.slsqp import slsqp
from benchmarks.peers.trust_region import trust_region
from benchmarks.race import Peer, unjudged
from benchmarks.suites.calls import blend_judge, fit_blend, solve


def _floor(name, run):
    return Peer(name, run, judge=unjudged, note="a floor: it solves nothing")


def _interior_point(workload):
    return [
        Peer("IPOPT", partial(ipopt, workload), loosest=5),
        Peer("POUNCE", partial(pounce, workload), loosest=5),
    ]


def _tight_interior_point(workload):
    for solver in (ipopt, pounce):
        with suppress(Unavailable):
            return solver(workload, 1e-10)
    return None


def _equation(track, title, workload, peers, **target):
    A, b = workload.data["A"], workload.data["b"]

    def structured():
        return lmsolve.solve_cave(A, b, workload.declare(lmsolve), fatol=workload.fatol).x

    peers = [*peers, Peer("lmsolve.solve_cave", structured, aside=True)]
    judge = partial(checks.root_fault, workload)
    return [track.race(title, partial(solve, workload), peers, judge, **target)]


def _fit(track, title, workload, peers, reference, **target):
    judge = checks.CostJudge(workload, reference)
    return [track.race(title, partial(solve, workload), peers, judge, **target)]


def cave(track, seed, n=1000):
    workload = workloads.cave(n, seed)
    peers = [
        Peer(
            f"least_squares, {method}",
            partial(trust_region, workload, method),
            judge=partial(checks.root_fault, replace(workload, linear=None)),
            note="a looser problem: bounds only",
            aside=method != "trf",  # The target is set against SciPy's default.
        )
        for method in ("trf", "dogbox")
    ]
    return _equation(track, f"cave({n})", workload, peers, at_least=100)


def cave_dense(track, seed, n=3000):
    workload = workloads.cave(n, seed)
    matrix = np.asfortranarray(workload.jac(workload.x0))
    floor = _floor("one dense LU", partial(lu_factor, matrix, check_finite=False))
    return _equation(track, f"cave({n})", workload, [floor], at_most=3)


def cave_sparse(track, seed, n=5000):
    workload = workloads.cave(n, seed, density=0.003)
    floor = _floor("one splu", partial(splu, workload.jac(workload.x0).tocsc()))
    return _equation(track, f"cave({n}), sparse", workload, [floor], at_most=1)


def decay(track, seed):
    workload = workloads.decay(seed=seed)
    peers = [Peer("SLSQP", partial(slsqp, workload), loosest=6), *_interior_point(workload)]
    return _fit(track, "decay", workload, peers, slsqp(workload, 1e-14), at_least=3)


def polytope(track, seed, n=150):
    workload = workloads.polytope(n, seed)
    peers = [Peer("SLSQP", partial(slsqp, workload), loosest=6), *_interior_point(workload)]
    return _fit(track, "polytope", workload, peers, slsqp(workload, 1e-14), at_least=15)


def unmixing(track, seed, n=400):
    workload = workloads.unmixing(n, seed)
    peers = _interior_point(workload)
    peers.append(Peer("SLSQP", partial(slsqp, workload), loosest=8, slow=True))
    return _fit(track, "unmixing", workload, peers, _tight_interior_point(workload), at_least=5)


def membrane(track, seed, n=10_000):
    workload = workloads.membrane(n, seed)
    peers = _interior_point(workload)
    peers.append(Peer("least_squares", partial(trust_region, workload, "trf"), slow=True))
    return _fit(track, "membrane", workload, peers, _tight_interior_point(workload), at_least=2)


def dense_row(track, seed, n=10_000):
    workload = workloads.membrane_with_mass(n, seed)
    peers = _interior_point(workload)
    return _fit(track, "membrane with a sum", workload, peers, _tight_interior_point(workload))


def tomography(track, seed, k=30):
    workload = workloads.tomography(k, seed)
    run = partial(conic.density_matrix, workload)
    peers = [
        Peer(
            f"cvxpy, {name}{form}",
            partial(run, solver=name.upper(), gram=bool(form)),
            loosest=5,
            aside=bool(form),
        )
        for name in ("SCS", "Clarabel")
        for form in ("", ", normal equations")
    ]
    reference = run(1e-9, "CLARABEL", gram=True)
    return _fit(track, "tomography", workload, peers, reference, at_least=15)


def total_variation(track, seed, n=200):
    workload = workloads.total_variation(n, seed)
    run = partial(conic.gauss_newton, workload, constraints=workload.declare(lmsolve))
    peers = [Peer("Gauss-Newton over cvxpy", run, loosest=2)]
    return _fit(track, "total_variation", workload, peers, run(1e-8), at_least=10)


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
    return [track.race("blend", lambda _: fit_blend(X, y), peers, blend_judge(X, y), at_least=3)]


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
    return [track.race("obstacle", ours, [_floor("30 splu", factorise)], judge, at_most=1)]


def import_time(track, seed):
    # An installed package has its byte code, so let a checkout keep its own.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}

    def start(module):
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True, env=environment)

    floor = _floor("import scipy.optimize", partial(start, "scipy.optimize"))
    return [track.race("import", lambda _: start("lmsolve"), [floor], unjudged, at_most=1.2)]
