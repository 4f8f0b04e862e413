"""Projections alone: an inexact one against cvxpy, and how the closed forms grow."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import lmsolve
from benchmarks import checks, workloads
from benchmarks.measuring import timed
from benchmarks.peers.conic import Projection
from benchmarks.race import Peer
from benchmarks.records import Entry
from benchmarks.suites.growth import time_growth

EPS = 1e-2


def variation_gap(point, x, budget):
    """Return the most that (point - x) @ (y - x) reaches on the total-variation set.

    The set is unbounded, so that rounding could make this infinite: y stays below max(point).
    """
    n = len(x)
    steps, unit = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), sp.eye_array(n - 1)
    found = linprog(
        np.r_[x - point, np.zeros(n - 1)],
        sp.block_array([[steps, -unit], [-steps, -unit], [None, np.ones((1, n - 1))]]),
        np.r_[np.zeros(2 * n - 2), budget],
        bounds=(0, point.max()),
    )
    return -found.fun - (point - x) @ x


def inexact(track, seed, n=200):
    workload, rng = workloads.total_variation(n, seed), np.random.default_rng(seed)
    constraints, budget = workload.declare(lmsolve), workload.data["budget"]
    points = np.repeat(rng.uniform(0, 1.5, (10, 10)), n // 10, axis=1)
    points += 0.1 * rng.standard_normal(points.shape)

    def judge(answers):
        faults = (
            checks.infeasibility(workload, x)
            or checks.above("gap", variation_gap(point, x, budget), EPS)
            for point, x in zip(points, answers, strict=True)
        )
        return next(filter(None, faults), "")

    projector = lmsolve.Projector(constraints, n)
    peers = [
        Peer(f"parametrised cvxpy, {name}", partial(Projection(constraints, n, solver), points), 2)
        for name, solver in [("Clarabel", "CLARABEL"), ("SCS", "SCS")]
    ]
    figure = track.race(
        "total-variation projection",
        lambda _: [projector(point, eps=EPS).x for point in points],
        peers,
        judge,
        at_least=3,
    )
    figure.note = figure.note or f"ten points, eps = {EPS:g}; all compile beforehand"
    return [figure]


def _closed_forms(n):
    """Return each set, with a function that is positive outside it."""
    size, norm = n / 10, np.linalg.norm
    return {
        "Box": (lmsolve.Box(0, 1), lambda x: max(-x.min(), x.max() - 1)),
        "Simplex": (lmsolve.Simplex(size), lambda x: max(-x.min(), abs(x.sum() / size - 1))),
        "Box and a row": (
            [lmsolve.Box(0, 1), lmsolve.Linear(np.ones(n), ub=size)],
            lambda x: max(-x.min(), x.max() - 1, x.sum() / size - 1),
        ),
        "Monotone": (lmsolve.Monotone(), lambda x: -np.diff(x).min()),
        "Ball, ord=1": (lmsolve.Ball(size, ord=1), lambda x: norm(x, 1) / size - 1),
        "Ball, ord=2": (lmsolve.Ball(), lambda x: norm(x) - 1),
        "SecondOrderCone": (lmsolve.SecondOrderCone(), lambda x: norm(x[1:]) - x[0]),
    }


def _project(name, n, seed):
    constraints, excess = _closed_forms(n)[name]
    point = np.random.default_rng(seed).standard_normal(n) + np.linspace(-1, 1, n)
    projector = lmsolve.Projector(constraints, n)
    seconds, x = timed(lambda: projector(point).x)
    # A member on the way to the point would be nearer, were x not the projection.
    member = projector(x + 0.01 * (point - x)).x
    gap = (point - x) @ (member - x) / (point @ point)
    fault = checks.above("violation", excess(x), checks.FEASIBILITY_TOLERANCE)
    return Entry(f"lmsolve, n = {n:,}", seconds, fault or checks.above("gap", gap, 1e-12))


def closed_form(track, seed, n=100_000):
    note = "n log n gives 12x, doubled to allow for leaving the cache"
    return [
        time_growth(
            f"project on {name}", _project(name, n, seed), _project(name, 10 * n, seed), 24, note
        )
        for name in _closed_forms(n)
    ]
