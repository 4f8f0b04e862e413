"""Models of real measurements, which need the data folder."""

import gzip
import io
import re
import tempfile
from contextlib import suppress
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.data import Unavailable, data_folder, optional
from benchmarks.models.model import Model, block_jacobian, block_pattern, newton, trf
from benchmarks.peers.ceres import adjust_bundle


def _text(name):
    with gzip.open(data_folder() / name, "rt") as file:
        return file.read()


def reprojection(local, seen):
    """Snavely's camera. A row of `local` is a rotation, a shift, three intrinsics and a point."""
    w, shift, (focal, k1, k2), point = local[:, :3], local[:, 3:6], local[:, 6:9].T, local[:, 9:]
    angle = np.sqrt(np.sum(w * w, axis=1))[:, None]
    axis, cosine = w / angle, np.cos(angle)
    along = np.sum(axis * point, axis=1)[:, None] * axis
    q = cosine * point + np.sin(angle) * np.cross(axis, point) + (1 - cosine) * along + shift
    p = -q[:, :2] / q[:, 2:]
    r2 = np.sum(p * p, axis=1)
    return p * (focal * (1 + r2 * (k1 + k2 * r2)))[:, None] - seen


def ladybug(seed=0):
    """Bundle adjustment of 49 real photographs and 7,776 points, given the Jacobian's pattern."""
    numbers = np.array(_text("bundle/ladybug-49-7776.txt.gz").split(), float)
    cameras, _, count = numbers[:3].astype(int)
    table, x0 = numbers[3 : 3 + 4 * count].reshape(-1, 4), numbers[3 + 4 * count :]
    camera, point = table[:, :2].astype(int).T
    columns = np.c_[9 * camera[:, None] + range(9), 9 * cameras + 3 * point[:, None] + range(3)]
    pattern = block_pattern(columns, 2, len(x0))

    def fun(x):
        return reprojection(x[columns], table[:, 2:]).ravel()

    peers = {
        "Ceres": partial(adjust_bundle, x0, columns, table[:, 2:]),
        "trf": lambda: trf(fun, x0, jac_sparsity=pattern, ftol=1e-4),
    }
    return Model(fun, x0, {"jac_sparsity": pattern, "ftol": 1e-6}, peers, pattern=pattern)


