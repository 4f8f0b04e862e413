"""Put a conic form in units in which Clarabel's absolute tolerances make sense."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._conic.cones import Cones, in_order
from lmsolve._conic.conic_forms import linear_part
from lmsolve._conic.conic_program import ConicProgram
from lmsolve._conic.conic_units import Balance, by_block, natural_fit, with_constants
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import Array


class ScaledProgram(NamedTuple):
    """A program in p, where ``[x, u] = centre + units * p`` and rows are divided by `divisors`."""

    program: ConicProgram
    centre: Array
    units: Array
    divisors: Array

    def point(self, p: Array) -> Array:
        return self.centre + self.units * p


class ConicSystem:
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
        units = natural_fit(
            with_constants(self.form), self.cones, by_block(self.cones), trust_offsets=True
        )[0]
        widths = self.bounds.ub - self.bounds.lb
        return np.where(widths > 0, np.minimum(units, widths), units)

    @cached_property
    def bounds(self) -> Polyhedron:
        """The bounds that the form states on w."""
        return linear_part(self.form, self.width)

    @cached_property
    def _balance(self) -> Balance:
        return Balance(self.form.A, self.cones, by_block(self.cones), self.n, np.ones(self.A.nnz))

    def units_with(self, x_units: Array) -> Array:
        """Return units of w that start with `x_units`."""
        return x_units if self.width == self.n else self._balance.fit(x_units)[0]

    def scaled_program(
        self, centre: Array, units: Array, P: sp.csc_array, q: Array
    ) -> ScaledProgram:
        """Return the program with this objective in p, and no entry of A or b above 1."""
        A, slack = self.form.A, self.slack(centre)
        entries, divisors = A.data * units[self._column], np.abs(slack)
        np.maximum.at(divisors, self._row, np.abs(entries))
        divisors = self.cones.largest(divisors)
        divisors[divisors == 0] = 1.0
        scaled = sp.csc_array((entries / divisors[self._row], A.indices, A.indptr), shape=A.shape)
        return ScaledProgram(
            ConicProgram(P, q, scaled, slack / divisors, self.cones), centre, units, divisors
        )
