"""Conic forms: to and from polyhedra, and their intersection."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import InfeasibleError
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._types import EPS, Array, Matrix

EMPTY = "No point satisfies all the constraints; check their limits, or relax one of them."
_MOST_DENSE_ENTRIES = 250_000


def rows_of_kind(cones: Sequence[Cone], *kinds: str) -> Array:
    """Return a mask of the rows that lie in a cone of one of these kinds."""
    chosen = np.array([cone.kind in kinds for cone in cones], dtype=bool)
    return np.repeat(chosen, np.array([cone.size for cone in cones], dtype=int))


def first_rows(cones: Sequence[Cone]) -> Array:
    """Return the row at which each cone starts."""
    return np.cumsum([0, *(cone.size for cone in cones)])[:-1]


def by_rows(A: Matrix) -> sp.csr_array:
    """Return a CSR copy that stores no zero, so that its pattern can be trusted."""
    rows = sp.csr_array(A, dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def without_rows(form: ConicForm, dropped: Array) -> ConicForm:
    """Return the form less the masked rows, which are linear or make up whole cones."""
    if not dropped.any():
        return ConicForm(sp.csc_array(by_rows(form.A)), form.b, form.cones)
    owner = np.repeat(np.arange(len(form.cones)), [cone.size for cone in form.cones])
    sizes = np.bincount(owner[~dropped], minlength=len(form.cones)).tolist()
    pairs = zip(form.cones, sizes, strict=True)
    cones = [
        cone if size == cone.size else cone._replace(size=size) for cone, size in pairs if size
    ]
    return ConicForm(sp.csc_array(by_rows(form.A)[~dropped]), form.b[~dropped], tuple(cones))


def without_constant_rows(form: ConicForm) -> ConicForm:
    """Drop the linear rows that always hold; raise `InfeasibleError` if one never does."""
    zero, nonneg = rows_of_kind(form.cones, "zero"), rows_of_kind(form.cones, "nonneg")
    constant = (zero | nonneg) & ((np.diff(by_rows(form.A).indptr) == 0) | np.isinf(form.b))
    if (constant & ((form.b < 0) | (zero & (form.b > 0)))).any():
        raise InfeasibleError(EMPTY)
    return without_rows(form, constant)


def linear_part(form: ConicForm, size: int) -> Polyhedron:
    """Return the bounds and rows that the form states in x alone."""
    A = by_rows(form.A)
    zero = rows_of_kind(form.cones, "zero")
    in_x = (zero | rows_of_kind(form.cones, "nonneg")) & (np.diff(A[:, size:].indptr) == 0)
    counts = np.diff(A.indptr)

    single = np.flatnonzero(in_x & (counts == 1))
    columns, slopes = A.indices[A.indptr[single]], A.data[A.indptr[single]]
    limits = form.b[single] / slopes + 0.0
    above, below = zero[single] | (slopes > 0), zero[single] | (slopes < 0)
    lb, ub = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(lb, columns[below], limits[below])
    np.minimum.at(ub, columns[above], limits[above])
    if (lb - ub > 4 * EPS * np.abs(ub)).any():
        raise InfeasibleError(EMPTY)

    several = in_x & (counts > 1)
    upper = form.b[several]
    lower = np.where(zero[several], upper, -np.inf)
    return Polyhedron(np.minimum(lb, ub), ub, _stored(A[several][:, :size]), lower, upper)


def as_polyhedron(form: ConicForm, size: int) -> Polyhedron | None:
    """Return the form as bounds and rows, or None if it has auxiliaries or a curved cone."""
    if form.A.shape[1] > size or not rows_of_kind(form.cones, "zero", "nonneg").all():
        return None
    return linear_part(without_constant_rows(form), size)


def from_polyhedron(polyhedron: Polyhedron) -> ConicForm:
    """Return the conic form of bounds and rows."""
    identity = sp.eye_array(len(polyhedron.lb), format="csr")
    rows = sp.vstack([identity, sp.csr_array(polyhedron.rows)], format="csr")
    lower = np.concatenate([polyhedron.lb, polyhedron.lower])
    upper = np.concatenate([polyhedron.ub, polyhedron.upper])
    equal = lower == upper
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    cones = Cone("zero", int(equal.sum())), Cone("nonneg", int(above.sum() + below.sum()))
    return ConicForm(
        sp.csc_array(sp.vstack([rows[equal], rows[above], -rows[below]])),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        tuple(cone for cone in cones if cone.size),
    )


def intersect(parts: Sequence[tuple[ConicForm, Array]], n: int) -> ConicForm:
    """Return the x of length n with ``x[indices]`` in each form; auxiliaries stay apart."""
    placed, width = [], n
    for form, indices in parts:
        own = np.arange(n)[indices]
        extra = form.A.shape[1] - len(own)
        placed.append((sp.coo_array(form.A), np.concatenate([own, width + np.arange(extra)])))
        width += extra
    blocks = [
        sp.coo_array((A.data, (A.row, columns[A.col])), shape=(A.shape[0], width))
        for A, columns in placed
    ]
    return ConicForm(
        sp.csc_array(sp.vstack([sp.coo_array((0, width)), *blocks])),
        np.concatenate([np.empty(0), *(form.b for form, _ in parts)]),
        tuple(cone for form, _ in parts for cone in form.cones),
    )


def _stored(rows: sp.csr_array) -> Matrix:
    entries = rows.shape[0] * rows.shape[1]
    return rows.toarray() if entries <= max(_MOST_DENSE_ENTRIES, 4 * rows.nnz) else rows
