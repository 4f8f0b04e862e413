"""Projections alone: an inexact one against cvxpy, and how the closed forms grow."""

from functools import partial

import cvxpy as cp
import numpy as np

import lmsolve
from benchmarks import checks
from benchmarks.measuring import timed
from benchmarks.peers import conic
from benchmarks.race import Peer
from benchmarks.records import Entry
from benchmarks.stating import excess_in_cvxpy
from benchmarks.suites.growth import time_growth

EPS = 1e-2


def _variation(n, rng):
    return lambda x: [cp.tv(x) <= 1, cp.norm(x) <= 4, x >= 0]


def _cones(n, rng):
    A, c = rng.standard_normal((n // 10, n)) / np.sqrt(n), rng.random(n) / n
    return lambda x: [cp.norm(A @ x) <= 0.5 + c @ x, cp.norm(x - 0.1) <= 4, cp.sum(x) <= n / 5]


def _entropy(n, rng):
    return lambda x: [cp.sum(x) == n / 4, cp.sum(cp.entr(x)) >= 0.32 * n]


def _soft_maximum(n, rng):
    return lambda x: [cp.log_sum_exp(3 * x) <= np.log(n) + 1, cp.norm(x) <= 5]


def gap_on(constraints, n):
    """Return a function of (point, x): the most that (point - x) @ (y - x) reaches on the set."""
    y, direction = cp.Variable(n), cp.Parameter(n)
    support = cp.Problem(cp.Maximize(direction @ y), constraints(y))

    def gap(point, x):
        direction.value = point - x
        return support.solve(cp.CLARABEL) - (point - x) @ x

    return gap


def inexact(build, title, track, seed, n=200):
    rng = np.random.default_rng(seed)
    constraints = build(n, rng)
    points = np.repeat(rng.uniform(0, 1.5, (10, 10)), n // 10, axis=1)
    points += 0.1 * rng.standard_normal(points.shape)
    excess, gap = excess_in_cvxpy(constraints), gap_on(constraints, n)

    def judge(answers, tolerance=checks.FEASIBILITY_TOLERANCE):
        faults = (
            checks.above("violation", np.max(excess(x)), tolerance)
            or checks.above("gap", gap(point, x), EPS)
            for point, x in zip(points, answers, strict=True)
        )
        return next(filter(None, faults), "")

    projector = lmsolve.Projector(constraints, n)
    lenient = partial(judge, tolerance=checks.PEER_FEASIBILITY_TOLERANCE)
    runs = {name: conic.Projection(constraints, n, name) for name in ("Clarabel", "SCS")}
    peers = [
        Peer(f"parametrised cvxpy, {name}", partial(run, points), 3, lenient)
        for name, run in runs.items()
    ]
    figure = track.race(title, lambda _: [projector(v, EPS).x for v in points], peers, judge, 3)
    figure.note = figure.note or f"ten points, eps = {EPS:g}; all compile beforehand"
    return [figure]


INEXACT = {
    "variation": partial(inexact, _variation, "Project on total variation in a ball"),
    "cones": partial(inexact, _cones, "Project on second-order cones"),
    "entropy": partial(inexact, _entropy, "Project on a floor of entropy"),
    "soft_maximum": partial(inexact, _soft_maximum, "Project on a cap of log-sum-exp"),
}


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
    """Return the set whose time grows most, since one line says enough of them all."""
    figures = [
        time_growth(name, _project(name, n, seed), _project(name, 10 * n, seed), at_most=24)
        for name in _closed_forms(n)
    ]
    worst = max(figures, key=lambda figure: (bool(figure.fault), figure.value))
    worst.note = f"the worst of {len(figures)} sets is {worst.title.partition(':')[0]}"
    worst.title = "closed-form projections, the worst: time at 10x the size"
    return [worst]
