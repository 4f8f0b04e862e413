"""Turn a conic form into a set with an interior point, or prove that it is empty."""

import numpy as np

from lmsolve._conic.barrier_path import is_affordable
from lmsolve._conic.cones import in_order
from lmsolve._conic.conic_forms import EMPTY, without_constant_rows
from lmsolve._conic.conic_system import ConicSystem
from lmsolve._conic.conic_units import with_even_cones
from lmsolve._conic.deepest_point import ROOMY, Deepest, deepest, on_face
from lmsolve._conic.lifted_set import LiftedSet
from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._tolerances import EQUALITY_GUARANTEE
from lmsolve._types import Array

_LARGE = 5000  # Entries. A smaller set is searched, if the barrier method may need its centre.
_MOST_REDUCTIONS = 12
_LEAST_DEPTH, _SAFETY = 1e-14, 4.0  # Of an interior point: in the set's units, and in roundings.
_ZOOMS, _CLEAR_DEPTH = (1e-2, 1e-5), 1e-13  # The last is beside the distance from the origin.
_EXACT_MISS, _ROUGH_MISS = 1e-12, 1e-7  # How far outside the deepest point of an empty set lies.
_LEAST_SIZE = 1e-3  # Of a variable, beside the largest.


def with_interior(form: ConicForm, polyhedron: Polyhedron, known: Array | None = None) -> LiftedSet:
    """Return the set of a form; raise `InfeasibleError` if it is empty.

    On a large set, a `known` interior x saves a search.
    """
    system = ConicSystem(with_even_cones(in_order(without_constant_rows(form))), len(polyhedron.lb))
    is_as_stated = True
    for _ in range(_MOST_REDUCTIONS):
        try:
            lifted_set = LiftedSet(system, polyhedron)
            if known is not None and is_as_stated and _adopted(lifted_set, known):
                return lifted_set
            found, w = _deepest_at_any_scale(lifted_set)
            if _is_inner(lifted_set, found, w):
                lifted_set.interior_point, lifted_set.depth = lifted_set.repair(w), found.depth
                return lifted_set
            _require_points(system, found, w)
            if found.depth > ROOMY or not found.is_solved:
                break
            system = on_face(system, found)
        except InfeasibleError:
            if is_as_stated:
                raise
            break  # The fault may lie with a face that was only estimated.
        is_as_stated = not lifted_set.cones.groups and is_as_stated
    raise BackendError(
        "Clarabel found no point inside the set, which is empty or very thin. Check the limits, "
        "and state any equalities as such."
    )


def _adopted(lifted_set: LiftedSet, x: Array) -> bool:
    is_small = lifted_set.system.A.nnz <= _LARGE and is_affordable(lifted_set)
    if is_small or not lifted_set.auxiliaries.are_determined:
        return False
    if (w := lifted_set.accepted(lifted_set.lifted(x))) is not None:
        lifted_set.interior_point, lifted_set.is_near_interior = w, True
    return w is not None


def _is_inner(lifted_set: LiftedSet, found: Deepest, w: Array) -> bool:
    return (
        found.depth > _LEAST_DEPTH
        and lifted_set.is_safe(w, _SAFETY)
        and lifted_set.accepted(w) is not None
    )


def _deepest_at_any_scale(lifted_set: LiftedSet) -> tuple[Deepest, Array]:
    """Return the most telling search, and its point on the equalities and within the bounds."""
    system, units = lifted_set.system, lifted_set.system.natural_units
    found = latest = deepest(system, np.zeros(system.width), units)
    w = lifted_set.clip(lifted_set.on_equalities(found.w))
    # The set may be small beside its distance from the origin.
    for zoom in _ZOOMS:
        if abs(latest.depth) > ROOMY and (latest.is_solved or _is_inner(lifted_set, found, w)):
            break
        latest = deepest(system, latest.w, zoom * units)
        closer = latest._replace(depth=zoom * latest.depth)
        is_clear = abs(closer.depth) > _CLEAR_DEPTH * (1 + np.abs(latest.w / units).max())
        if latest.depth > ROOMY or (is_clear and latest.is_exact) or not found.is_solved:
            found, w = closer, lifted_set.clip(lifted_set.on_equalities(latest.w))
    return found, w


def _require_points(system: ConicSystem, found: Deepest, on_equalities: Array) -> None:
    outside = found.is_solved and found.depth < -(_EXACT_MISS if found.is_exact else _ROUGH_MISS)
    # Where the inequalities have room, only the equalities can be at fault.
    w, units = on_equalities, system.natural_units
    sizes = system.sizes(np.maximum(np.abs(w), _LEAST_SIZE * np.abs(w / units).max() * units))
    missed = np.abs(system.slack(w)) > EQUALITY_GUARANTEE * sizes
    if outside or (found.depth > ROOMY and missed[: system.cones.equalities].any()):
        raise InfeasibleError(EMPTY)
