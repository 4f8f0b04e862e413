"""Jobs on large polyhedra, where one call of an interior-point method is the whole solve."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.stating import linear_model
from benchmarks.workloads import Workload


def _under_equalities(weights, target, x0, bounds, rows, totals):
    """Return the weighted nearest point to a target, with `rows @ x == totals`."""
    lb, ub = (np.broadcast_to(side, len(x0)) for side in bounds)
    box, linear = Bounds(lb, ub), LinearConstraint(rows, totals, totals)

    def in_cvxpy(x):
        low, high = np.flatnonzero(lb > -np.inf), np.flatnonzero(ub < np.inf)
        return [rows @ x == totals, x[low] >= lb[low], *[x[high] <= ub[high]] * bool(len(high))]

    return Workload(
        **linear_model(sp.diags_array(weights, format="csr"), weights * target),
        x0=x0,
        declare=lambda lm: [box, linear],
        bounds=box,
        linear=linear,
        in_cvxpy=in_cvxpy,
    )


def control_horizon(steps=300, seed=0):
    """Bring six masses on springs to rest with three limited actuators, within limits on travel."""
    rng, masses = np.random.default_rng(seed), 6
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    rates = np.zeros((2 * masses + 3,) * 2)  # Of the places, the speeds and the held forces.
    rates[:masses, masses:-3], rates[masses:-3, :masses] = np.eye(masses), springs
    rates[masses:-3, -3:] = np.kron(np.eye(3), [[1], [-1]]) + 0.1 * rng.standard_normal((masses, 3))
    advance, state = expm(0.2 * rates)[:-3], np.eye(2 * masses, 2 * masses + 3)
    rows = sp.kron(sp.eye_array(steps), state) - sp.kron(sp.eye_array(steps, k=-1), advance)
    totals = np.r_[rng.uniform(-1, 1, masses), np.zeros(rows.shape[0] - masses)]
    limits = np.tile(np.repeat([4.0, np.inf, 0.2], [masses, masses, 3]), steps)
    zeros = np.zeros(len(limits))
    return _under_equalities(zeros + 1, zeros, zeros, (-limits, limits), sp.csr_array(rows), totals)


def fixed_margins(side=120, seed=0):
    """Update a table of trade to new totals for its rows and columns, with no negative cell."""
    rng = np.random.default_rng(seed)
    old = np.outer(*rng.lognormal(0, 0.7, (2, side))) * rng.lognormal(0, 0.8, (side, side))
    new = old * np.outer(*rng.lognormal(0, 0.4, (2, side)))
    ones, identity = np.ones((1, side)), sp.eye_array(side)
    rows = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)], format="csr")
    old = old.ravel()
    return _under_equalities(old**-0.5, old, old, (0, np.inf), rows, rows @ new.ravel())


def survey_weights(people=20_000, seed=0):
    """Calibrate bounded weights to the known totals of 60 classes, from six questions."""
    rng = np.random.default_rng(seed)
    answers = [rng.choice(10, people, p=rng.dirichlet(np.full(10, 4.0))) for _ in range(6)]
    places = (np.array(answers) + 10 * np.arange(6)[:, None]).ravel(), np.tile(range(people), 6)
    rows, design = sp.csr_array((np.ones(6 * people), places)), rng.lognormal(4, 0.4, people)
    truth = design * np.exp(rng.normal(0, 0.15, 60) @ rows).clip(0.55, 1.8)
    bounds = 0.5 * design, 2 * design
    return _under_equalities(design**-0.5, design, design, bounds, rows, rows @ truth)
