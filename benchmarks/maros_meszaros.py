"""Real polyhedra: the constraint sets of the Maros-Meszaros quadratic programs.

Each problem is to find the point of a set that is nearest to a random v. The programs' own
objectives are not used. Many sets are badly scaled, have dependent rows or have no interior.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.data import Unavailable, data_folder

INFINITY = 1e19  # The files write infinity as 1e20, or as a number a few roundings below it.
FEASIBLE = 1e-8  # The most that `violation` may be at a right answer.


@dataclass(frozen=True)
class NearestPoint:
    bounds: Bounds
    linear: LinearConstraint
    v: np.ndarray

    def cost(self, x):
        return 0.5 * float(np.sum((x - self.v) ** 2))

    def violation(self, x):
        """Return the worst excess of a row over ``1 + |A| @ |x|``, or inf if x breaks a bound."""
        if not np.all(np.isfinite(x) & (self.bounds.lb <= x) & (x <= self.bounds.ub)):
            return np.inf
        products = self.linear.A @ x
        excess = np.maximum(self.linear.lb - products, products - self.linear.ub)
        return float(np.max(excess / (1 + abs(self.linear.A) @ np.abs(x)), initial=0.0))

    def disguised(self, seed):
        """Return it with rows rescaled over four decades and columns permuted, and their order."""
        rng, linear = np.random.default_rng(seed), self.linear
        scale, order = 10 ** rng.uniform(-2, 2, len(linear.lb)), rng.permutation(len(self.v))
        A = sp.csr_array(sp.diags_array(scale) @ linear.A)[:, order]
        bounds = Bounds(self.bounds.lb[order], self.bounds.ub[order])
        rows = LinearConstraint(A, scale * linear.lb, scale * linear.ub)
        return NearestPoint(bounds, rows, self.v[order]), order


def names():
    folder = data_folder() / "maros_meszaros"
    if not (found := sorted(path.stem for path in folder.glob("*.mat"))):
        raise Unavailable(f"{folder} lacks the .mat files of qpsolvers/maros_meszaros_qpbenchmark")
    return found


def load(name, seed=0):
    """Read ``l <= A @ x <= u``, and turn the rows that have one entry into bounds."""
    data = loadmat(data_folder() / "maros_meszaros" / f"{name}.mat")
    A = sp.csr_array(data["A"], dtype=float)
    sides = np.array([data["l"].ravel(), data["u"].ravel()], dtype=float)
    sides = np.where(np.abs(sides) < INFINITY, sides, np.copysign(np.inf, sides))
    n, is_bound = A.shape[1], np.diff(A.indptr) == 1

    singles = A[is_bound]
    low, high = np.sort(sides[:, is_bound] / singles.data, axis=0)
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    np.maximum.at(lb, singles.indices, low)
    np.minimum.at(ub, singles.indices, high)

    linear = LinearConstraint(A[~is_bound], *sides[:, ~is_bound])
    return NearestPoint(Bounds(lb, ub), linear, np.random.default_rng(seed).standard_normal(n))
