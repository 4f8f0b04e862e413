"""Weights that make F comparable with x, and the Jacobians that mix the two."""

from typing import NamedTuple

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import column_norms, transpose, weighted_rows
from lmsolve._residuals.objective import Iterate
from lmsolve._types import Array

_SWEEPS = 2  # Of rows and then columns.
_LARGEST = 1e100  # Of a weighted F. Where F levels off, its square would otherwise overflow.
_MOST_BOOST = 1e15  # Of a weight. More would leave the other rows no digits.


class Weights(NamedTuple):
    """``of_x * x`` and ``of_f * F`` have the same unit."""

    of_x: Array
    of_f: Array


def balanced_weights(at: Iterate, box: Polyhedron) -> Weights:
    """Return the weights under which the Jacobian's rows and columns have about unit length."""
    jacobian, transposed = at.jacobian, transpose(at.jacobian)
    row_norms = column_norms(transposed)
    of_f = 1 / _positive(row_norms)
    for _ in range(_SWEEPS):
        of_x = _positive(column_norms(weighted_rows(jacobian, of_f)))
        of_f = 1 / _positive(column_norms(weighted_rows(transposed, 1 / of_x)))
    of_f = np.minimum(of_f, _LARGEST / np.abs(at.f))
    # An F that is constant sends its variable to a bound, so it must outweigh the way there.
    crossing = 2 * of_x * (at.x - np.where(at.f > 0, box.lb, box.ub)) / at.f
    is_constant = (row_norms == 0) & (crossing > 0) & (crossing < _MOST_BOOST * of_f)
    return Weights(of_x, np.where(is_constant, np.maximum(crossing, of_f), of_f))


def _positive(norms: Array) -> Array:
    """A row or column that is empty says nothing of its unit, so it gets the others'."""
    is_usable = (norms > 0) & (norms < np.inf)
    if is_usable.all():
        return norms
    return np.where(is_usable, norms, np.median(norms[is_usable]) if is_usable.any() else 1.0)
