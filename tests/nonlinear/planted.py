"""Problems under many nonlinear constraints, built around a point that is known to solve them."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lmsolve as lm

KINDS = {  # The chances that a row is an equality, has one limit, or has two.
    "equalities": (1, 0, 0),
    "inequalities": (0, 1, 0),
    "two-sided": (0, 0, 1),
    "mixed": (0.4, 0.3, 0.3),
}


def _limits(rng, levels, chances):
    """Return limits that the levels meet, and multipliers of the right signs."""
    kind, side = rng.choice(3, len(levels), p=chances), rng.choice([-1, 0, 1], len(levels))
    room = rng.uniform(0.3, 1, (2, len(levels)))
    room[(side < 0).astype(int), np.arange(len(levels))] += np.where(kind == 1, np.inf, 0)
    room[0, (side < 0) | (kind == 0)] = room[1, (side > 0) | (kind == 0)] = 0
    return levels - room[0], levels + room[1], side * rng.uniform(0.3, 1, len(levels))


class Planted:
    """The nearest point to `target`, where each row is linear but for the sine of a difference.

    The multipliers are small enough to keep the Lagrangian convex, so `x` is the global minimum.
    `extras` adds bounds, fixed variables and linear rows.
    """

    def __init__(self, seed=0, kind="mixed", n=120, extras=False, bend=0.4):
        rng, m = np.random.default_rng(seed), n // 3
        self.n, self.m, self.bend, self.x = n, m, bend, rng.uniform(-2, 2, n)
        self.columns = (3 * np.arange(m)[:, None] + [0, 1, 2, 4]) % n
        self.slopes = rng.uniform(0.5, 1.5, (m, 4)) * rng.choice([-1, 1], (m, 4))
        self.lower, self.upper, forces = _limits(rng, self.values(self.x), KINDS[kind])
        self.multipliers, self.linear = [forces * min(1, 0.4 / bend)], []
        self.target = self.x + self.multipliers[0] @ self.jacobian(self.x)
        self.lb, self.ub = np.full(n, -np.inf), np.full(n, np.inf)
        if extras:
            rows = sp.csr_array(
                (rng.uniform(0.5, 1.5, 30), (np.arange(30) // 6, rng.choice(n, 30, replace=False))),
                shape=(5, n),
            )
            *limits, forces = _limits(rng, rows @ self.x, KINDS["mixed"])
            self.linear = [LinearConstraint(rows, *limits)]
            self.lb[2::3], self.ub[2::3], held = _limits(rng, self.x[2::3], (0.2, 0.4, 0.4))
            self.multipliers += [forces, np.zeros(n)]
            self.multipliers[2][2::3] = held
            self.target += forces @ rows + self.multipliers[2]
        self.noise = rng.standard_normal(n)

    def values(self, x):
        z = x[self.columns]
        return np.sum(self.slopes * z, axis=1) + self.bend * np.sin(z[:, 1] - z[:, 2])

    def jacobian(self, x):
        z = x[self.columns]
        data = self.slopes + self.bend * np.outer(np.cos(z[:, 1] - z[:, 2]), [0, 1, -1, 0])
        places = np.arange(self.m).repeat(4), self.columns.ravel()
        return sp.csr_array((data.ravel(), places), shape=(self.m, self.n))

    def hessian(self, x, multipliers):
        identity = sp.eye_array(self.n, format="csr")
        across = identity[self.columns[:, 1]] - identity[self.columns[:, 2]]
        return across.T @ sp.diags_array(-self.bend * multipliers * np.sin(across @ x)) @ across

    def stated(self, has_jac=True, **more):
        more |= {"jac": self.jacobian} if has_jac else {}
        return [NonlinearConstraint(self.values, self.lower, self.upper, **more), *self.linear]

    def outside(self, x):
        limits = [(self.values(x), self.lower, self.upper), (x, self.lb, self.ub)]
        limits += [(each.A @ x, each.lb, each.ub) for each in self.linear]
        worst = max(np.abs(v - np.clip(v, low, high)).max() for v, low, high in limits)
        return worst / max(np.abs(x).max(), 1)

    def start(self, distance=1.0):
        return np.clip(self.x + distance * self.noise, self.lb, self.ub)

    def solve(self, distance=1.0, has_jac=True, **changes):
        call = {
            "fun": lambda x: x - self.target,
            "x0": self.start(distance),
            "jac": lambda x: sp.eye_array(self.n, format="csr"),
            "bounds": (self.lb, self.ub),
            "constraints": self.stated(has_jac),
        }
        return lm.solve_constrained(**call | changes)
