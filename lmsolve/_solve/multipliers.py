"""Lagrange multipliers for the rows that the user wrote, from the gradient at the result."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import column_norms
from lmsolve._minimiser.run import Run
from lmsolve._nonlinear.force_balance import multipliers_of
from lmsolve._regions.compile_region import compile_region
from lmsolve._sets.base import ConvexSet
from lmsolve._sets.nonlinear import Nonlinear
from lmsolve._sets.normalise import as_sets, items_of
from lmsolve._sets.polyhedral import Box, Linear
from lmsolve._sets.selection import selected
from lmsolve._tolerances import TOUCHING
from lmsolve._types import EPS, Array

_WEAKEST = 1e-4  # A shorter column, beside the longest, is no measure of its variable.
_UNPROBED = 1e-5  # A row that the probes change by a smaller share of its terms is constant.


class _RowSlacks(NamedTuple):
    rows: sp.csr_array
    above_lower: Array  # The slacks.
    below_upper: Array


def multipliers(
    run: Run, constraints: Any, bounds: tuple[Array, Array] | None
) -> list[Array | None]:
    """Return an entry for each item of `constraints`, and a last one for `bounds`."""
    x, items = run.best.x, [*items_of(constraints), Box(*(bounds or ()))]
    sets = as_sets(items, allow_nonlinear=True)
    stated = [each for each in sets if isinstance(each, Box | Linear | Nonlinear)]
    rest = compile_region([each for each in sets if not any(each is s for s in stated)], len(x))
    smooth = (_with_slacks(*each) for each in run.region.smooth_rows(x))
    blocks = [next(smooth) if isinstance(s, Nonlinear) else _linear_rows(s, x) for s in stated]
    blocks += _rows_of(rest.polyhedron, x)
    rows = sp.vstack([block.rows for block in blocks], format="csr")

    norms = column_norms(run.best.jacobian)
    scale = np.maximum(norms, _WEAKEST * norms.max() or 1.0)
    sizes = np.abs(x) + np.minimum(math.sqrt(2 * run.best.cost) / scale, np.abs(x).max() or 1.0)
    near = TOUCHING * (abs(rows) @ sizes)
    at_lower = np.concatenate([block.above_lower for block in blocks]) <= near
    at_upper = np.concatenate([block.below_upper for block in blocks]) <= near
    found = multipliers_of(-run.best.gradient, rows, (at_lower, at_upper), scale, rest, x)
    found[(at_lower | at_upper) & _is_unprobed(run, rows, sizes + (sizes == 0))] = np.nan

    parts = iter(np.split(found + 0.0, np.cumsum([block.rows.shape[0] for block in blocks])))
    entries = []
    for item in items:
        kinds = as_sets(item, allow_nonlinear=True)
        own = [next(parts) for each in kinds if isinstance(each, Box | Linear | Nonlinear)]
        entries.append(own[0] if own and not isinstance(item, list | tuple) else None)
    return entries


def _with_slacks(rows: Any, values: Array, lower: Any, upper: Any) -> _RowSlacks:
    return _RowSlacks(sp.csr_array(rows), values - lower, upper - values)


def _linear_rows(declared: ConvexSet, x: Array) -> _RowSlacks:
    assert isinstance(declared, Box | Linear)
    rows = sp.eye_array(len(x), format="csr")[selected(declared.selections, len(x), declared)]
    rows = sp.csr_array(declared.A) @ rows if isinstance(declared, Linear) else rows
    return _with_slacks(rows, rows @ x, declared.lb, declared.ub)


def _rows_of(p: Polyhedron, x: Array) -> list[_RowSlacks]:
    return [
        _with_slacks(sp.eye_array(len(x)), x, p.lb, p.ub),
        _with_slacks(p.rows, p.rows @ x, p.lower, p.upper),
    ]


def _is_unprobed(run: Run, rows: sp.csr_array, sizes: Array) -> Array:
    """Return the rows that no probe inside the set changes, so that their slopes are unknown."""
    box, steps = run.region.polyhedron, math.sqrt(EPS) * sizes
    if run.objective.differences is None:  # The constraints may still have been differenced.
        return (abs(rows) @ (box.lb < box.ub) == 0) & (run.region.normal_error > 0)
    # Grouped probes, which give a sparse Jacobian, also tell the slopes across the equalities.
    if run.region.is_box or sp.issparse(run.best.jacobian):
        return abs(rows) @ (box.lb < box.ub) == 0
    offsets = run.region.stencil(run.best.x, steps).offsets
    changes = np.abs(rows @ offsets.T).max(axis=1, initial=0.0)
    return changes <= _UNPROBED * (abs(rows) @ np.abs(offsets).max(axis=0, initial=0.0))
