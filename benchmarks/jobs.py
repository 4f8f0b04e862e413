"""Everyday jobs on matrices and images, beyond those of workloads.py."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from benchmarks.stating import (
    excess_in_cvxpy,
    linear_model,
    psd_variable,
    saturating_model,
    square,
    stated_in_cvxpy,
)
from benchmarks.workloads import Workload


def correlation(k=100, seed=0):
    """The correlation matrix nearest to a weighted table of estimates: PSD with a unit diagonal."""
    rng = np.random.default_rng(seed)
    noise, weights = (a + a.T for a in (rng.normal(0, 0.12, (k, k)), rng.uniform(0.25, 1, (k, k))))
    table = np.clip(np.corrcoef(rng.standard_normal((k, 8))) + noise, -1, 1)
    x0 = np.eye(k).ravel()

    def excess(x):
        X = square(x)
        return [-np.linalg.eigvalsh(X)[0], np.abs(np.diag(X) - 1).max(), np.abs(X - X.T).max()]

    return Workload(
        **linear_model(sp.diags_array(weights.ravel(), format="csr"), (weights * table).ravel()),
        x0=x0,
        declare=lambda lm: [lm.PSD(), lm.Box(1, 1).on(x0 == 1)],
        convex=excess,
        in_cvxpy=lambda x: [x[:: k + 1] == 1],
        variable=psd_variable,
    )


def completion(k=50, seed=0):
    """A matrix of low rank from 40% of its entries, under a budget on the nuclear norm."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((k, 3)) @ rng.standard_normal((3, k))
    read = sp.eye_array(k * k, format="csr")[rng.random(k * k) < 0.4]
    model = linear_model(read, read @ truth.ravel() + 0.1 * rng.standard_normal(read.shape[0]))
    budget = 0.9 * np.linalg.norm(truth, "nuc")
    return stated_in_cvxpy(model, np.zeros(k * k), lambda x: [cp.normNuc(square(x)) <= budget])


def markov(k=60, seed=0):
    """A transition matrix from pairs of noisy distributions: each of its k rows is a simplex."""
    rng = np.random.default_rng(seed)
    truth, before = rng.dirichlet(np.full(k, 0.1), k), rng.dirichlet(np.full(k, 0.3), 2 * k)
    after = before @ truth + 0.003 * rng.standard_normal((2 * k, k))
    workload = stated_in_cvxpy(
        linear_model(sp.kron(before, sp.eye_array(k), format="csr"), after.ravel()),
        np.full(k * k, 1 / k),
        lambda x: [x >= 0, cp.sum(square(x), axis=1) == 1],
    )
    rows = [slice(i * k, (i + 1) * k) for i in range(k)]
    return replace(workload, declare=lambda lm: [lm.Simplex().on(row) for row in rows])


def phantom(side, rng):
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    centres, radii = rng.uniform(-0.5, 0.5, (2, 12)), rng.uniform(0.05, 0.3, 12)
    discs = zip(*centres, radii, rng.uniform(0.1, 0.5, 12), strict=True)
    return sum(level * (np.hypot(u - a, v - b) < radius) for a, b, radius, level in discs)


def _rays(side):
    """Return the lengths of parallel rays in each pixel, for as many views as the side is long."""
    n, bins = side * side, round(1.5 * side)
    u, v = (a.ravel() for a in np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2))
    views = []
    for angle in np.linspace(0, np.pi, side, endpoint=False):
        where, share = np.divmod(u * np.cos(angle) + v * np.sin(angle) + bins / 2 - 0.5, 1)
        places = np.r_[where, where + 1].astype(int), np.tile(np.arange(n), 2)
        views.append(sp.csr_array((np.r_[1 - share, share], places), (bins, n)))
    return sp.vstack(views, format="csr") * (4 / side)


