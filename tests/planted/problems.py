"""Random convex least-squares problems whose optimum is planted, so that no peer is needed.

`problem(seed)` picks a point x*, sets that pass through it, a normal of their intersection there,
and the residuals at x*. It then adds a few rows to a Jacobian so that the gradient at x* is minus
that normal. The cost is convex, so x* is a minimum. Every inequality is strict at a second point,
so the set has an interior.

Tests name problems by their seeds, so a change in the order of the draws changes what they test.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator
from scipy.special import entr

import lmsolve as lm

FLOOR = 1e-8  # Residuals of this share of their terms count as zero.


class Piece(NamedTuple):
    """A set through x*, stated for x of order 1."""

    declare: Callable  # unit -> the constraint on `unit * x`
    miss: Callable  # x -> by how much it is outside
    normal: np.ndarray


def _forces(rng, is_active):
    return is_active * rng.uniform(0.1, 1, len(is_active))


def _square(x):
    return x.reshape(round(len(x) ** 0.5), -1)


def _pull(slopes):
    """Apply the transpose of `np.diff`."""
    return -np.diff(slopes, prepend=0, append=0)


# Sets that give x* its structure. Each returns x*, a point inside, and the pieces.


def free(rng, n):
    return rng.standard_normal(n), np.zeros(n), []


def few_entries(rng, n):
    x = rng.standard_normal(n) * (rng.random(n) < rng.choice([0.1, 0.5]))
    x[rng.integers(n)] = 1.0
    return x, np.zeros(n), [l1_ball(rng, x, np.zeros(n))]


def few_jumps(rng, n):
    x = rng.standard_normal(n)[np.cumsum(rng.random(n) < rng.choice([0.03, 0.3])) % n]
    x[n // 2 :] += 1.0
    return x, np.zeros(n), [variation(rng, x, np.zeros(n))]


def signs(rng, n):
    x = rng.uniform(0.1, 2, n) * (rng.random(n) < rng.choice([0.1, 0.5, 0.9]))
    x[rng.integers(n)] = 1.0
    piece = Piece(lambda unit: lm.NonNegative(), lambda v: -v.min(), -_forces(rng, x == 0))
    return x, np.full(n, 0.5 * x.mean()), [piece]


def simplices(rng, n):
    x, _, (sign,) = signs(rng, n)
    groups = np.array_split(np.arange(n), rng.choice([1, 1, min(n // 3, 20)]))
    normal = sign.normal
    for group in groups:
        x[group[0]], normal[group[0]] = 1.0, 0.0
        x[group] /= x[group].sum()
        normal[group] += rng.standard_normal()
    piece = Piece(
        lambda unit: [lm.Simplex(unit).on(group) for group in groups],
        lambda v: max(-v.min(), *(abs(v[group].sum() - 1) for group in groups)),
        normal,
    )
    return x, np.concatenate([np.full(len(group), 1 / len(group)) for group in groups]), [piece]


def monotone(rng, n):
    rises = rng.random(n - 1) * (rng.random(n - 1) < rng.choice([0.05, 0.5]))
    rises[rng.integers(n - 1)] = 1.0
    x = np.append(0, np.cumsum(rises)) * 3 / rises.sum() - 1
    normal = -_pull(_forces(rng, rises == 0))
    piece = Piece(lambda unit: lm.Monotone(), lambda v: -np.diff(v).min(), normal)
    return x, np.linspace(-0.1, 0.1, n), [piece]


def cone(rng, n):
    x = rng.standard_normal(n) / n**0.5
    x[0] = norm(x[1:])
    normal = np.append(-x[0], x[1:])
    piece = Piece(lambda unit: lm.SecondOrderCone(), lambda v: norm(v[1:]) - v[0], normal)
    return x, 0.3 * x[0] * np.eye(1, n)[0], [piece]


def semidefinite(rng, n):
    k, has_trace = round(n**0.5), rng.random() < 0.5
    Q, is_null = np.linalg.qr(rng.standard_normal((k, k)))[0], np.arange(k) >= rng.integers(1, k)
    X = Q * _forces(rng, ~is_null) @ Q.T
    X, trace = (X + X.T) / 2, np.trace(X)
    normal = has_trace * rng.standard_normal() * np.eye(k) - Q * _forces(rng, is_null) @ Q.T

    def miss(v):
        V = _square(v)
        off_trace = has_trace * abs(V.trace() - trace)
        return max(-np.linalg.eigvalsh(V)[0], abs(V - V.T).max(), off_trace)

    def declare(unit):
        return lm.PSD(trace * unit if has_trace else None)

    return X.ravel(), trace / k * np.eye(k).ravel(), [Piece(declare, miss, normal.ravel())]


def nuclear(rng, n):
    k = round(n**0.5)
    U, _, V = np.linalg.svd(rng.standard_normal((k, k)))
    values = _forces(rng, np.arange(k) < rng.integers(1, k))
    piece = Piece(
        lambda unit: lambda v: [cp.normNuc(v.reshape((k, k), "C")) <= unit * values.sum()],
        lambda v: norm(_square(v), "nuc") - values.sum(),
        (U * np.where(values > 0, 1, rng.random(k)) @ V).ravel(),
    )
    return (U * values @ V).ravel(), np.zeros(n), [piece]


def entropy(rng, n):
    x = rng.dirichlet(np.full(n, 2.0))
    least = entr(x).sum()
    piece = Piece(
        lambda unit: [lm.Simplex(unit), lambda v: [cp.sum(cp.entr(v / unit)) >= least]],
        lambda v: max(-v.min(), abs(v.sum() - 1), least - entr(abs(v)).sum()),
        np.log(n * x) + rng.standard_normal(),
    )
    return x, np.full(n, 1 / n), [piece]


# Sets that can pass through any x*, and keep `inside` inside.


def _budget(size, declare, normal, x, inside):
    """Return ``size(v) <= limit``, which is active at x if that leaves room."""
    is_active = size(inside) < 0.95 * size(x)
    limit = size(x) if is_active else 1.2 * size(inside) + 0.1
    return Piece(
        lambda unit: declare(limit * unit), lambda v: size(v) / limit - 1, is_active * normal
    )


def _slopes(rng, z):
    return np.where(z == 0, rng.uniform(-0.9, 0.9, len(z)), np.sign(z))


def l1_ball(rng, x, inside):
    normal = _slopes(rng, x)
    return _budget(lambda v: norm(v, 1), lambda r: lm.Ball(r, ord=1), normal, x, inside)


def l2_ball(rng, x, inside):
    return _budget(norm, lm.Ball, x, x, inside)


def inf_ball(rng, x, inside):
    normal = np.sign(x) * _forces(rng, abs(x) == abs(x).max())
    return _budget(lambda v: abs(v).max(), lambda r: lm.Ball(r, ord=np.inf), normal, x, inside)


def variation(rng, x, inside):
    size, normal = lambda v: norm(np.diff(v), 1), _pull(_slopes(rng, np.diff(x)))
    return _budget(size, lambda r: lambda v: [cp.tv(v) <= r], normal, x, inside)


def ellipsoid(rng, x, inside):
    M = _scattered(rng, len(x) // 2 + 1, len(x))
    size, normal = lambda v: norm(M @ v), M.T @ (M @ x)
    return _budget(size, lambda r: lambda v: [cp.norm(M @ v) <= r], normal, x, inside)


def _limits(rng, at, inside):
    """Return limits around both values, some of them on `at`, and those ones' signed forces."""
    side = np.sign(at - inside) * (rng.random(len(at)) < rng.choice([0.1, 0.5]))
    side *= abs(at - inside) > 0.01 * abs(at - inside).mean()
    room = abs(at - inside).mean() * rng.uniform(0.1, 2, (2, len(at)))
    room[rng.random(room.shape) < rng.choice([0, 0.5])] = np.inf
    lower = np.where(side < 0, at, np.minimum(at, inside) - room[0])
    upper = np.where(side > 0, at, np.maximum(at, inside) + room[1])
    return lower, upper, _forces(rng, side)


