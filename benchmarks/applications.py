"""Jobs on curved sets, in the cvxpy that an engineer, a statistician or an investor would write."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_continuous_lyapunov

from benchmarks.stating import linear_model, square, stated_in_cvxpy


def landing(steps=300, seed=0):
    """Steer a lander to its pad with limited thrust, above a glide slope: many small cones."""
    rng, dt = np.random.default_rng(seed), 12 / steps
    start = np.r_[rng.uniform(3, 5, 2), 8, rng.uniform(-1, 1, 2), -2]
    weights = np.sqrt(dt) * np.tile(np.repeat([1.0, 0.5, 0.3], 3), steps)

    def constraints(x):
        plan = cp.reshape(x, (steps, 9), order="C")
        place, velocity, thrust = plan[:, :3], plan[:, 3:6], plan[:, 6:]
        return [
            plan[0, :6] == start,
            plan[-1, :6] == 0,
            place[1:] == place[:-1] + dt * velocity[:-1],
            velocity[1:] == velocity[:-1] + dt * (thrust[:-1] - np.array([[0, 0, 1.0]])),
            cp.norm(thrust, axis=1) <= 1.8,
            cp.norm(place[:, :2], axis=1) <= 1.2 * place[:, 2] + 0.01,
        ]

    model = linear_model(sp.diags_array(weights, format="csr"), np.zeros(9 * steps))
    return stated_in_cvxpy(model, np.zeros(9 * steps), constraints)


def stable_dynamics(k=30, seed=0):
    """Identify x[t + 1] = A @ x[t] from a short record, with A a contraction: a spectral norm."""
    rng = np.random.default_rng(seed)
    truth = 0.97 * np.linalg.qr(rng.standard_normal((k, k)))[0]
    states = [rng.standard_normal(k)]
    for _ in range(4 * k):
        states.append(truth @ states[-1] + 0.3 * rng.standard_normal(k))
    states = np.array(states)
    matrix = sp.kron(sp.eye_array(k), states[:-1], format="csr")
    model = linear_model(matrix, states[1:].T.ravel())
    return stated_in_cvxpy(model, np.zeros(k * k), lambda x: [cp.sigma_max(square(x)) <= 0.98])


def lyapunov(k=20, seed=0):
    """Fit a quadratic energy to samples, so that it decays under two dynamics: three LMIs."""
    rng = np.random.default_rng(seed)
    spins = rng.standard_normal((2, k, k)) / np.sqrt(k)
    modes = [spin - spin.T - np.diag(rng.uniform(0.2, 1, k)) for spin in spins]
    factor = rng.standard_normal((k, k // 4 + 1))
    truth = solve_continuous_lyapunov(modes[0].T, -factor @ factor.T)
    states = rng.standard_normal((2 * k * k, k)) / np.sqrt(k)
    matrix = np.einsum("mi,mj->mij", states, states).reshape(-1, k * k)
    y = matrix @ truth.ravel() + 0.1 * rng.standard_normal(len(matrix))

    def constraints(x):
        P = square(x)
        return [P == P.T, P >> np.eye(k), *(A.T @ P + P @ A << -0.1 * P for A in modes)]

    return stated_in_cvxpy(linear_model(matrix, y), 2 * np.eye(k).ravel(), constraints)


def low_pass(taps=80, seed=0):
    """A filter of short delay, whose gain in the stop band is capped: small cones on dense rows."""
    edge = np.random.default_rng(seed).uniform(0.2, 0.3) * np.pi
    passed, stopped = np.linspace(0, edge, 3 * taps), np.linspace(edge + 8 / taps, np.pi, 4 * taps)
    response, leak = (np.exp(-1j * np.outer(band, np.arange(taps))) for band in (passed, stopped))
    wanted = np.exp(-1j * passed * taps / 5)

    def constraints(x):
        return [cp.norm(cp.vstack([leak.real @ x, leak.imag @ x]), axis=0) <= 0.01, cp.sum(x) == 1]

    model = linear_model(np.r_[response.real, response.imag], np.r_[wanted.real, wanted.imag])
    return stated_in_cvxpy(model, np.zeros(taps), constraints)


def group_lasso(groups=100, seed=0):
    """A regression with more predictors than cases, under a budget on the norms of their groups."""
    rng, n = np.random.default_rng(seed), 8 * groups
    X = rng.standard_normal((3 * groups, n)) + 0.5 * rng.standard_normal((3 * groups, 1))
    truth = rng.standard_normal((groups, 8)) * (np.arange(groups) % 10 == 0)[:, None]
    y = X @ truth.ravel() + rng.standard_normal(len(X))
    budget = 0.8 * np.linalg.norm(truth, axis=1).sum()

    def constraints(x):
        return [sum(cp.norm(x[i : i + 8]) for i in range(0, n, 8)) <= budget]

    return stated_in_cvxpy(linear_model(X, y), np.zeros(n), constraints)


def trend(n=2000, seed=0):
    """A trend with few kinks through a noisy series: a 1-norm on a long chain of differences."""
    rng = np.random.default_rng(seed)
    truth = np.cumsum(np.repeat(rng.normal(0, 20 / n, 10), n // 10))
    model = linear_model(sp.eye_array(n, format="csr"), truth + 0.3 * rng.standard_normal(n))
    budget = 0.9 * np.abs(np.diff(truth, 2)).sum()
    return stated_in_cvxpy(model, np.zeros(n), lambda x: [cp.norm1(cp.diff(x, 2)) <= budget])


def covariance(k=50, seed=0):
    """A well-conditioned covariance from few samples: bounds on eigenvalues, and a fixed trace."""
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal((k, k)) + rng.standard_normal((k, 3)) @ rng.uniform(0, 1, (3, k))
    sample = np.cov(draws.T)
    weights = 1 / np.sqrt(np.outer(np.diag(sample), np.diag(sample))).ravel()
    mean = sample.trace() / k

    def constraints(x):
        S = square(x)
        limits = [S >> 0.2 * mean * np.eye(k), S << 10 * mean * np.eye(k)]
        return [S == S.T, *limits, cp.trace(S) == k * mean]

    model = linear_model(sp.diags_array(weights, format="csr"), weights * sample.ravel())
    return stated_in_cvxpy(model, mean * np.eye(k).ravel(), constraints)


def index_tracking(n=300, seed=0):
    """Follow an index under limits on holdings, sectors, turnover and risk."""
    rng, days = np.random.default_rng(seed), 5 * n // 2
    loadings, own = rng.normal([[1], [0], [0], [0]], 0.4, (4, n)), rng.uniform(1, 3, n)
    returns = rng.standard_normal((days, 4)) @ loadings + own * rng.standard_normal((days, n))
    index = returns @ rng.dirichlet(np.full(n, 0.3)) + 0.1 * rng.standard_normal(days)
    held, risk = np.full(n, 1 / n), loadings.T @ loadings + np.diag(own**2)
    sectors = (np.arange(n) % 10 == np.arange(10)[:, None]).astype(float)

    def constraints(w):
        return [
            cp.sum(w) == 1,
            w >= 0,
            w <= 6 / n,
            sectors @ w <= 0.115,
            cp.norm1(w - held) <= 0.6,
            cp.quad_form(w, cp.psd_wrap(risk)) <= 0.9 * held @ risk @ held,
        ]

    return stated_in_cvxpy(linear_model(returns, index), held, constraints)


def scenario_weights(n=1000, seed=0):
    """Reweight scenarios to meet views on their means, at a limited loss of entropy."""
    rng = np.random.default_rng(seed)
    outcomes = rng.standard_t(5, (20, n))

    def constraints(p):
        return [cp.sum(p) == 1, cp.sum(cp.entr(p)) >= np.log(n) - 0.3]

    model = linear_model(outcomes, rng.normal(0, 0.5, 20))
    return stated_in_cvxpy(model, np.full(n, 1 / n), constraints)


def capped_track(steps=1000, seed=0):
    """Smooth noisy fixes of a vehicle whose speed and acceleration are capped."""
    rng = np.random.default_rng(seed)
    heading = np.cumsum(np.repeat(rng.normal(0, 0.05, 20), steps // 20))
    fixes = np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0)
    fixes = (fixes + 2 * rng.standard_normal(fixes.shape)).ravel()

    def constraints(x):
        speeds = cp.diff(cp.reshape(x, (steps, 2), order="C"))
        return [cp.norm(speeds, axis=1) <= 1.1, cp.norm(cp.diff(speeds), axis=1) <= 0.1]

    model = linear_model(sp.eye_array(2 * steps, format="csr"), fixes)
    return stated_in_cvxpy(model, fixes, constraints)
