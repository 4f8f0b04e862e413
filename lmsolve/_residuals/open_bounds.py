"""Bounds at which the user's functions raise.

SciPy's "trf" never touches a bound, so models written for ``bounds=(0, inf)`` often reject 0.
"""

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._types import Array

DOMAIN_ERRORS = (ValueError, ArithmeticError)
_LEFT = 0.005  # The share of the way to an open bound that a step leaves, as in "trf".
_INSET = 1e-10  # Of its size, for a variable that is on the bound already, as in "trf".
_LEAST_GAP = 1e-50  # A few powers of its reciprocal are still finite.
_LEAST_ULPS = 4


class OpenBounds:
    def __init__(self) -> None:
        self._is_open: Array | None = None  # A row for the lower bounds, and one for the upper.

    @property
    def are_known(self) -> bool:
        return self._is_open is not None and bool(self._is_open.any())

    def learn(self, region: Region, x: Array, origin: Array) -> bool:
        """Take in an error at x, a step from `origin`. Return whether a bound may be the cause."""
        touched = _touched(region, x)
        if (touched & (x != origin)).any():
            touched &= x != origin
        self._is_open = touched if self._is_open is None else self._is_open | touched
        return bool(touched.any())

    def avoided(self, region: Region, x: Array, origin: Array) -> Array:
        """Return x, or if it is on an open bound, a point of the set just short of it."""
        if self._is_open is None or not (hit := self._is_open & _touched(region, x)).any():
            return x
        gap, inward = np.abs(origin - x), 1.0 * hit[0] - hit[1]
        if (gap[inward != 0] == 0).any():
            return _inset(region, x, inward)
        shares = np.where(inward != 0, np.clip(_least_gaps(x) / gap, _LEFT, 1.0), 0.0)
        if region.is_box:
            return x + shares * (origin - x)
        return region.repair(x + shares.max() * (origin - x))


def strictly_inside(box: tuple[Array, Array], starts: Array) -> tuple[Array, Array]:
    """Return bounds just inside these, but for any that all the starts, a row each, are on."""
    lb, ub = box
    with np.errstate(invalid="ignore"):
        low, high = lb + _least_gaps(lb), ub - _least_gaps(ub)
    low = np.where(np.isinf(lb) | (np.atleast_2d(starts) == lb).all(axis=0), lb, low)
    high = np.where(np.isinf(ub) | (np.atleast_2d(starts) == ub).all(axis=0), ub, high)
    return np.where(low < high, low, lb), np.where(low < high, high, ub)


def _least_gaps(x: Array) -> Array:
    return np.maximum(_LEAST_ULPS * np.spacing(np.abs(x)), _LEAST_GAP)


def off_the_bounds(region: Region, x: Array) -> Array | None:
    """Return a point of the set next to x and strictly inside its bounds, unless x is so."""
    lower, upper = touched = _touched(region, x)
    return _inset(region, x, 1.0 * lower - upper) if touched.any() else None


def _inset(region: Region, x: Array, inward: Array) -> Array:
    box = region.polyhedron
    inset = _INSET * np.minimum(np.where(x == 0, 1.0, np.abs(x)), box.ub - box.lb)
    return region.project(x + inward * np.maximum(inset, np.spacing(np.abs(x)))).x


def _touched(region: Region, x: Array) -> Array:
    box = region.polyhedron
    return np.array([x == box.lb, x == box.ub]) & (box.lb < box.ub)
