"""A model with its peers, and the pieces from which the models are written."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from scipy.sparse.linalg import splu


@dataclass
class Model:
    fun: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    stated: dict
    peers: dict[str, Callable[[], np.ndarray]]
    outside: Callable[[np.ndarray], float] = lambda x: 0.0
    tolerance: float = 1e-6  # Of the best cost.
    pattern: sp.sparray | None = field(default=None, repr=False)
    floors: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)
    # The cost as a peer measures it, where that peer has residuals of its own.
    own_costs: dict[str, Callable[[np.ndarray], float]] = field(default_factory=dict)

    def cost(self, x):
        return 0.5 * float(np.sum(self.fun(x) ** 2))

    def solve(self, lm, **changes):
        return lm.solve_constrained(self.fun, self.x0, **self.stated | changes)


def block_pattern(columns, rows_each, n):
    """The pattern in which each group of `rows_each` rows depends on one row of `columns`."""
    indices = np.repeat(columns, rows_each, axis=0)
    starts = np.arange(len(indices) + 1) * columns.shape[1]
    return sp.csr_array((np.ones(indices.size), indices.ravel(), starts), shape=(len(indices), n))


def block_jacobian(residuals, columns, n):
    """The exact Jacobian of `residuals(x[columns])`, by complex steps."""

    def jac(x):
        local, k = x[columns], columns.shape[1]
        slopes = np.stack([residuals(local + 1e-30j * e).imag * 1e30 for e in np.eye(k)], axis=-1)
        matrix = block_pattern(columns, slopes.shape[1], n)
        matrix.data = slopes.ravel()
        return matrix

    return jac


def trf(fun, x0, **settings):
    return optimize.least_squares(fun, x0, x_scale="jac", **settings).x


def newton(fun, jac, x0, fatol, order="COLAMD", bounds=None):
    x = x0
    while np.linalg.norm(f := fun(x)) > fatol:
        x = x - splu(sp.csc_array(jac(x)), permc_spec=order).solve(f)
        x = x if bounds is None else x.clip(*bounds)
    return x
