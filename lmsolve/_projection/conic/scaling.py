"""Put a conic form in units in which Clarabel's absolute tolerances make sense."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from lmsolve._projection.conic.cones import Cones, in_order
from lmsolve._projection.conic.program import Program
from lmsolve._projection.region import ConicForm
from lmsolve._types import Array


class Frame(NamedTuple):
    """A program in p, where ``[x, u] = centre + units * p`` and rows are divided by `divisors`."""

    program: Program
    centre: Array
    units: Array
    divisors: Array

    def point(self, p: Array) -> Array:
        return self.centre + self.units * p


class System:
    """A conic form on n variables and their auxiliaries, which together make a point w."""

    def __init__(self, form: ConicForm, n: int) -> None:
        self.form, self.n = in_order(form), n
        self.cones, self.b = Cones(self.form.cones), self.form.b
        self.A = self.form.A.tocsr()
        self.abs_A, self.abs_b = abs(self.A), np.abs(self.b)
        self.width = self.A.shape[1]
        self._row = self.form.A.indices
        self._column = np.repeat(np.arange(self.width), np.diff(self.form.A.indptr))

    def slack(self, w: Array) -> Array:
        return self.b - (self.A @ w.T).T

    def sizes(self, w: Array) -> Array:
        """Return the sum of each row's terms, against which its rounding is measured."""
        return self.abs_b + (self.abs_A @ np.abs(w).T).T

    @cached_property
    def natural_units(self) -> Array:
        """Units of w in which the entries of A and b are as near to 1 as can be."""
        with_b = sp.hstack([sp.csc_array(self.b[:, None]), self.form.A])
        return _Balance(with_b, self.cones, 1).units(np.ones(1))[1:]

    @cached_property
    def _balance(self) -> "_Balance":
        return _Balance(self.form.A, self.cones, self.n)

    def units_with(self, x_units: Array) -> Array:
        """Return units of w that start with `x_units`."""
        return x_units if self.width == self.n else self._balance.units(x_units)

    def frame(self, centre: Array, units: Array, P: sp.csc_array, q: Array) -> Frame:
        """Return the program with this objective in p, and no entry of A or b above 1."""
        A, slack = self.form.A, self.slack(centre)
        entries, divisors = A.data * units[self._column], np.abs(slack)
        np.maximum.at(divisors, self._row, np.abs(entries))
        divisors = self.cones.largest(divisors)
        divisors[divisors == 0] = 1.0
        scaled = sp.csc_array((entries / divisors[self._row], A.indices, A.indptr), shape=A.shape)
        return Frame(Program(P, q, scaled, slack / divisors, self.cones), centre, units, divisors)


class _Balance:
    """Least squares on the logarithms of the entries, with the first columns' units given."""

    def __init__(self, A: sp.csc_array, cones: Cones, given: int) -> None:
        entries = sp.coo_array(A)
        entries.eliminate_zeros()
        count, self._given, self._width = entries.nnz, given, A.shape[1]
        self._logs, self._column = np.log(np.abs(entries.data)), entries.col
        nodes = np.append(entries.col, self._width + cones.block[entries.row])
        edges = sp.csc_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), nodes)),
            shape=(count, self._width + len(cones.starts)),
        )[:, given:]
        self._nodes = edges.T
        laplacian = self._nodes @ edges + 1e-9 * sp.eye_array(edges.shape[1])
        self._factors: Any = qdldl.Solver(sp.csc_matrix(laplacian))

    def units(self, given: Array) -> Array:
        logs = np.append(np.log(given), np.zeros(self._width - self._given))
        found = self._factors.solve(-(self._nodes @ (self._logs + logs[self._column])))
        return np.append(given, np.exp(found[: self._width - self._given]))