def box(rng, x, inside):
    lb, ub, normal = _limits(rng, x, inside)
    return Piece(
        lambda unit: lm.Box(lb * unit, ub * unit),
        lambda v: np.maximum(lb - v, v - ub).max(),
        normal,
    )


def _rows(rng, x, inside, M):
    lb, ub, forces = _limits(rng, M @ x, M @ inside)
    E = rng.standard_normal((rng.choice([0, min(len(x) // 4, 3)]), len(x)))  # Equalities.
    E -= np.outer(E @ (x - inside), x - inside) / (norm(x - inside) ** 2 or 1)
    M = sp.vstack([M, sp.csr_array(E)], "csr") if sp.issparse(M) else np.vstack([M, E])
    lb, ub, lengths = np.append(lb, E @ x), np.append(ub, E @ x), abs(M).sum(axis=1)
    return Piece(
        lambda unit: lm.Linear(M @ sp.diags_array(np.ones(len(x)) / unit), lb, ub),
        lambda v: (np.maximum(lb - M @ v, M @ v - ub) / lengths).max(),
        M.T @ np.append(forces, rng.standard_normal(len(E))),
    )


def dense_rows(rng, x, inside):
    count = min(rng.choice([1, 5, len(x) // 2, 2 * len(x)]), 60_000 // len(x))
    return _rows(rng, x, inside, rng.standard_normal((count, len(x))))


def sparse_rows(rng, x, inside):
    return _rows(rng, x, inside, _scattered(rng, len(x) // rng.choice([1, 3, 10]) + 1, len(x)))


SHAPES = [free] * 4 + [signs, simplices] * 2
SHAPES += [few_entries, few_jumps, monotone, cone, semidefinite, nuclear, entropy]
CUTS = [box, box, dense_rows, sparse_rows, l1_ball, l2_ball, inf_ball, variation, ellipsoid]


# Jacobians


def _scattered(rng, m, n):
    """Return a sparse matrix with three nearby entries in each row."""
    columns = (np.arange(m)[:, None] * n // m + np.cumsum(rng.integers(1, 4, (m, 3)), axis=1)) % n
    places = np.arange(3 * m) // 3, columns.ravel()
    return sp.csr_array((rng.standard_normal(3 * m), places), (m, n))


def _rotation(rng, n, is_sparse):
    if not is_sparse:
        return np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q = sp.eye_array(n, format="csr")
    for first in (0, 1):  # Two layers of plane rotations.
        i, angles = np.arange(first, n - 1, 2), rng.uniform(0, 2 * np.pi, (n - first) // 2)
        cosines, sines = np.ones(n), np.zeros(n - 1)
        cosines[i], cosines[i + 1], sines[i] = np.cos(angles), np.cos(angles), np.sin(angles)
        Q = Q @ sp.diags_array([-sines, cosines, sines], offsets=[-1, 0, 1])
    return Q


def _matrix(rng, n, shape, cause, condition, is_sparse):
    """Return a matrix whose nonzero singular values fall evenly, or have one gap."""
    m = {"tall": 2 * n, "square": n, "wide": n // 2 + 1, "deficient": 2 * n}[shape]
    rank = n if shape in ("tall", "square") else n // 2 + 1
    values = rng.permutation(np.geomspace(1, 1 / (condition if cause == "spectrum" else 3), rank))
    if cause == "gap":
        values[rng.permutation(rank)[: rng.choice([1, rank // 2, rank - 1])]] /= condition
    places = np.arange(rank) * m // rank, np.arange(rank) * n // rank
    middle = sp.csr_array((values, places), (m, n))
    return _rotation(rng, m, is_sparse) @ middle @ _rotation(rng, n, is_sparse)


def problem(seed):
    """Return a problem: the arguments of a solve, and the optimum `x` with its `cost_at`."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    shape_of = pick(*SHAPES)
    n = int(np.exp(rng.uniform(*np.log(pick((3, 30), (30, 300), (30, 300), (300, 5000))))))
    if shape_of in (semidefinite, nuclear):
        n = int(np.clip(n**0.5, 2, 25)) ** 2
    x, inside, pieces = shape_of(rng, n)
    cuts = [pick(*CUTS) for _ in range(pick(0, 0, 0, 1, 1, 2) if pieces else pick(1, 1, 2, 3))]
    pieces += [cut(rng, x, inside) for cut in cuts]
    normal = sum(piece.normal / (norm(piece.normal) or 1) for piece in pieces)

    form = pick("dense", "sparse", "operator", "differences")
    if n > {"dense": 600, "differences": 80}.get(form, n):
        form = "sparse"
    is_sparse = form == "sparse" or (form == "operator" and (n > 600 or pick(True, False)))
    shape = pick("tall", "tall", "square", "wide", "deficient")
    condition, cause = 10.0 ** pick(0, 1, 1, 2, 2, 3, 4, 6, 8), pick("spectrum", "gap", "columns")
    A = _matrix(rng, n, shape, cause, condition, is_sparse)
    columns = condition ** -rng.random(n) if cause == "columns" else np.ones(n)
    A = A @ sp.diags_array(columns)

    # The residuals at x*, and the slopes of their losses.
    noise, loss = pick(0, 1e-6, 1e-3, 0.03, 0.03, 1), pick(*["linear"] * 4, "soft_l1", "huber")
    groups = np.arange(n) * (n // 8 + 1 if is_sparse else 1) // n
    m, extra = A.shape[0], groups[-1] + 1
    level = norm(abs(A) @ abs(x)) / m**0.5
    r = np.append(rng.standard_normal(m), np.full(extra, (m / extra) ** 0.5))
    r[:m] *= np.where((loss != "linear") & (rng.random(m) < 0.1), 10, 1)
    knee = 1.0 if loss == "linear" else 2.0
    slopes = {"linear": r, "huber": r.clip(-2, 2), "soft_l1": r / np.hypot(1, r / 2)}[loss]

    # Each extra row balances the gradient on one group of neighbouring variables.
    force = pick(1, 0.1, 0.01) * pick(1, np.median(columns), columns.min()) * norm(slopes)
    entries = -(force * normal + A.T @ slopes[:m]) / slopes[m + groups]
    J = sp.vstack([sp.csr_array(A), sp.csr_array((entries, (groups, np.arange(n))))], "csr")

    unit, gain = 10.0 ** pick(0, 0, 0, -6, -3, 3, 6), 10.0 ** pick(0, 0, 0, -6, -3, 3, 6)
    units = f"{unit:.0e}"
    if shape_of in (free, signs) and set(cuts) <= {box, dense_rows, sparse_rows} and pick(0, 1):
        unit, units = 10 ** rng.uniform(-3, 3, n), "mixed"
    b = gain * (J @ x - noise * level * r)
    J = gain * J @ sp.diags_array(np.ones(n) / unit)
    J = J.tocsr() if is_sparse else J.toarray()
    f_scale = gain * knee * (noise or 0.03) * level
    start = pick("inside", "outside", "zero", "near")
    away = abs(x).max() * rng.standard_normal(n)
    x0 = {"inside": inside, "outside": 3 * away, "zero": 0 * x, "near": x + 0.01 * away}[start]

    def cost_at(v):
        z = ((J @ v - b) / f_scale) ** 2
        rho = {"linear": z, "huber": np.where(z < 1, z, 2 * z**0.5 - 1)}
        return 0.5 * f_scale**2 * rho.get(loss, 2 * z / (1 + (1 + z) ** 0.5)).sum()

    given, terms = aslinearoperator(J) if form == "operator" else J, norm(abs(J) @ abs(unit * x))
    names = "+".join(each.__name__ for each in (shape_of, *cuts))
    return SimpleNamespace(
        J=J,
        b=b,
        x0=unit * x0,
        x=unit * x,
        constraints=[piece.declare(unit) for piece in pieces],
        settings={"loss": loss, "f_scale": f_scale}
        | ({} if form == "differences" else {"jac": lambda v: given}),
        cost_at=cost_at,
        floor=0.5 * (FLOOR * terms) ** 2 + 1e-11 * terms * norm(J @ (unit * x) - b),
        miss=lambda v: max(piece.miss(v / unit) for piece in pieces) / max(abs(v / unit).max(), 1),
        label=f"{names} n={n} {form} {shape} {cause}={condition:.0e} noise={noise:g} {loss} "
        f"unit={units} gain={gain:.0e} start={start}",
    )
