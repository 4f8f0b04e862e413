"""More models under many nonlinear constraints, with IPOPT as their peer."""

import types
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from benchmarks.data import optional
from benchmarks.models.model import Model, block_jacobian


def under_constraints(fun, jac, x0, bounds, stated):
    """IPOPT gets the same functions, and the Gauss-Newton Hessian or its own quasi-Newton one."""
    rows = stated.jac(x0).tocoo()
    lb, ub = (np.broadcast_to(side, len(x0)) for side in bounds)
    lower, upper = (np.broadcast_to(side, rows.shape[0]) for side in (stated.lb, stated.ub))
    values, slopes = stated.fun, stated.jac

    def by_ipopt(**hessian):
        functions = types.SimpleNamespace(
            objective=lambda x: np.sum(fun(x) ** 2) / 2,
            gradient=lambda x: jac(x).T @ fun(x),
            constraints=values,
            jacobian=lambda x: slopes(x).data,
            jacobianstructure=lambda: rows.coords,
            **hessian,
        )
        solver = optional("cyipopt", "cyipopt")
        problem = solver.Problem(len(x0), rows.shape[0], functions, lb, ub, lower, upper)
        for option in ("print_level", 0), ("sb", "yes"), ("max_cpu_time", 10.0):
            problem.add_option(*option)
        return problem.solve(x0)[0]

    pattern = sp.csr_array(jac(x0), copy=True)
    pattern.data[:] = 1
    places = sp.tril(pattern.T @ pattern).tocoo().coords

    def gram(x, _, weight):
        J = jac(x)
        return weight * sp.csr_array(J.T @ J)[places]

    def outside(x):
        return np.maximum(lower - values(x), values(x) - upper).max(initial=0.0)

    settings = {"jac": jac, "bounds": (lb, ub), "constraints": stated}
    gauss_newton = partial(by_ipopt, hessian=gram, hessianstructure=lambda: places)
    peers = {"IPOPT, Gauss-Newton": gauss_newton, "IPOPT, L-BFGS": by_ipopt}
    return Model(fun, x0, settings, peers, outside, 1e-5)


def _stated(local, columns, n, lb=0.0, ub=0.0):
    jac = block_jacobian(local, columns, n)
    return NonlinearConstraint(lambda x: local(x[columns]).ravel(), lb, ub, jac)


def drone_path(steps=300, seed=0):
    """The smoothest path around three towers under a limit on speed, from a line through them."""
    towers = np.array([[2.5, 0.2], [5, -0.3], [7.5, 0.25]])
    towers += 0.1 * np.random.default_rng(seed).standard_normal((3, 2))
    x0, dt = np.linspace([0, 0], [10, 0], steps + 1).ravel(), 10 / steps
    columns = 2 * np.arange(steps)[:, None] + np.arange(4)
    bends = sp.diags_array([1.0, -2, 1], offsets=[0, 2, 4], shape=(len(x0) - 4, len(x0)))
    bends = sp.csr_array(bends / dt**1.5)

    def margins(z):
        clearances = np.sum((z[:, None, :2] - towers) ** 2, axis=2) - 0.8**2
        return np.c_[clearances, 1.25**2 - np.sum((z[:, 2:] - z[:, :2]) ** 2, axis=1) / dt**2]

    is_end = np.isin(np.arange(len(x0)) // 2, [0, steps])
    bounds = np.where(is_end, x0, -np.inf), np.where(is_end, x0, np.inf)
    stated = _stated(margins, columns, len(x0), 0.0, np.inf)
    return under_constraints(lambda x: bends @ x, lambda x: bends, x0, bounds, stated)


def reactor(steps=500, seed=0):
    """Two rates of a batch reactor by collocation, from readings nonlinear in the state."""
    rng, dt, m = np.random.default_rng(seed), 10 / steps, 2 * (steps + 1)
    place = np.arange(m).reshape(-1, 2)

    def rates(c, k):
        return np.c_[-k[:, 0] * c[:, 0] ** 2, k[:, 0] * c[:, 0] ** 2 - k[:, 1] * c[:, 1]]

    def defects(z):
        before, after, k = z[:, :2], z[:, 2:4], z[:, 4:]
        return after - before - dt / 2 * (rates(before, k) + rates(after, k))

    def readings(c):
        return np.c_[np.exp(-c[:, 0] - 2 * c[:, 1]), c[:, 1] / (0.3 + c[:, 1])]

    truth, k = [np.array([[2.0, 0.1]])], np.array([[0.8, 0.3]])
    for _ in range(steps):
        truth.append(truth[-1] + dt * rates(truth[-1] + dt / 2 * rates(truth[-1], k), k))
    y = readings(np.vstack(truth)) + 0.01 * rng.standard_normal((steps + 1, 2))
    second = 0.3 * y[:, 1] / (1 - y[:, 1])  # The states start at what the readings suggest.
    states = np.c_[-np.log(np.maximum(y[:, 0], 0.01)) - 2 * second, second]
    x0 = np.r_[np.maximum(states, 0.01).ravel(), 0.1, 1.0]
    columns = np.c_[place[:-1], place[1:], np.tile([m, m + 1], (steps, 1))]
    jac, stated = block_jacobian(readings, place, len(x0)), _stated(defects, columns, len(x0))
    return under_constraints(
        lambda x: (readings(x[place]) - y).ravel(), jac, x0, (0, np.inf), stated
    )


def cable(links=1000, seed=0):
    """The joints of a cable whose links have a known length, from a noisy survey of them."""
    rng = np.random.default_rng(seed)
    angles = np.cumsum(0.1 * rng.standard_normal(links))
    joints = np.cumsum(np.vstack([[0, 0], np.c_[np.cos(angles), np.sin(angles)]]), axis=0)
    y = (joints + 0.2 * rng.standard_normal(joints.shape)).ravel()
    columns, identity = (
        2 * np.arange(links)[:, None] + np.arange(4),
        sp.eye_array(len(y), format="csr"),
    )

    def stretches(z):
        return np.sum((z[:, 2:] - z[:, :2]) ** 2, axis=1, keepdims=True) - 1

    stated = _stated(stretches, columns, len(y))
    return under_constraints(lambda x: x - y, lambda x: identity, y, (-np.inf, np.inf), stated)
