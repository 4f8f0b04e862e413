"""Norm balls and cones."""

from typing import Any, ClassVar

import numpy as np

from lmsolve._errors import InfeasibleError
from lmsolve._sets.base import ConvexSet, finite_number, frozen_values
from lmsolve._types import Array


class Ball(ConvexSet):
    """The x with ``norm(x - center, ord) <= radius``.

    Parameters
    ----------
    radius : float
    center : float or array_like
    ord : {1, 2, inf}

    Examples
    --------
    >>> from lmsolve import Ball, project
    >>> project([3.0, 4.0], Ball())
    array([0.6, 0.8])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"radius": 1.0, "center": 0.0, "ord": 2}
    radius: float
    center: float | Array
    ord: float

    def __init__(self, radius: float = 1, center: Any = 0, ord: float = 2) -> None:
        radius = finite_number(radius, "radius")
        if radius < 0:
            raise InfeasibleError(f"A ball with `radius` = {radius} is empty; it must be >= 0.")
        if np.ndim(ord) or ord not in (1, 2, np.inf):
            raise ValueError(
                f"`ord` must be 1, 2 or numpy.inf, not {ord!r}; for another norm write "
                "`lambda x: [cvxpy.norm(x, p) <= radius]`."
            )
        ord = np.inf if ord == np.inf else int(ord)
        vars(self).update(radius=radius, center=frozen_values(center, "center"), ord=ord)


class SecondOrderCone(ConvexSet):
    """The x with ``norm(x[1:]) <= x[0]``.

    Examples
    --------
    >>> from lmsolve import SecondOrderCone, project
    >>> project([0.0, 2.0], SecondOrderCone())
    array([1., 1.])
    """

    __module__ = "lmsolve"


class PSD(ConvexSet):
    """The x that, reshaped to a square, are symmetric and positive semidefinite.

    Parameters
    ----------
    trace : float, optional
        If given, the trace must equal it.

    Examples
    --------
    >>> from lmsolve import PSD, project
    >>> project([1.0, 2.0, 2.0, 1.0], PSD(trace=1)).reshape(2, 2)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """

    __module__ = "lmsolve"
    _defaults: ClassVar = {"trace": None}
    trace: float | None

    def __init__(self, trace: float | None = None) -> None:
        if trace is not None:
            trace = finite_number(trace, "trace")
            if trace < 0:
                raise InfeasibleError(f"No semidefinite matrix has `trace` = {trace}, below zero.")
        vars(self).update(trace=trace)
