"""Models under thousands of nonlinear constraints."""

import types

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from scipy.integrate import odeint

from benchmarks.data import optional
from benchmarks.models.model import Model, block_jacobian


def under_equalities(J, y, x0, lb, ub, stated, symbolic):
    """The residuals `J @ x - y` under the two forms of the equalities that `dynamics` returns."""
    fun, lb, ub = lambda x: J @ x - y, np.broadcast_to(lb, len(x0)), np.broadcast_to(ub, len(x0))
    rows, gram = stated.jac(x0).tocoo(), sp.tril(J.T @ J).tocoo()

    def by_ipopt(**hessian):
        cyipopt = optional("cyipopt", "cyipopt")

        functions = types.SimpleNamespace(
            objective=lambda x: np.sum(fun(x) ** 2) / 2,
            gradient=lambda x: J.T @ fun(x),
            constraints=stated.fun,
            jacobian=lambda x: stated.jac(x).data,
            jacobianstructure=lambda: (rows.row, rows.col),
            **hessian,
        )
        problem = cyipopt.Problem(
            len(x0), rows.shape[0], functions, lb, ub, *np.zeros((2, rows.shape[0]))
        )
        for option in ("print_level", 0), ("sb", "yes"), ("max_cpu_time", 3.0):
            problem.add_option(*option)
        return problem.solve(x0)[0]

    def by_casadi():
        ca = optional("casadi", "casadi")

        x = ca.MX.sym("x", len(x0))
        problem = {
            "x": x,
            "f": ca.sumsqr(ca.DM(sp.csc_matrix(J)) @ x - y) / 2,
            "g": symbolic(ca, x),
        }
        quiet = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
        return np.ravel(
            ca.nlpsol("solver", "ipopt", problem, quiet)(x0=x0, lbx=lb, ubx=ub, lbg=0, ubg=0)["x"]
        )

    gauss_newton = {
        "hessian": lambda x, _, weight: weight * gram.data,
        "hessianstructure": lambda: (gram.row, gram.col),
    }
    peers = {"IPOPT, L-BFGS": by_ipopt, "IPOPT, Gauss-Newton": lambda: by_ipopt(**gauss_newton)}
    settings = {"jac": lambda x: J, "bounds": (lb, ub), "constraints": stated}

    def outside(x):
        return abs(stated.fun(x)).max() / abs(x).max()

    return Model(fun, x0, settings, peers, outside, 1e-5, floors={"CasADi": by_casadi})


def dynamics(defects, k, states, extra, n):
    """State `defects(module, before, after, extra) = 0` between neighbours, in SciPy and CasADi."""
    place = np.arange(states * (k + 1)).reshape(-1, states)
    columns = np.c_[place[:-1], place[1:], extra]

    def split(parts):
        return parts[:states], parts[states : 2 * states], parts[2 * states :]

    def local(z):
        return np.stack(defects(np, *split(z.T)), axis=1)

    def symbolic(ca, x):
        return ca.vertcat(*defects(ca, *split([x[c.tolist()] for c in columns.T])))

    stated = optimize.NonlinearConstraint(
        lambda x: local(x[columns]).ravel(), 0, 0, block_jacobian(local, columns, n)
    )
    return stated, symbolic


def predator_prey(steps=1000, seed=0):
    """Four rates from noisy counts, which are the start. The trapezoidal rule gives equalities."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 30, steps + 1)

    def rates(z, p):
        return [p[0] * z[0] - p[1] * z[0] * z[1], p[2] * z[0] * z[1] - p[3] * z[1]]

    y = odeint(lambda z, _: rates(z, [1.1, 0.4, 0.1, 0.4]), [8, 2], t).ravel()
    y = y + 0.2 * rng.standard_normal(len(y))
    x0, m = np.r_[np.maximum(y, 0.1), 0.5, 0.5, 0.5, 0.5], len(y)

    def defects(_, before, after, p):
        return [
            b - a - t[1] / 2 * (f + g)
            for a, b, f, g in zip(before, after, rates(before, p), rates(after, p), strict=True)
        ]

    equalities = dynamics(defects, steps, 2, np.tile(m + np.arange(4), (steps, 1)), len(x0))
    return under_equalities(sp.eye_array(m, len(x0), format="csr"), y, x0, 0, np.inf, *equalities)


def parking(steps=200, seed=0):
    """Park a car with the least effort, under limits, from a straight line that it cannot drive."""
    goal, dt, m = (
        np.array([6.0, 2 + 0.3 * np.random.default_rng(seed).random(), 0, 0]),
        8 / steps,
        4 * (steps + 1),
    )

    def defects(module, before, after, controls):
        (_, _, heading, speed), (push, wheel) = before, controls
        rates = [
            speed * module.cos(heading),
            speed * module.sin(heading),
            speed * module.tan(wheel) / 2.5,
            push,
        ]
        return [b - a - dt * rate for a, b, rate in zip(before, after, rates, strict=True)]

    path = np.linspace(0 * goal, goal, steps + 1)
    path[1:-1, 3] = 0.8
    x0 = np.r_[path.ravel(), np.zeros(2 * steps)]
    ub = np.r_[np.tile([np.inf, np.inf, np.inf, 1.1], steps + 1), np.tile([1, 0.7], steps)]
    lb = -ub
    lb[:4] = ub[:4] = 0
    lb[m - 4 : m] = ub[m - 4 : m] = goal
    equalities = dynamics(defects, steps, 4, m + np.arange(2 * steps).reshape(-1, 2), len(x0))
    return under_equalities(
        sp.eye_array(2 * steps, len(x0), k=m, format="csr"), 0, x0, lb, ub, *equalities
    )
