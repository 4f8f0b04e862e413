"""Sets with flat sides."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from lmsolve._checks import flag, real_array
from lmsolve._errors import InfeasibleError
from lmsolve._sets.base import ConvexSet, finite_number, frozen_values
from lmsolve._types import Array, Matrix


class Box(ConvexSet):
    """The x with ``lb <= x <= ub``.

    Parameters
    ----------
    lb, ub : float or array_like
        One limit for all variables, or one for each. ``lb == ub`` fixes a variable.

    Examples
    --------
    >>> from lmsolve import Box, project
    >>> project([-1.0, 0.5, 7.0], Box(0, [1, 1, 5]))
    array([0. , 0.5, 5. ])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"lb": -np.inf, "ub": np.inf}
    lb: float | Array
    ub: float | Array

    def __init__(self, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        vars(self).update(_checked_sides(lb, ub))


class NonNegative(ConvexSet):
    """The x with ``x >= 0``.

    Examples
    --------
    >>> from lmsolve import NonNegative, project
    >>> project([-1.0, 2.0], NonNegative())
    array([0., 2.])
    """

    __module__ = "lmsolve"


class Linear(ConvexSet):
    """The x with ``lb <= A @ x <= ub``.

    Parameters
    ----------
    A : array_like or sparse array, of shape (n,) or (m, n)
        One row, or several.
    lb, ub : float or array_like
        One limit for all rows, or one for each. ``lb == ub`` makes a row an equality.

    Examples
    --------
    >>> from lmsolve import Linear, project
    >>> project([2.0, 1.0], Linear([1, 1], ub=2))
    array([1.5, 0.5])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"A": None, "lb": -np.inf, "ub": np.inf}
    A: Matrix
    lb: float | Array
    ub: float | Array

    def __init__(self, A: Any, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        rows, sides = _frozen_rows(A), _checked_sides(lb, ub)
        for name, side in sides.items():
            if not isinstance(side, float) and len(side) not in (1, rows.shape[0]):
                raise ValueError(
                    f"`{name}` has {len(side)} entries but `A` has {rows.shape[0]} rows; "
                    "give one number, or one for each row."
                )
        vars(self).update(sides, A=rows)


class Simplex(ConvexSet):
    """The x with ``x >= 0`` and ``sum(x) == total``.

    Parameters
    ----------
    total : float
        The sum of the entries.
    equality : bool
        If False, the set is the capped simplex, with ``sum(x) <= total``.

    Examples
    --------
    >>> from lmsolve import Simplex, project
    >>> project([1.0, 0.5, -1.0], Simplex())
    array([0.75, 0.25, 0.  ])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"total": 1.0, "equality": True}
    total: float
    equality: bool

    def __init__(self, total: float = 1, equality: bool = True) -> None:
        total = finite_number(total, "total")
        if total < 0:
            raise InfeasibleError(f"A simplex with `total` = {total} is empty; it must be >= 0.")
        vars(self).update(total=total, equality=flag(equality, "equality"))


class Monotone(ConvexSet):
    """The x with ``x[0] <= x[1] <= ...``; ties are allowed.

    Parameters
    ----------
    increasing : bool
        If False, the order is reversed.

    Examples
    --------
    >>> from lmsolve import Monotone, project
    >>> project([1.0, 3.0, 2.0], Monotone())
    array([1. , 2.5, 2.5])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"increasing": True}
    increasing: bool

    def __init__(self, increasing: bool = True) -> None:
        vars(self).update(increasing=flag(increasing, "increasing"))


def _checked_sides(lb: Any, ub: Any) -> dict[str, float | Array]:
    lb, ub = frozen_values(lb, "lb", allow_inf=True), frozen_values(ub, "ub", allow_inf=True)
    try:
        crossed = (lb > ub) | (lb == np.inf) | (ub == -np.inf)
    except ValueError:
        raise ValueError(
            f"`lb` has {np.size(lb)} entries but `ub` has {np.size(ub)}; they must match."
        ) from None
    if crossed is not False and np.any(crossed):
        entry = int(np.argmax(crossed))
        low, high = (np.ravel(side)[entry] for side in np.broadcast_arrays(lb, ub))
        raise InfeasibleError(
            f"The set is empty: no number lies between `lb` = {low} and `ub` = {high} "
            f"(entry {entry})."
        )
    return {"lb": lb, "ub": ub}


def _frozen_rows(A: Any) -> Matrix:
    if sp.issparse(A):
        rows = sp.csr_array(A.reshape(1, -1) if A.ndim == 1 else A, copy=True)
        rows.data = real_array(rows.data, "A")
        rows.sum_duplicates()
        rows.eliminate_zeros()
        arrays = [rows.data, rows.indices, rows.indptr]
    else:
        rows = np.array(real_array(A, "A"), order="C", ndmin=2, copy=None)
        arrays = [rows]
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(f"`A` must be a row or a matrix with columns, not of shape {rows.shape}.")
    for array in arrays:
        array.flags.writeable = False
    return rows
