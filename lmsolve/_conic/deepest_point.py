"""Find a point deep inside a set, after turning its disguised equalities into real ones."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._conic.conic_forms import EMPTY, by_rows, without_constant_rows
from lmsolve._conic.conic_program import ConicProgram, PrimalDual, diagonal_matrix
from lmsolve._conic.conic_system import ConicSystem
from lmsolve._conic.curved_cones import Exponential, TriangleCone
from lmsolve._conic.newton_polish import NewtonPolish
from lmsolve._errors import BackendError, InfeasibleError
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._types import Array

ROOMY = 1e-6
_PLENTY = 1e-3
_NEGLIGIBLE = 1e-6


class Deepest(NamedTuple):
    w: Array
    depth: float  # In the units of the search; negative if the set is empty.
    iterate: PrimalDual
    is_exact: bool
    is_solved: bool  # Whether no point is deeper.


def deepest(system: ConicSystem, centre: Array, units: Array) -> Deepest:
    """Return a point well inside the set, or the least outside it if there is no room."""
    # Without a pull toward the centre, the search runs far out along an unbounded set.
    searches = []
    for proximal_weight in (1e-2, 1e-8, 0.0):
        searches.append(_search(system, centre, units, proximal_weight))
        if searches[-1].depth > ROOMY:
            break
    return searches[-1] if searches[-1].is_solved else max(searches, key=lambda found: found.depth)


def _search(system: ConicSystem, centre: Array, units: Array, proximal_weight: float) -> Deepest:
    """Maximise the least margin, less `proximal_weight` times half the squared distance."""
    width, cones = system.width, system.cones
    scaled_program = system.scaled_program(
        centre, units, diagonal_matrix(np.zeros(width)), np.zeros(width)
    )
    # Writing the margin as t and the objective as (t - 2)**2 / 4 keeps t bounded with no new row.
    program = ConicProgram(
        diagonal_matrix(np.append(np.full(width, proximal_weight / width), 0.5)),
        np.append(np.zeros(width), -1.0),
        sp.hstack([scaled_program.program.A, sp.csc_array(cones.axis[:, None])], format="csc"),
        scaled_program.program.b,
        cones,
    )
    # Any point with plenty of room will do, so only a thin set needs the search to end.
    run = program.run(
        lambda info: info.gap_abs < -0.1 * info.cost_primal and info.res_primal < 1e-4 * _PLENTY
    )
    if not (run.has_point and run.iterate.p[-1] > _PLENTY):
        run = program.run()
    if "PrimalInfeasible" in run.status:
        raise InfeasibleError(EMPTY)
    if not run.has_point:
        raise BackendError(f"Clarabel found no point of the set ({run.status}).")
    exact = NewtonPolish(program).polish(run.iterate) if run.iterate.p[-1] < _NEGLIGIBLE else None
    p = (exact or run.iterate).p
    is_exact = exact is not None
    return Deepest(
        scaled_program.point(p[:-1]),
        p[-1],
        exact or run.iterate,
        is_exact,
        (is_exact or run.solved) and not proximal_weight,
    )


def on_face(system: ConicSystem, found: Deepest) -> ConicSystem:
    """Return the same set, with each cone replaced by the face to which the others confine it."""
    cones, (_, s, z) = system.cones, found.iterate
    flat = cones.largest(np.abs(z)) > _NEGLIGIBLE * np.abs(z[cones.equalities :]).max()
    flat[: cones.equalities] = True
    linear = np.flatnonzero(flat[: cones.linear]), np.flatnonzero(~flat[: cones.linear])
    identity = sp.eye_array(len(s), format="csr")
    parts = [
        (Cone(k, len(rows)), identity[rows])
        for k, rows in zip(("zero", "nonneg"), linear, strict=True)
    ]
    for cone, start in zip(cones.curved, cones.starts[cones.linear :], strict=True):
        rows = slice(start, start + cone.size)
        faces = _faces(cone, s[rows], z[rows]) if flat[start] else [(cone, None)]
        for face, turn in faces:
            parts.append(
                (face, identity[rows] if turn is None else sp.csr_array(turn) @ identity[rows])
            )
    turn = sp.vstack([rows for _, rows in parts], format="csr")
    whole = sp.hstack([system.A, sp.csr_array(system.b[:, None])], format="csr")
    turned = turn @ whole
    noise = (1e-12 if found.is_exact else _NEGLIGIBLE) * (abs(turn) @ abs(whole))
    turned = by_rows(turned.multiply(abs(turned) > noise))
    kept = tuple(cone for cone, _ in parts if cone.size)
    form = ConicForm(sp.csc_array(turned[:, :-1]), turned[:, [-1]].toarray().ravel(), kept)
    return ConicSystem(without_constant_rows(form), system.n)


def _faces(cone: Cone, s: Array, z: Array) -> list[tuple[Cone, Array]]:
    """Return cones, with the maps into them, that state the face orthogonal to z."""
    identity = np.eye(cone.size)
    if cone.kind == "psd":
        shape = TriangleCone(cone.size)
        turn = shape.rotation(z)
        values = (turn @ z)[shape.axis > 0]
        free = shape.pairs[0] < np.count_nonzero(values < _NEGLIGIBLE * values.max())
        # A face that is spanned by coordinates is stated exactly.
        empty = z[shape.axis > 0] > _NEGLIGIBLE * values.max()
        if np.count_nonzero(~empty[shape.pairs[0]] & ~empty[shape.pairs[1]]) == free.sum():
            turn, free = identity, ~empty[shape.pairs[0]] & ~empty[shape.pairs[1]]
        return [(Cone("zero", (~free).sum()), turn[~free]), (Cone("psd", free.sum()), turn[free])]
    if cone.kind == "exp" and -z[0] < _NEGLIGIBLE * z[1:].max():
        signs = np.diag(np.sign(Exponential.axis))
        return [(Cone("zero", 1), identity[[1]]), (Cone("nonneg", 2), signs[[0, 2]])]
    if np.abs(s).max() < _NEGLIGIBLE:
        return [(Cone("zero", cone.size), identity)]
    lead = np.abs(s).argmax()
    ray = np.where(np.abs(s) > 1e-12 * abs(s[lead]), s / s[lead], 0.0)
    across = np.delete(identity - np.outer(ray, identity[lead]), lead, axis=0)
    along = np.sign(s[lead]) * identity[[lead]]
    return [(Cone("zero", cone.size - 1), across), (Cone("nonneg", 1), along)]
