"""Choose how a Jacobian is differenced: in groups of columns, or one by one."""

from typing import Any

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._memory import fits, require
from lmsolve._residuals.column_groups import ColumnGroups, GroupedProber
from lmsolve._residuals.differences import ComplexStep, Differences
from lmsolve._residuals.found_sparsity import FoundSparsity
from lmsolve._residuals.grouped_moves import Moves
from lmsolve._residuals.objective import Objective, Point
from lmsolve._residuals.probers import Prober, prober_for
from lmsolve._residuals.variable_extents import Extents
from lmsolve._solve.arguments import sparsity_pattern
from lmsolve._tolerances import FEW_VARIABLES
from lmsolve._types import Array

_LONGEST_FINE_STEP = 1e-4  # A model that needs longer steps would hide entries from the search.
_BYTES_PER_ENTRY = 4 * 8  # The probes' residuals, the quotients, and the algebra's copies.


def set_up_differences(
    objective: Objective,
    region: Region,
    point: Point,
    scheme: str,
    diff_step: Array | None,
    sparsity: Any,
) -> None:
    """Give the objective a derivative, in groups of columns if a pattern is given or is found."""
    function, shape = objective.function, (len(point.f), len(point.x))
    assert function.packing is not None
    pattern = None if sparsity is None else sparsity_pattern(sparsity, shape, function.packing)
    is_as_told = pattern is not None and (region.is_polyhedral or scheme == "cs")
    moves, groups = Moves(function.at_each, region, may_leave_equalities=is_as_told), None
    holds_probes = function.is_parallel or not (region.is_box or scheme == "cs")
    dense_entries = shape[1] * (shape[0] + shape[1] * holds_probes)
    fits_dense = not is_as_told and fits(_BYTES_PER_ENTRY * dense_entries)
    is_rough = diff_step is not None and diff_step.max() > _LONGEST_FINE_STEP
    if pattern is not None and (is_as_told or shape[1] > FEW_VARIABLES):
        _require_memory(shape[0] * int(np.diff(pattern.indptr).max()), shape, True)
        groups = ColumnGroups(pattern)
    elif shape[1] > FEW_VARIABLES and not (is_rough and fits_dense):
        found = FoundSparsity(moves, Extents(region.polyhedron).units)
        if found.start(point.x, point.f, function.precision):
            objective.sparsity, groups = found, found.groups
    objective.reports_dense = fits_dense

    def ungrouped() -> Prober:
        _require_memory(dense_entries, shape, pattern is not None)
        return prober_for(function.at_each, region)

    prober = ungrouped() if groups is None else GroupedProber(moves, groups, ungrouped)
    if scheme == "cs":
        objective.derivative = ComplexStep(function, groups)
    else:
        polyhedron = region.polyhedron
        objective.derivative = Differences(
            prober, scheme, function.precision, diff_step, polyhedron
        )


def _require_memory(entries: int, shape: tuple[int, int], has_pattern: bool) -> None:
    remedy = "`jac`" if has_pattern else "`jac_sparsity`, or `jac`"
    require(
        _BYTES_PER_ENTRY * entries,
        f"Differences for a {shape[0]} by {shape[1]} Jacobian",
        f"Pass {remedy} as a function that returns a sparse array or a LinearOperator.",
    )
