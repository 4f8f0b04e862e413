"""Projection on a declared set, for users."""

import operator
import warnings
from typing import Any

import numpy as np

from lmsolve._checks import real_vector
from lmsolve._geometry.region import Projection
from lmsolve._regions.compile_region import as_it_stands, compile_region
from lmsolve._sets.normalise import as_sets
from lmsolve._types import Array


class Projector:
    """A set that is compiled once, to project many points on.

    Parameters
    ----------
    constraints : set or list of sets
        As for `solve_constrained`. The values of cvxpy parameters are read now.
    n : int
        The number of variables.
    backend : {"auto", "cvxpy", "condg"}
        "auto" takes an exact projector where there is one, and else the quickest method. "cvxpy"
        forces the conic solver, and "condg" the conditional gradient procedure. Whatever iterates
        stops early when `eps` allows.

    Attributes
    ----------
    route : str
        Words for how the set is projected.

    Examples
    --------
    >>> from lmsolve import Projector, Simplex
    >>> projector = Projector(Simplex(), 3)
    >>> projector.route
    'exact: simplex'
    >>> found = projector([1.0, 0.5, -1.0])
    >>> found.x, found.gap
    (array([0.75, 0.25, 0.  ]), 0.0)
    """

    __module__ = "lmsolve"

    def __init__(self, constraints: Any, n: int, backend: str = "auto") -> None:
        try:
            n = operator.index(n)
        except TypeError:
            raise TypeError(f"`n`, the number of variables, must be an int, not {n!r}.") from None
        if n < 1:
            raise ValueError(f"`n`, the number of variables, must be at least 1, not {n}.")
        self._sets = [as_it_stands(declared, n) for declared in as_sets(constraints)]
        self._n, self._backend = n, backend
        self._region = compile_region(self._sets, n, backend=backend)

    @property
    def route(self) -> str:
        return self._region.route

    def __call__(self, v: Any, eps: float = 0.0) -> Projection:
        """Project v, to within `eps`.

        Returns
        -------
        Projection
            `x` is in the set, `gap` bounds ``(v - x) @ (y - x)`` over all y in the set, `nit`
            counts iterations, and `certified` says whether the gap is as small as was asked.

        Raises
        ------
        InfeasibleError
            If the set is empty.
        """
        v = real_vector(v, "v")
        if len(v) != self._n:
            raise ValueError(f"`v` has {len(v)} entries, but the projector is for {self._n}.")
        if not eps >= 0:
            raise ValueError(f"`eps` must be a number >= 0, not {eps!r}.")
        with np.errstate(all="ignore"):
            return self._region.project(v, float(eps))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._sets, self._n, self._backend)

    def __repr__(self) -> str:
        return f"Projector({self._sets!r}, {self._n}, backend={self._backend!r})"


def project(v: Any, constraints: Any, eps: float = 0.0) -> Array:
    """Return the point of a set that is nearest to v.

    Parameters
    ----------
    v : array_like, shape (n,)
    constraints : set or list of sets
        As for `solve_constrained`.
    eps : float
        Accept any x in the set with ``(v - x) @ (y - x) <= eps`` for all y in the set. Such an x
        is within ``sqrt(eps)`` of the nearest point.

    Returns
    -------
    ndarray, shape (n,)
        A point of the set. A `RuntimeWarning` says if it could not be proved to meet `eps`.

    Raises
    ------
    InfeasibleError
        If the set is empty.

    Examples
    --------
    >>> from lmsolve import Box, Monotone, project
    >>> project([-1.0, 3.0, 2.0], [Monotone(), Box(0, 10)])
    array([0. , 2.5, 2.5])
    """
    v = real_vector(v, "v")
    found = Projector(constraints, len(v))(v, eps)
    if not found.certified:
        warnings.warn(
            f"The point is in the set, but its gap of {found.gap:.3g} is not within "
            f"`eps` = {eps:.3g}. Rescale the variables, or allow a larger `eps`.",
            RuntimeWarning,
            stacklevel=2,
        )
    return found.x


project.__module__ = "lmsolve"