def radiography(side=96, seed=0):
    """Nonnegative attenuation from transmitted rays. J is sparse, but J.T @ J is full."""
    rng, rays = np.random.default_rng(seed), _rays(side)
    seen = np.exp(-rays @ phantom(side, rng).ravel()) + 0.005 * rng.standard_normal(rays.shape[0])

    def jac(x):
        scale = np.repeat(-np.exp(-(rays @ x)), np.diff(rays.indptr))
        return sp.csr_array((rays.data * scale, rays.indices, rays.indptr), rays.shape)

    return Workload(
        lambda x: np.exp(-(rays @ x)) - seen,
        jac,
        np.zeros(side * side),
        lambda lm: lm.NonNegative(),
        Bounds(np.zeros(side * side), np.inf),
        gradient=lambda x, residual: -(rays.T @ ((residual + seen) * residual)),
    )


def blur_with_ridge(side, ridge):
    """Return an operator that stacks an image's blur on a small multiple of the image."""
    n = side * side
    response = np.exp(-80 * np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2))

    def blur(x):
        return fft.irfft2(response * fft.rfft2(x.reshape(side, side)), (side, side)).ravel()

    return LinearOperator(
        (2 * n, n),
        lambda x: np.r_[blur(x), ridge * x.ravel()],
        lambda f: blur(f[:n]) + ridge * f[n:].ravel(),
        dtype=float,
    )


def deblur(side=256, seed=0):
    """An image in [0, 1] from a blurred, noisy copy, with a small ridge. J is an operator."""
    rng, n, matrix = np.random.default_rng(seed), side * side, blur_with_ridge(side, 0.02)
    blurred = (matrix @ np.minimum(2 * phantom(side, rng), 1).ravel())[:n]
    return Workload(
        **linear_model(matrix, np.r_[blurred + 0.01 * rng.standard_normal(n), np.zeros(n)]),
        x0=np.full(n, 0.5),
        declare=lambda lm: lm.Box(0, 1),
        bounds=Bounds(np.zeros(n), 1),
    )


def energy(n=500, seed=0):
    """Nonnegative drives under a budget of power: a ball cut by the orthant, with a dense J."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((2 * n, n)) / np.sqrt(n)
    truth = np.maximum(rng.standard_normal(n), 0)
    radius = 0.8 * np.linalg.norm(truth)

    def constraints(x):
        return [cp.norm(x) <= radius, x >= 0]

    return Workload(
        **saturating_model(matrix, np.tanh(matrix @ truth) + 0.02 * rng.standard_normal(2 * n)),
        x0=np.zeros(n),
        declare=lambda lm: [lm.Ball(radius), lm.NonNegative()],
        bounds=Bounds(np.zeros(n), np.full(n, np.inf)),
        data={"radius": radius},
        convex=excess_in_cvxpy(constraints),
        in_cvxpy=constraints,
    )


def denoise(side=64, seed=0):
    """An image from a saturating, noisy detector, under a budget on its total variation."""
    rng = np.random.default_rng(seed)
    truth, n = phantom(side, rng), side * side
    seen = np.tanh(truth.ravel()) + 0.1 * rng.standard_normal(n)
    model, budget = saturating_model(sp.eye_array(n, format="csr"), seen), 0.8 * cp.tv(truth).value
    return stated_in_cvxpy(model, np.zeros(n), lambda x: [cp.tv(square(x)) <= budget])


def spectrum(n=400, seed=0):
    """Nonnegative amplitudes of overlapping decays: plain NNLS on an ill-conditioned matrix."""
    rng = np.random.default_rng(seed)
    matrix = np.exp(-np.outer(np.linspace(0, 10, 5 * n), np.logspace(-1, 2, n)))
    y = matrix[:, rng.choice(n, 4)] @ rng.uniform(0.5, 1, 4) + 0.001 * rng.standard_normal(5 * n)
    return Workload(
        **linear_model(matrix, y),
        x0=np.zeros(n),
        declare=lambda lm: lm.NonNegative(),
        bounds=Bounds(np.zeros(n), np.inf),
    )
