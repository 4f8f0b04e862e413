"""The steps for differences of a constraint function, whose probes need keep only the bounds."""

from collections.abc import Callable

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import row_sizes
from lmsolve._residuals.probers import Prober, within_bounds
from lmsolve._types import Array, Matrix, irregular

_LONG = 1e-3  # A step for a linear function, as a share of a variable's size.
_LEAST_EFFECT = 1e-2  # Of a row's terms. A variable with less loses too many digits to rounding.
_GROWTH = 100.0  # The least by which such a variable's step grows.
_ROUNDINGS = 4.0  # In one value of the function.


class ConstraintDifferences:
    """A linear function gets one Jacobian, nearly exact, and then one probe to check it."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        box: Polyhedron,
        prober: Prober,
        is_central: bool,
        precision: float,
    ) -> None:
        self._function, self._box, self._precision = function, box, precision
        self.is_central, self._forward = is_central, precision**0.5
        self._prober, self._all = prober, np.ones(len(box.lb), dtype=bool)
        self._units = np.minimum(box.ub - box.lb, 1.0)  # The sizes of variables that show none.
        self.least_sizes = np.zeros(len(box.lb))
        self._linear: Matrix | None = None  # The first Jacobian, for as long as it holds.
        self._is_first = True

    def sizes(self, x: Array) -> Array:
        sizes = np.maximum(np.abs(x), self.least_sizes)
        return np.where(sizes > 0, sizes, self._units)

    def forget(self) -> None:
        self._linear = None

    def __call__(self, x: Array, values: Array) -> Matrix:
        sizes = self.sizes(x)
        if self._linear is not None:
            if self._holds(self._linear, x, values, self._forward * sizes):
                return self._linear
            self._linear = None
        share = self._precision ** (1 / 3) if self.is_central else self._forward
        jacobian = self._differenced(x, values, share * sizes)
        while np.count_nonzero(is_too_short := self._is_step_too_short(jacobian, x, values, sizes)):
            grown = np.minimum(np.maximum(_GROWTH * sizes, sizes**0.5), self._units)
            sizes[is_too_short] = self.least_sizes[is_too_short] = grown[is_too_short]
            jacobian = self._differenced(x, values, share * sizes)
        is_first, self._is_first = self._is_first, False
        if is_first and self._holds(jacobian, x, values, _LONG * sizes, _LONG / share * len(x)):
            exact = self._differenced(x, values, _LONG * sizes)
            if self._holds(exact, x, values, self._forward * sizes):
                jacobian = self._linear = exact
        return jacobian

    def _is_step_too_short(self, jacobian: Matrix, x: Array, values: Array, sizes: Array) -> Array:
        """Return which variables are so near zero that their steps are lost in rounding."""
        is_small = sizes < _LEAST_EFFECT * self._units
        if not np.count_nonzero(is_small):
            return is_small
        terms = row_sizes(jacobian, x) + np.abs(values)
        effects = (1 / np.where(terms > 0, terms, np.inf)) @ abs(jacobian) * sizes
        return is_small & (effects < _LEAST_EFFECT / len(x))

    def _holds(
        self, jacobian: Matrix, x: Array, values: Array, steps: Array, magnified: float = 1.0
    ) -> bool:
        """Whether a probe in an irregular direction agrees with a Jacobian, but for rounding."""
        steps = steps * irregular(len(x))
        probe = within_bounds(x, steps, self._box.lb, self._box.ub)
        errors = np.abs(self._function(probe) - values - jacobian @ (probe - x))
        terms = row_sizes(jacobian, np.abs(x) + np.abs(steps)) + np.abs(values)
        return not np.count_nonzero(~(errors <= magnified * _ROUNDINGS * self._precision * terms))

    def _differenced(self, x: Array, values: Array, steps: Array) -> Matrix:
        scheme = "3-point" if self.is_central else "2-point"
        return self._prober(x, values, steps, scheme, None, self._all).jacobian
