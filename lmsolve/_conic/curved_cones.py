"""The curved cones. An object stands for several cones of one size, one to a row of its arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import isqrt

import numpy as np

from lmsolve._types import EPS, TINY, Array

FREE = 1e30  # The compliance of a slack that nothing holds.


def ratio(slack: Array, multiplier: Array) -> Array:
    """Return the compliance slack / multiplier, which is `FREE` without a multiplier."""
    held = multiplier * FREE > np.maximum(slack, 0.0)
    return np.where(held, np.maximum(slack, 0.0) / np.where(held, multiplier, 1.0), FREE)


def norms(s: Array) -> Array:
    return np.sqrt((s * s).sum(axis=-1))


def _root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    for _ in range(62):
        middle = 0.5 * (low + high)
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return 0.5 * (low + high)


class Curved(ABC):
    axis: Array  # A direction into the cone and into its dual.

    @abstractmethod
    def margin(self, s: Array, noise: Array) -> Array:
        """Return a number that is >= 0 if s is in the cone, even with errors of `noise`."""

    def mirrored(self, z: Array) -> Array:
        """Return the image of z under a linear map from the dual cone to the cone."""
        return z

    @abstractmethod
    def split(self, v: Array) -> tuple[Array, Array]:
        """Return the orthogonal s in the cone and z in its dual for which v = s - z."""


class Smooth(Curved):
    """A cone whose curvature is the least, over t, of ``sum((ds - t * s)**2 / compliance)``."""

    @abstractmethod
    def compliance(self, s: Array, z: Array) -> Array:
        """Return the compliance of each entry; NaN for the one in which the boundary is flat."""

    @abstractmethod
    def _split_on_boundary(self, v: Array) -> tuple[Array, Array]: ...

    def split(self, v: Array) -> tuple[Array, Array]:
        exact = np.zeros_like(v)
        inside = (self.margin(v, exact) >= 0)[:, None]
        polar = (self.margin(self.mirrored(-v), exact) >= 0)[:, None] & ~inside
        with np.errstate(all="ignore"):  # The formulas fail only on the rows that are replaced.
            s, z = self._split_on_boundary(v)
        plain = inside | polar
        return np.where(plain, v * inside, s), np.where(plain, -v * polar, z)


class SecondOrder(Smooth):
    def __init__(self, size: int) -> None:
        self.axis = np.eye(1, size)[0]

    def margin(self, s: Array, noise: Array) -> Array:
        return s[..., 0] - noise[..., 0] - norms(np.abs(s[..., 1:]) + noise[..., 1:])

    def _split_on_boundary(self, v: Array) -> tuple[Array, Array]:
        head, radius = v[:, :1], norms(v[:, 1:])[:, None]
        ray = v / radius
        ray[:, 0] = 1.0
        return 0.5 * (radius + head) * ray, 0.5 * (radius - head) * (2 * self.axis - ray)

    def compliance(self, s: Array, z: Array) -> Array:
        return np.where(self.axis > 0, np.nan, ratio(s[:, :1], z[:, :1]))


class Exponential(Smooth):
    """``y * exp(x / y) <= z``. The projection follows Friberg's reduction to one unknown."""

    axis = np.array([-1.05, 0.56, 1.26])

    def margin(self, s: Array, noise: Array) -> Array:
        x, y = s[..., 0] + noise[..., 0] + noise[..., 1], s[..., 1]
        z = s[..., 2] - noise[..., 2]
        positive = np.maximum(y, TINY)
        inner = positive * (np.log(np.maximum(z, TINY)) - np.log(positive)) - x
        outer = np.minimum(np.minimum(y - noise[..., 1], z), -x) - TINY * (y > 0)
        return np.where((y > noise[..., 1]) & (z > 0), inner, outer)

    def mirrored(self, z: Array) -> Array:
        return np.stack([z[:, 0] - z[:, 1], -z[:, 0], z[:, 2]], axis=1)

    def _split_on_boundary(self, v: Array) -> tuple[Array, Array]:
        x, y, z = v.T

        def lengths(slope: Array) -> tuple[Array, Array]:
            divisor = slope * (slope - 1) + 1
            return ((slope - 1) * x + y) / divisor, (x - slope * y) / divisor

        def excess(slope: Array) -> Array:
            along, across = lengths(slope)
            growth = np.exp(slope.clip(-300, 300))
            return along * growth - across / growth - z

        low, high = np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf)
        ends = np.arcsinh(np.clip([low, high], -1e17, 1e17))
        slope = np.sinh(_root(lambda t: excess(np.sinh(t)), ends[0], ends[1]))
        along, across = np.maximum(lengths(slope), 0.0)
        # Of the two last entries, one is a tiny factor times a huge one: get it by difference.
        small = np.exp(-np.abs(slope))
        top = np.maximum(np.where(slope > 0, z + across * small, along * small), 0.0)
        bottom = np.maximum(np.where(slope > 0, across * small, along * small - z), 0.0)
        along = np.where(slope > 1, top * small, along)
        across = np.where(slope < -1, bottom * small, across)
        s = np.stack([along * slope, along, top], axis=1)
        dual = np.stack([-across, across * (slope - 1), bottom], axis=1)
        s[:, 0] = np.where(slope < -1, x - across, s[:, 0])
        dual[:, 1] = np.where(slope > 1, along - y, dual[:, 1])
        flat = ((x <= 0) & (y <= 0))[:, None]
        on_face = np.stack([x, 0 * y, np.maximum(z, 0.0)], axis=1)
        return np.where(flat, on_face, s), np.where(flat, on_face - v, dual)

    def compliance(self, s: Array, z: Array) -> Array:
        curved = ratio(s[:, 1], -2 * z[:, 0]), ratio(s[:, 2], 2 * z[:, 2])
        return np.stack([np.full(len(s), np.nan), *curved], axis=1)


