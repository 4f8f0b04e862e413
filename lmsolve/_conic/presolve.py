"""Remove the auxiliary variables that are only names for an affine function of x."""

import numpy as np
import scipy.sparse as sp

from lmsolve._conic.conic_forms import (
    by_rows,
    first_rows,
    rows_of_kind,
    without_constant_rows,
    without_rows,
)
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import EPS, Array


def eliminate_auxiliaries(form: ConicForm, size: int) -> ConicForm:
    """Return the same set of x, with fewer auxiliaries and hardly more entries.

    This removes the copies of x, and the t of ``norm(x) <= t, t <= 1``, so that membership is a
    formula for most simple sets, and ``abs(x) <= 1`` is seen to be a box.
    """
    while True:
        form = without_constant_rows(form)
        rows, columns = _pivots(form, size)
        if not len(rows):
            break
        form = _substitute(form, rows, columns)
    used = np.diff(form.A.indptr) > 0
    used[:size] = True
    return form._replace(A=form.A[:, used])


def helpful_signs(form: ConicForm) -> Array:
    """Return +1 or -1 for the rows whose slack can rise or fall freely, and 0 for the others."""
    signs = np.zeros(len(form.b))
    for cone, start in zip(form.cones, first_rows(form.cones), strict=True):
        if cone.kind == "nonneg":
            signs[start : start + cone.size] = 1
        elif cone.kind == "soc":
            signs[start] = 1
        elif cone.kind == "exp":
            signs[start : start + 3] = -1, 0, 1
        elif cone.kind in ("pow", "genpow"):
            signs[start : start + cone.size - 1] = 1
    return signs


def _pivots(form: ConicForm, size: int) -> tuple[Array, Array]:
    """Return rows that each settle one auxiliary: equalities, or the only limit on one side."""
    A = by_rows(form.A)
    entries = A[:, size:].tocoo()
    row, column, count = entries.row, entries.col, entries.shape[1]
    helps_rising = -np.sign(entries.data) * helpful_signs(form)[row]
    limits_above = np.bincount(column, helps_rising <= 0, count)[column]
    limits_below = np.bincount(column, helps_rising >= 0, count)[column]
    only_limit = np.where(helps_rising < 0, limits_above, limits_below) == 1
    determines = rows_of_kind(form.cones, "zero")[row]
    determines |= rows_of_kind(form.cones, "nonneg")[row] & only_limit

    alone = np.bincount(row, minlength=len(form.b))[row] == 1
    length, uses = np.diff(A.indptr)[row], np.bincount(column, minlength=count)[column]
    no_fill = (length - 1) * (uses - 1) <= length + uses
    usable = np.flatnonzero(determines & alone & no_fill)
    usable = usable[np.argsort(length[usable], kind="stable")]
    chosen = usable[np.unique(column[usable], return_index=True)[1]]
    return row[chosen], size + column[chosen]


def _substitute(form: ConicForm, rows: Array, columns: Array) -> ConicForm:
    """Make the pivot rows tight, and put what they say of their columns into the other rows."""
    A = by_rows(form.A)
    multiples = A[:, columns] @ sp.diags_array(1 / A[rows, columns])
    kept = np.ones(A.shape[1], dtype=bool)
    kept[columns] = False
    reduced = by_rows((A - multiples @ A[rows])[:, kept])
    shift = multiples @ form.b[rows]
    b = form.b - shift
    b[np.abs(b) < 4 * EPS * np.abs(shift)] = 0.0

    # cvxpy writes |x|^2 <= t as |(1 - t, 2x)| <= 1 + t, in which a tiny or huge t is rounded away.
    constant = np.diff(reduced.indptr) == 0
    for cone, i in zip(form.cones, first_rows(form.cones), strict=True):
        if cone.kind == "soc" and cone.size > 2 and constant[i] and constant[i + 1]:
            plus = (form.b[i] + form.b[i + 1]) - (shift[i] + shift[i + 1])
            minus = (form.b[i] - form.b[i + 1]) - (shift[i] - shift[i + 1])
            if min(plus, minus) >= 0:
                b[i : i + 2] = np.sqrt(plus * minus), 0.0
            else:
                b[i : i + 2] = -np.sqrt(abs(plus * minus) or 1.0), 0.0

    dropped = np.zeros(len(b), dtype=bool)
    dropped[rows] = True
    return without_rows(ConicForm(reduced, b, form.cones), dropped)