def pose_graph(name="manhattan", false_closures=0, seed=0):
    """A robot's path in the plane from odometry and loop closures, with the first pose held."""
    text = _text(f"pose_graphs/{name}.g2o.gz")
    edges = np.array([line.split()[1:] for line in text.splitlines() if line[0] == "E"], float)
    false = edges[np.random.default_rng(seed).integers(len(edges), size=false_closures)]
    false[:, 1] = (false[:, 0] + np.roll(false[:, 1], 1) + 2) % edges[:, 1].max()
    edges = np.vstack([edges, false])
    ends, moves = edges[:, :2].astype(int), edges[:, 2:5]
    information = edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    roots, poses = np.linalg.cholesky(information).mT, np.zeros((ends.max() + 1, 3))
    odometry = {i: move for (i, j), move in zip(ends, moves, strict=True) if j == i + 1}
    for i in range(len(poses) - 1):
        (dx, dy, turn), c, s = odometry[i], np.cos(poses[i, 2]), np.sin(poses[i, 2])
        poses[i + 1] = poses[i] + [c * dx - s * dy, s * dx + c * dy, turn]
    columns, x0 = (3 * ends[:, :, None] + range(3)).reshape(-1, 6), poses.ravel()

    def errors(local):
        dx, dy, turn = (local[:, 3:] - local[:, :3]).T
        c, s, cm, sm = (
            np.cos(local[:, 2]),
            np.sin(local[:, 2]),
            np.cos(moves[:, 2]),
            np.sin(moves[:, 2]),
        )
        u, v, turn = (
            c * dx + s * dy - moves[:, 0],
            c * dy - s * dx - moves[:, 1],
            turn - moves[:, 2],
        )
        turn = turn - 2 * np.pi * np.round(turn.real / (2 * np.pi))
        return np.einsum("eij,je->ei", roots, np.array([cm * u + sm * v, cm * v - sm * u, turn]))

    def fun(x):
        return errors(x[columns]).ravel()

    def as_values(x):
        gtsam = optional("gtsam", "gtsam")
        values = gtsam.Values()
        for i, pose in enumerate(x.reshape(-1, 3)):
            values.insert(i, gtsam.Pose2(*pose))
        return values

    @cache
    def in_gtsam():
        gtsam = optional("gtsam", "gtsam")
        with tempfile.NamedTemporaryFile("w", suffix=".g2o") as file:
            file.write(text)
            file.flush()
            graph = gtsam.readG2o(file.name, False)[0]
        graph.add(
            gtsam.PriorFactorPose2(0, gtsam.Pose2(), gtsam.noiseModel.Isotropic.Sigma(3, 1e-6))
        )
        return gtsam, graph, as_values(x0)

    with suppress(Unavailable):
        in_gtsam()  # Reading the file is no part of either side's time.

    def by_gtsam(optimizer):
        gtsam, graph, values = in_gtsam()
        found = getattr(gtsam, optimizer)(graph, values).optimize()
        return gtsam.utilities.extractPose2(found).ravel()

    def cost_in_gtsam(x):
        """Its residuals are logarithms on SE(2). They move the minimum, but hardly its cost."""
        return in_gtsam()[1].error(as_values(x))

    def gauss_newton():
        x, cost, last = x0.copy(), np.sum(fun(x0) ** 2), np.inf
        while abs(last - cost) > 1e-7 * cost:
            J = jac(x)[:, 3:]
            factor = splu((J.T @ J).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            x[3:] -= factor.solve(J.T @ fun(x))
            last, cost = cost, np.sum(fun(x) ** 2)
        return x

    jac, limit = (
        block_jacobian(errors, columns, len(x0)),
        np.r_[0, 0, 0, np.full(len(x0) - 3, np.inf)],
    )
    peers = {
        "GTSAM, Gauss-Newton": partial(by_gtsam, "GaussNewtonOptimizer"),
        "GTSAM, LM": partial(by_gtsam, "LevenbergMarquardtOptimizer"),
    }
    return Model(
        fun,
        x0,
        {"jac": jac, "bounds": (-limit, limit)},
        peers | {"Gauss-Newton by hand": gauss_newton},
        tolerance=1e-3,
        pattern=block_pattern(columns, 3, len(x0)),
        own_costs=dict.fromkeys(peers, cost_in_gtsam),
    )


def grid(name):
    """Return a MATPOWER case's admittances, injections, voltages as set, and kinds of bus."""
    text = _text(f"power_grids/{name}.m.gz")
    bus, gen, branch = (
        np.loadtxt(
            io.StringIO(re.search(rf"mpc\.{key} = \[(.*?)\];", text, re.S)[1].replace(";", ""))
        )
        for key in ("bus", "gen", "branch")
    )
    n, (a, b), plants = (
        len(bus),
        np.searchsorted(bus[:, 0], branch[:, :2]).T,
        np.searchsorted(bus[:, 0], gen[:, 0]),
    )
    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    own, tap = (
        series + 0.5j * branch[:, 4],
        np.where(branch[:, 8], branch[:, 8], 1) * np.exp(1j * np.radians(branch[:, 9])),
    )
    entries = np.r_[own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own]
    Y = sp.csr_array((entries, (np.r_[a, a, b, b], np.r_[a, b, a, b])), shape=(n, n))
    power, volts = -(bus[:, 2] + 1j * bus[:, 3]), np.ones(n)
    np.add.at(power, plants, gen[:, 1])
    volts[plants] = gen[:, 5]
    return Y + sp.diags_array((bus[:, 4] + 1j * bus[:, 5]) / 100), power / 100, volts, bus[:, 1]


def power_flow(name="case2869pegase", seed=0):
    """The voltages of a European grid from a flat start: a square sparse system."""
    Y, power, volts, kind = grid(name)
    n, keep = len(kind), np.r_[kind != 3, kind == 1]
    state = np.r_[np.zeros(n), volts]

    def voltages(x):
        state[keep] = x
        return state[n:] * np.exp(1j * state[:n])

    def fun(x):
        v = voltages(x)
        excess = v * np.conj(Y @ v) - power
        return np.r_[excess.real, excess.imag][keep]

    def jac(x):
        v = voltages(x)
        V, U, current = sp.diags_array(v), sp.diags_array(v / abs(v)), sp.diags_array(Y @ v)
        slopes = sp.hstack(
            [1j * V @ (current - Y @ V).conj(), V @ (Y @ U).conj() + current.conj() @ U]
        )
        return sp.vstack([slopes.real, slopes.imag], format="csr")[keep][:, keep]

    x0 = state[keep].copy()
    peers = {"Newton by hand": lambda: newton(fun, jac, x0, 1e-8)}
    return Model(
        fun,
        x0,
        {"jac": jac, "fatol": 1e-8},
        peers,
        pattern=jac(x0 + 0.01 * np.sin(np.arange(len(x0)))) != 0,
    )
