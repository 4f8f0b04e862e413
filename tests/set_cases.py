"""Sets to test with, each described a second time without lmsolve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

import lmsolve as lm

ROWS = np.array([[1.0, 2, -1, 0], [0, 1, 1, -3], [-1, 0, 2, 1], [1, 1, 1, 1]])
CENTER = np.array([0.5, -2.0, 0.0, 3.0])
norm = np.linalg.norm


@dataclass(frozen=True)
class Case:
    name: str
    constraints: Any
    n: int
    dimension: int  # Of the affine hull.
    route: str  # A part of it.
    stated: Callable  # The same set, for cvxpy.
    holds: Callable  # What must hold exactly, or for an equality to 1e-12.
    bounded: bool = True

    @cached_property
    def _support(self):
        x, c = cp.Variable(self.n), cp.Parameter(self.n)
        return x, c, cp.Problem(cp.Maximize(c @ x), [*self.stated(x), cp.abs(x) <= 50])

    def farthest(self, direction):
        """Return the member within 50 of the origin that cvxpy finds farthest in `direction`."""
        x, c, problem = self._support
        c.value = direction / (norm(direction) or 1.0)
        problem.solve(solver=cp.CLARABEL)
        return x.value

    @property
    def sets(self):
        return self.constraints if isinstance(self.constraints, list) else [self.constraints]

    @property
    def has_oracle(self):
        return any(isinstance(declared, lm.Oracle) for declared in self.sets)


def onto_disc(v):
    return v / max(1.0, norm(v))


def disc_vertex(c):
    return -c / norm(c)


def onto_plane(v):
    return v - (v.sum() - 1) / len(v)


def simplex_vertex(c):
    return np.eye(len(c))[c.argmin()]


def ball_and_cut(x):
    return [cp.norm(x) <= 1, x[0] + x[1] >= 0.5]


def capped_weights(x):
    return [x >= 0, x <= 0.5, cp.sum(x) == 1]


def entropy(x):
    return [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= 1]


def near(a, b):
    return np.all(np.abs(a - b) <= 1e-12 * max(1.0, np.abs(b).max()))


def on_simplex(x, total=1):
    return x.min() >= 0 and near(x.sum(), total)


def semidefinite(x, trace=None):
    X = x.reshape(-1, round(len(x) ** 0.5))
    if trace is not None and not near(X.trace(), trace):
        return False
    return np.array_equal(X, X.T) and np.linalg.eigvalsh(X)[0] >= 0


def cone_of(x, trace=None):
    X = cp.reshape(x, (round(x.size**0.5),) * 2, order="C")
    return [X == X.T, X >> 0, *([] if trace is None else [cp.trace(X) == trace])]


# fmt: off
CASES = [
    Case("box", lm.Box([0, -1, 2, -3], [1, 1, 2, 0]), 4, 3, "exact: box",
         lambda x: [x >= [0, -1, 2, -3], x <= [1, 1, 2, 0]],
         lambda x: all(x >= [0, -1, 2, -3]) and all(x <= [1, 1, 2, 0])),
    Case("orthant", lm.NonNegative(), 3, 3, "exact: box",
         lambda x: [x >= 0], lambda x: x.min() >= 0, bounded=False),
    Case("halfspace", lm.Linear(ROWS[0], ub=0.3), 4, 4, "exact: box cut by one row",
         lambda x: [ROWS[0] @ x <= 0.3], lambda x: ROWS[0] @ x <= 0.3, bounded=False),
    Case("polytope", [lm.Linear(sp.csr_array(ROWS), -1, 0.7), lm.Box(-0.6, 2)], 4, 4, "QP",
         lambda x: [ROWS @ x >= -1, ROWS @ x <= 0.7, x >= -0.6, x <= 2],
         lambda x: all((ROWS @ x >= -1) & (ROWS @ x <= 0.7) & (x >= -0.6) & (x <= 2))),
    Case("scipy", [Bounds(0, 1), LinearConstraint(ROWS[0], 1, 1)], 4, 3, "exact: box cut",
         lambda x: [x >= 0, x <= 1, ROWS[0] @ x == 1],
         lambda x: x.min() >= 0 and x.max() <= 1 and near(ROWS[0] @ x, 1)),
    Case("redundant", [lm.Simplex(), lm.Linear([[3] * 4, [0.1] * 4], [3, 0.1], [3, 0.1])], 4, 3,
         "QP", lambda x: [x >= 0, cp.sum(x) == 1], on_simplex),
    Case("implied", [lm.Simplex(equality=False), lm.Linear([0.3] * 4, lb=0.3)], 4, 3, "QP",
         lambda x: [x >= 0, cp.sum(x) == 1], on_simplex),
    Case("one point", [lm.Simplex(), lm.Box(ub=0.25)], 4, 0, "exact",
         lambda x: [x == 0.25], lambda x: x.max() <= 0.25 and near(x, 0.25 + 0 * x)),
    Case("simplex", lm.Simplex(3), 5, 4, "exact: simplex",
         lambda x: [x >= 0, cp.sum(x) == 3], lambda x: on_simplex(x, 3)),
    Case("capped simplex", lm.Simplex(0.7, equality=False), 5, 5, "exact: capped simplex",
         lambda x: [x >= 0, cp.sum(x) <= 0.7], lambda x: x.min() >= 0 and x.sum() <= 0.7),
    Case("falling", lm.Monotone(increasing=False), 5, 5, "exact: monotone",
         lambda x: [cp.diff(x) <= 0], lambda x: all(np.diff(x) <= 0), bounded=False),
    Case("rising box", [lm.Monotone(), lm.Box(0, 1)], 5, 5, "exact: monotone",
         lambda x: [cp.diff(x) >= 0, x >= 0, x <= 1], lambda x: all(np.diff([0, *x, 1]) >= 0)),
    Case("rising weights", [lm.Monotone(), lm.Simplex()], 4, 3, "QP",
         lambda x: [cp.diff(x) >= 0, x >= 0, cp.sum(x) == 1],
         lambda x: all(np.diff(x) >= 0) and on_simplex(x)),
    Case("ball", lm.Ball(0.7, CENTER), 4, 4, "exact: 2-norm ball",
         lambda x: [cp.norm(x - CENTER) <= 0.7], lambda x: norm(x - CENTER) <= 0.7),
    Case("diamond", lm.Ball(1.3, CENTER, 1), 4, 4, "exact: 1-norm ball",
         lambda x: [cp.norm1(x - CENTER) <= 1.3], lambda x: norm(x - CENTER, 1) <= 1.3),
    Case("cube", lm.Ball(0.1, CENTER, np.inf), 4, 4, "exact: box",
         lambda x: [cp.abs(x - CENTER) <= 0.1], lambda x: norm(x - CENTER, np.inf) <= 0.1),
    Case("ball of no radius", lm.Ball(0, CENTER), 4, 0, "exact: box",
         lambda x: [x == CENTER], lambda x: all(x == CENTER)),
    Case("cone", lm.SecondOrderCone(), 4, 4, "exact: second-order cone",
         lambda x: [cp.norm(x[1:]) <= x[0]], lambda x: norm(x[1:]) <= x[0], bounded=False),
    Case("reversed cone", lm.SecondOrderCone().on([2, 1, 0]), 3, 3, "exact: second-order cone",
         lambda x: [cp.norm(x[:2]) <= x[2]], lambda x: norm(x[:2]) <= x[2], bounded=False),
    Case("semidefinite", lm.PSD(), 9, 6, "exact: semidefinite cone",
         cone_of, semidefinite, bounded=False),
    Case("density", lm.PSD(trace=2), 9, 5, "exact: semidefinite cone",
         lambda x: cone_of(x, 2), lambda x: semidefinite(x, 2)),
    Case("product", [lm.PSD(1).on(slice(4)), lm.Simplex().on([4, 6]), lm.Ball().on([7, 5])], 8, 5,
         "exact: semidefinite cone x 2-norm ball x simplex",
         lambda x: [*cone_of(x[:4], 1), x[4::2] >= 0, x[4] + x[6] == 1, cp.norm(x[5::2]) <= 1],
         lambda x: semidefinite(x[:4], 1) and on_simplex(x[4::2]) and norm(x[5::2]) <= 1),
    Case("ball in an orthant", [lm.Ball(), lm.NonNegative()], 3, 3, "exact: 2-norm ball with",
         lambda x: [cp.norm(x) <= 1, x >= 0], lambda x: norm(x) <= 1 and x.min() >= 0),
    Case("correlation", [lm.PSD(), lm.Box(1, 1).on(slice(0, 9, 4))], 9, 3, "blocks",
         lambda x: [*cone_of(x), x[::4] == 1], lambda x: semidefinite(x) and all(x[::4] == 1)),
    Case("cvxpy", lm.Convex(ball_and_cut), 3, 3, "exact: 2-norm ball with",
         ball_and_cut, lambda x: norm(x) <= 1 and x[0] + x[1] >= 0.5),
    Case("cvxpy polyhedron", capped_weights, 4, 3, "exact: simplex",
         capped_weights, lambda x: on_simplex(x) and x.max() <= 0.5),
    Case("cvxpy block", [lm.Convex(entropy).on([0, 2, 3, 5]), lm.Ball(ord=1).on([1, 4])], 6, 5,
         "exact: 1-norm ball x entropy",
         lambda x: [*entropy(x[[0, 2, 3, 5]]), cp.norm1(x[1::3]) <= 1],
         lambda x: on_simplex(w := x[[0, 2, 3, 5]]) and -w @ np.log(w + 1e-300) >= 1
         and norm(x[1::3], 1) <= 1),
    Case("oracle", lm.Oracle(onto_disc, disc_vertex), 3, 3, "exact: oracle",
         lambda x: [cp.norm(x) <= 1], lambda x: norm(x) <= 1 + 1e-15),
    Case("flat oracle", lm.Oracle(onto_plane), 4, 3, "exact: oracle",
         lambda x: [cp.sum(x) == 1], lambda x: near(x.sum(), 1), bounded=False),
    Case("vertex oracle", lm.Oracle(minimize_linear=simplex_vertex), 5, 4, "conditional gradient",
         lambda x: [x >= 0, cp.sum(x) == 1], on_simplex),
    Case("round vertex oracle", lm.Oracle(minimize_linear=disc_vertex).on([0, 2, 3]), 4, 4,
         "conditional gradient", lambda x: [cp.norm(x[[0, 2, 3]]) <= 1],
         lambda x: norm(x[[0, 2, 3]]) <= 1 + 1e-15, bounded=False),
    Case("oracle in a box", [lm.Oracle(onto_disc), lm.Box(0.2, 0.8)], 3, 3, "Dykstra",
         lambda x: [cp.norm(x) <= 1, x >= 0.2, x <= 0.8],
         lambda x: norm(x) <= 1 + 1e-12 and x.min() >= 0.2 and x.max() <= 0.8),
    Case("flat oracle in an orthant", [lm.Oracle(onto_plane), lm.NonNegative()], 4, 3, "Dykstra",
         lambda x: [x >= 0, cp.sum(x) == 1], on_simplex),
]
# fmt: on
