"""Linear problems on a grid: six sets, seven kinds of Jacobian and three sizes."""

from math import isqrt

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.jobs import blur_with_ridge
from benchmarks.stating import linear_model, psd_variable, square
from benchmarks.workloads import Workload, laplacian_on_square

SIZES = ("small", "medium", "large")
# Squares, so that x can be a matrix or an image.
DENSE_UNKNOWNS = dict(zip(SIZES, (49, 225, 900), strict=True))
SPARSE_UNKNOWNS = dict(zip(SIZES, (100, 900, 4900), strict=True))
DENSE = ("tall", "wide", "ill-conditioned")


def _ill_conditioned(n, rng):
    left = rng.standard_normal((2 * n, n)) / np.sqrt(2 * n)
    return fft.dct(left * np.logspace(0, -6, n), norm="ortho")[:, rng.permutation(n)]


def _banded(n, rng):
    offsets = np.arange(-4, 5)
    bands = [np.exp(-(k**2) / 4) * rng.uniform(0.2, 0.4, n - abs(k)) for k in offsets]
    return sp.diags_array(bands, offsets=offsets, format="csr")


def _mesh(n, rng):
    readings = sp.eye_array(n, format="csr")[rng.choice(n, n // 10, replace=False)]
    return sp.vstack([laplacian_on_square(isqrt(n)), readings], format="csr")


def _random_sparse(n, rng):
    places = np.repeat(np.arange(3 * n), 5), rng.integers(n, size=15 * n)
    return sp.csr_array((rng.standard_normal(15 * n) / 4, places), (3 * n, n))


JACOBIANS = {
    "tall": lambda n, rng: rng.standard_normal((4 * n, n)) / np.sqrt(4 * n),
    "wide": lambda n, rng: rng.random((2 * n // 3, n)) / np.sqrt(n),
    "ill-conditioned": _ill_conditioned,
    "banded": _banded,
    "mesh": _mesh,
    "random-sparse": _random_sparse,
    "operator": lambda n, rng: blur_with_ridge(isqrt(n), 0.05),
}


def _polyhedron(x0, upper, rows=None, equalities=0):
    """Return a `Workload`'s fields for 0 <= x <= upper, and rows that x0 meets or nearly meets."""
    bounds, linear = Bounds(np.zeros(len(x0)), upper), None
    if rows is not None:
        is_equality = np.arange(rows.shape[0]) < equalities
        limits = rows @ x0 + np.where(is_equality, 0, 0.1)
        linear = LinearConstraint(rows, np.where(is_equality, limits, -np.inf), limits)

    def in_cvxpy(x):
        stated = [x >= 0] + [x <= upper] * (upper < np.inf)
        if rows is not None:
            stated.append(rows[:equalities] @ x == limits[:equalities])
        if rows is not None and equalities < len(limits):
            stated.append(rows[equalities:] @ x <= limits[equalities:])
        return stated

    fields = {"x0": x0, "bounds": bounds, "linear": linear, "in_cvxpy": in_cvxpy}
    return fields | {"declare": lambda lm: [lm.Box(0, upper), linear]}


def _simplex(n, rng):
    fields = _polyhedron(np.full(n, 0.25), np.inf, np.ones((1, n)), 1)
    return fields | {"declare": lambda lm: lm.Simplex(n / 4)}


def _sparse_rows(n, rng):
    m = n // 2
    columns = (2 * rng.permutation(m)[:, None] + rng.integers(12, size=(m, 4))) % n
    places = np.repeat(np.arange(m), 4), columns.ravel()
    rows = sp.csr_array((rng.standard_normal(4 * m) / 2, places), (m, n))
    return _polyhedron(np.full(n, 0.25), 1.0, rows, m // 10)


def _dense_rows(n, rng):
    rows = rng.standard_normal((min(n // 2, 100), n)) / np.sqrt(n)
    return _polyhedron(np.full(n, 0.25), 1.0, rows, len(rows) // 10)


def _ball_and_box(n, rng):
    radius = 0.35 * np.sqrt(n)
    return _polyhedron(np.full(n, 0.25), 1.0) | {
        "declare": lambda lm: [lm.Ball(radius), lm.Box(0, 1)],
        "convex": lambda x: [np.linalg.norm(x) / radius - 1],
        "in_cvxpy": lambda x: [cp.norm(x) <= radius, x >= 0, x <= 1],
    }


def _psd_and_rows(n, rng):
    """A PSD matrix with a fixed trace, and a cap on the sum of each of its rows."""
    k = isqrt(n)
    sums = sp.kron(sp.eye_array(k), np.ones((1, k)))
    rows = sp.vstack([sp.csr_array(np.eye(k).reshape(1, n)), sums], format="csr")
    caps = 1 + rng.uniform(0.1, 0.3, k) * k
    linear = LinearConstraint(rows, np.r_[k, np.full(k, -np.inf)], np.r_[k, caps])
    return {
        "x0": np.eye(k).ravel(),
        "declare": lambda lm: [lm.PSD(), linear],
        "linear": linear,
        "convex": lambda x: [-np.linalg.eigvalsh(square(x))[0], abs(square(x).T.ravel() - x).max()],
        "in_cvxpy": lambda x: [rows[:1] @ x == k, rows[1:] @ x <= caps],
        "variable": psd_variable,
    }


SETS = {
    "box": lambda n, rng: _polyhedron(np.full(n, 0.25), np.inf),  # x >= 0, so that `nnls` applies.
    "simplex": _simplex,
    "sparse-rows": _sparse_rows,
    "dense-rows": _dense_rows,
    "ball-and-box": _ball_and_box,
    "psd-and-rows": _psd_and_rows,
}


def unknowns(jacobian, size):
    return (DENSE_UNKNOWNS if jacobian in DENSE else SPARSE_UNKNOWNS)[size]


def cell(set_name, jacobian, n, seed=0):
    """Noisy readings of a point outside the set, so that many constraints end up active."""
    rng = np.random.default_rng(seed)
    matrix = JACOBIANS[jacobian](n, rng)
    y = matrix @ rng.normal(0.3, 0.6, n) + 0.05 * rng.standard_normal(matrix.shape[0])
    return Workload(**linear_model(matrix, y), **SETS[set_name](n, rng))