class Power(Smooth):
    """``prod(s[:-1] ** powers) >= abs(s[-1])``."""

    def __init__(self, powers: Array) -> None:
        self.powers = powers
        self.axis = np.append(np.ones(powers.shape[1]), 0.0)

    def mean(self, bases: Array) -> Array:
        return (np.maximum(bases, 0.0) ** self.powers).prod(axis=-1)

    def margin(self, s: Array, noise: Array) -> Array:
        bases = s[..., :-1] - noise[..., :-1]
        outside = np.minimum(bases.min(axis=-1), 0.0)
        return self.mean(bases) - np.abs(s[..., -1]) - noise[..., -1] + outside

    def mirrored(self, z: Array) -> Array:
        return np.column_stack([z[:, :-1] / self.powers, z[:, -1]])

    def _split_on_boundary(self, v: Array) -> tuple[Array, Array]:
        bases, last = v[:, :-1], v[:, -1]

        def parts(odds: Array) -> tuple[Array, Array]:
            kept, cut = last / (1 + np.exp(-odds)), last / (1 + np.exp(odds))
            product = self.powers * (kept * cut)[:, None]
            large = 0.5 * (np.abs(bases) + np.sqrt(bases**2 + 4 * product)) + TINY
            small = product / large
            s, z = np.where(bases > 0, large, small), np.where(bases > 0, small, large)
            return np.column_stack([s, kept]), np.column_stack([z, -cut])

        def excess(odds: Array) -> Array:
            s = parts(odds)[0]
            return np.abs(s[:, -1]) - self.mean(s[:, :-1])

        reach = np.full(len(v), 200.0)
        return parts(_root(excess, -reach, reach))

    def compliance(self, s: Array, z: Array) -> Array:
        return np.where(self.axis > 0, ratio(s, z), np.nan)


class TriangleCone(Curved):
    def __init__(self, size: int) -> None:
        self.order = isqrt(2 * size)
        self.pairs = np.tril_indices(self.order)
        self.axis = (self.pairs[0] == self.pairs[1]).astype(float)
        self._weights = np.where(self.axis > 0, 1.0, np.sqrt(2.0))

    def matrices(self, s: Array) -> Array:
        full = np.empty((*s.shape[:-1], self.order, self.order))
        i, j = self.pairs
        full[..., i, j] = full[..., j, i] = s / self._weights
        return full

    def margin(self, s: Array, noise: Array) -> Array:
        # A unit diagonal makes the test blind to the units of the matrix's rows.
        diagonal = np.abs(s[..., self.axis > 0]) + noise[..., self.axis > 0]
        roots = np.sqrt(np.where(diagonal > 0, diagonal, 1e-300))
        divisors = roots[..., self.pairs[0]] * roots[..., self.pairs[1]]
        scaled, errors = np.clip(s, -1e8 * divisors, 1e8 * divisors), np.minimum(noise, divisors)
        least = np.linalg.eigvalsh(self.matrices(scaled / divisors))[..., 0]
        # Without noise the question is whether s may be on the boundary, so forgive `eigvalsh`.
        return least - norms(errors / divisors) + 2 * self.order * EPS * ~noise.any(axis=-1)

    def split(self, v: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.matrices(v))

        def part(kept: Array) -> Array:
            full = (vectors * np.maximum(kept, 0.0)[:, None]) @ vectors.transpose(0, 2, 1)
            return full[:, self.pairs[0], self.pairs[1]] * self._weights

        return part(values), part(-values)

    def rotation(self, v: Array) -> Array:
        """Return the orthogonal map that makes one matrix diagonal, in ascending order."""
        basis = np.linalg.eigh(self.matrices(v))[1].T
        i, j = self.pairs
        products = basis[i][:, i] * basis[j][:, j] + basis[i][:, j] * basis[j][:, i]
        return 0.5 * products * np.outer(self._weights, self._weights)

    def compliance(self, s: Array, z: Array) -> Array:
        """Return the compliance of each entry of a rotated pair."""
        i, j = self.pairs
        slacks, multipliers = s[self.axis > 0], z[self.axis > 0]
        return ratio(slacks[i] + slacks[j], multipliers[i] + multipliers[j])
