"""lmsolve at its defaults, called as a user would, with the constraints declared in the call."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import lmsolve
from benchmarks.checks import CostJudge
from benchmarks.peers.slsqp import slsqp
from benchmarks.workloads import Workload


def solve(workload, watch):
    return lmsolve.solve_constrained(
        watch(workload.fun),
        workload.x0,
        watch(workload.jac),
        constraints=workload.declare(lmsolve),
        fatol=workload.fatol,
    ).x


def race_to_least_cost(track, title, workload, peers, at_least=None, reference=None, enough=None):
    judge = CostJudge(workload, reference)
    peers = [replace(peer, judge=judge.of_peer) for peer in peers]
    return [track.race(title, partial(solve, workload), peers, judge, at_least, enough=enough)]


def fit_blend(X, y):
    """Return the weights, and last the intercept."""
    model = lmsolve.CAVERegressor(lmsolve.Simplex()).fit(X, y)
    return np.r_[model.coef_, model.intercept_]


def blend_judge(X, y):
    """Return the judge of `fit_blend`, which works on a small problem with the same cost."""
    n = X.shape[1]
    blocks = [X, np.ones((len(X), 1)), y[:, None]]
    gram = np.block([[left.T @ right for right in blocks] for left in blocks]) / len(X)
    factor = np.linalg.cholesky(gram).T
    reduced = Workload(
        lambda x: factor[:, :-1] @ x - factor[:, -1],
        lambda x: factor[:, :-1],
        np.r_[np.full(n, 1 / n), 0],
        lambda lm: lm.Simplex().on(slice(n)),
        Bounds(np.r_[np.zeros(n), -np.inf], np.inf),
        LinearConstraint(np.r_[np.ones(n), 0], 1, 1),
    )
    return CostJudge(reduced, slsqp(reduced, 1e-15))
