"""Choose units by least squares on the logarithms of a form's entries, which ignores the user's."""

import numpy as np
import qdldl
import scipy.sparse as sp

from lmsolve._conic.cones import Cones
from lmsolve._conic.conic_forms import by_rows
from lmsolve._conic.curved_cones import TriangleCone
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import Array, Matrix

_WORTH_MENDING = 5  # Powers of two by which the rows of a cone must differ.
_NO_GUIDE = 1e-13  # An entry so much smaller than others in its cone and its column is no guide.


class Balance:
    """Fit ``log|A[i, j] * units[j]|`` by ``(freedom @ theta)[i]``, given the first units."""

    def __init__(
        self, A: Matrix, cones: Cones, freedom: sp.csr_array, given: int, weights: Array
    ) -> None:
        entries = sp.coo_array(A)
        self._given, self._width, self._freedom = given, A.shape[1], freedom
        self._logs, self._column = np.log(np.abs(entries.data)), entries.col
        in_row, in_column = (abs(entries.tocsr()).max(axis=axis).toarray() for axis in (1, 0))
        beside = np.minimum(cones.largest(in_row)[entries.row], in_column[entries.col])
        weights = np.where(np.abs(entries.data) < _NO_GUIDE * beside, 0.0, weights)
        columns = sp.eye_array(self._width, format="csr")[entries.col][:, given:]
        edges = sp.hstack([columns, -freedom[entries.row]], format="csr")
        self._nodes = edges.T @ sp.diags_array(weights)
        # Where nothing else decides, a cone stays as it was written.
        uneven = freedom - freedom[cones.starts[cones.block]]
        ties = sp.block_diag([sp.coo_array((columns.shape[1],) * 2), 1e-3 * uneven.T @ uneven])
        normal = self._nodes @ edges + ties + 1e-10 * sp.eye_array(edges.shape[1])
        self._factors = qdldl.Solver(sp.csc_matrix(normal))

    def fit(self, given: Array) -> tuple[Array, Array]:
        """Return the units of all columns, and the logarithm of each row's size."""
        free = self._width - self._given
        logs = np.append(np.log(given), np.zeros(free))
        found = self._factors.solve(-(self._nodes @ (self._logs + logs[self._column])))
        return np.append(given, np.exp(found[:free])), self._freedom @ found[free:]


def by_block(cones: Cones) -> sp.csr_array:
    """Return the freedom to multiply each block of rows by one number."""
    return sp.eye_array(len(cones.starts), format="csr")[cones.block]


def with_constants(form: ConicForm) -> sp.csr_array:
    return by_rows(sp.hstack([sp.csc_array(form.b[:, None]), form.A]))


def natural_fit(
    whole: sp.csr_array, cones: Cones, freedom: sp.csr_array, trust_offsets: bool
) -> tuple[Array, Array]:
    """Return `Balance.fit` for ``[b, A]``, without the unit of b."""
    # A bound such as 1e-12 or 1e20 says little of a variable's size, so it only breaks ties.
    if not whole.nnz:
        return np.ones(whole.shape[1] - 1), np.zeros(whole.shape[0])
    counts, entries = np.diff(whole[:, 1:].indptr), whole.tocoo()
    is_bound = counts <= 1
    is_bound[: cones.equalities] = is_bound[cones.linear :] = False
    weights = np.where(is_bound[entries.row], 1e-5, 1.0)
    if not trust_offsets:  # The c of x - c gives the size of x, not that of the row.
        is_offset = (entries.col == 0) & (counts[entries.row] > 0)
        weights[is_offset & (entries.row >= cones.linear)] = 1e-5
    units, sizes = Balance(entries, cones, freedom, 1, weights).fit(np.ones(1))
    return units[1:], sizes


def with_even_cones(form: ConicForm) -> ConicForm:
    """Return the same set, with the rows of each cone of like size; the form is `in_order`.

    cvxpy puts a constant 1 in the cones of `square`, `log` and others, whatever the size of x.
    A symmetry of the cone changes that constant.
    """
    cones = Cones(form.cones)
    if not cones.groups:
        return form
    whole = with_constants(form)
    # cvxpy writes |r|^2 <= p * q as |(p - q, 2r)| <= p + q.
    heads = cones.starts[cones.linear :][[c.kind == "soc" and c.size > 2 for c in cones.curved]]
    heads = heads[abs(abs(whole[heads]) - abs(whole[heads + 1])).sum(axis=1) == 0]
    if not len(heads) and all(cone.kind == "soc" for cone in cones.curved):
        return form  # Those have no symmetry that would change one row alone.
    count = len(form.b)
    mixing = sp.lil_array(sp.eye_array(count))
    mixing[heads, heads + 1] = mixing[heads + 1, heads] = 1.0
    mixing[heads + 1, heads + 1] = -1.0
    plain = by_rows(mixing.tocsr() @ whole)

    rotated = set(heads.tolist())
    blocks: list[Matrix] = [sp.eye_array(cones.linear)]
    for cone, start in zip(cones.curved, cones.starts[cones.linear :], strict=True):
        blocks.append(_freedom("rotated" if start in rotated else cone.kind, *cone[1:]))
    freedom = sp.csr_array(sp.block_diag(blocks))
    logs = natural_fit(plain, cones, freedom, trust_offsets=False)[1]
    uneven = cones.largest(logs) + cones.largest(-logs) > _WORTH_MENDING * np.log(2)
    if not uneven.any():
        return form
    logs = np.where(uneven, logs - cones.largest(logs), 0.0)

    # y exp(x / y) <= z is also y exp((x + y log c) / y) <= c z.
    first = cones.starts[cones.linear :][[cone.kind == "exp" for cone in cones.curved]]
    shear = sp.coo_array((logs[first] - logs[first + 2], (first, first + 1)), shape=(count, count))
    even = (sp.eye_array(count) + shear) @ sp.diags_array(np.exp(-logs)) @ plain
    halves = np.ones(count)
    halves[heads] = halves[heads + 1] = 0.5
    even = by_rows(sp.diags_array(halves) @ mixing.tocsr() @ even)
    return ConicForm(sp.csc_array(even[:, 1:]), even[:, [0]].toarray().ravel(), form.cones)


def _freedom(kind: str, size: int, powers: tuple[float, ...]) -> Array:
    """Return a basis of the logarithms of the row scalings under which a cone keeps its shape."""
    if kind == "rotated":
        return np.vstack([np.eye(2), np.full((size - 2, 2), 0.5)])
    if kind == "exp":
        return np.eye(2)[[0, 0, 1]]
    if kind == "psd":
        shape = TriangleCone(size)
        return 0.5 * np.eye(shape.order)[np.array(shape.pairs)].sum(axis=0)
    if kind == "soc":
        return np.ones((size, 1))
    return np.vstack([np.eye(size - 1), powers if kind == "genpow" else (powers[0], 1 - powers[0])])
