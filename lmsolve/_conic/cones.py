"""A product of cones, in an order that lets NumPy treat like cones together."""

from itertools import groupby
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from lmsolve._conic.conic_forms import by_rows
from lmsolve._conic.curved_cones import Curved, Exponential, Power, SecondOrder, TriangleCone
from lmsolve._shapes.conic_form import Cone, ConicForm
from lmsolve._types import Array

_ORDER = ("zero", "nonneg", "soc", "psd", "exp", "pow", "genpow")


def in_order(form: ConicForm) -> ConicForm:
    """Return the form with equalities first, then linear rows, then like cones side by side."""
    cones = [
        Cone("nonneg", 1) if cone.size == 1 and cone.kind != "zero" else cone for cone in form.cones
    ]
    keys = [(_ORDER.index(cone.kind), cone.size) for cone in cones]
    order = sorted(range(len(cones)), key=keys.__getitem__)
    places = np.repeat(np.argsort(order), np.array([cone.size for cone in cones], dtype=int))
    rows = np.argsort(places, kind="stable")
    return ConicForm(
        sp.csc_array(by_rows(form.A)[rows]), form.b[rows], tuple(cones[k] for k in order)
    )


class Cones:
    """The cones of a form that is `in_order`. A block is a linear row or a curved cone."""

    def __init__(self, cones: tuple[Cone, ...]) -> None:
        self.equalities = sum(cone.size for cone in cones if cone.kind == "zero")
        self.linear = self.equalities + sum(cone.size for cone in cones if cone.kind == "nonneg")
        self.curved = [cone for cone in cones if cone.kind not in ("zero", "nonneg")]
        self.groups: list[tuple[Curved, slice, int]] = []
        start = self.linear
        for (_, size), members in groupby(self.curved, key=lambda cone: cone[:2]):
            alike = list(members)
            self.groups.append((_shape(alike), slice(start, start + size * len(alike)), size))
            start += size * len(alike)
        sizes = np.concatenate([np.ones(self.linear), [c.size for c in self.curved]]).astype(int)
        self.starts = np.cumsum(sizes) - sizes
        self.block = np.repeat(np.arange(len(sizes)), sizes)
        self.axis = (np.arange(start) >= self.equalities).astype(float)
        for shape, rows, size in self.groups:
            self.axis[rows].reshape(-1, size)[:] = shape.axis

    def largest(self, values: Array) -> Array:
        """Return for each row the largest value in its block."""
        return np.maximum.reduceat(values, self.starts)[self.block] if self.groups else values

    def cover(self, noise: Array) -> Array:
        """Return slacks that lie inside the cones by about `noise`."""
        inset = self.largest(noise) * self.axis
        for shape, rows, size in self.groups:
            if isinstance(shape, Exponential):  # Its rows may differ greatly in size.
                x, y, z = noise[rows].reshape(-1, size).T
                inset[rows] = np.column_stack([-x - y, 0 * y, z]).ravel()
        return inset

    def margins(self, s: Array, noise: Array) -> Array:
        """Return for each inequality block a number that is >= 0 if the slack s is inside."""
        rows = slice(self.equalities, self.linear)
        parts = [s[..., rows] - noise[..., rows]]
        for shape, rows, size in self.groups:
            split = (*s.shape[:-1], -1, size)
            parts.append(shape.margin(s[..., rows].reshape(split), noise[..., rows].reshape(split)))
        return np.concatenate(parts, axis=-1) if self.groups else parts[0]

    def dual_holds(self, z: Array) -> bool:
        mirrored = z.copy()
        for shape, rows, size in self.groups:
            mirrored[rows] = shape.mirrored(z[rows].reshape(-1, size)).ravel()
        return bool(self.margins(mirrored, np.zeros(len(z))).min(initial=0.0) >= 0)

    def split(self, v: Array) -> tuple[Array, Array]:
        """Return the orthogonal s in the cones and z in their duals for which v = s - z."""
        s = np.maximum(v, 0.0)
        s[: self.equalities] = 0.0
        z = s - v
        for shape, rows, size in self.groups:
            s[rows], z[rows] = (part.ravel() for part in shape.split(v[rows].reshape(-1, size)))
        return s, z

    def for_clarabel(self) -> list[Any]:
        linear = [
            clarabel.ZeroConeT(self.equalities),
            clarabel.NonnegativeConeT(self.linear - self.equalities),
        ]
        return linear + [_for_clarabel(cone) for cone in self.curved]


def _shape(alike: list[Cone]) -> Curved:
    kind, size, _ = alike[0]
    if kind == "soc":
        return SecondOrder(size)
    if kind == "psd":
        return TriangleCone(size)
    if kind == "exp":
        return Exponential()
    powers = np.array([cone.powers for cone in alike])
    return Power(np.hstack([powers, 1 - powers]) if kind == "pow" else powers)


def _for_clarabel(cone: Cone) -> Any:
    if cone.kind == "soc":
        return clarabel.SecondOrderConeT(cone.size)
    if cone.kind == "psd":
        return clarabel.PSDTriangleConeT(TriangleCone(cone.size).order)
    if cone.kind == "exp":
        return clarabel.ExponentialConeT()
    if cone.kind == "pow":
        return clarabel.PowerConeT(cone.powers[0])
    return clarabel.GenPowerConeT(list(cone.powers), 1)
