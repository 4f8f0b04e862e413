"""A polyhedron cut by balls and cones, of which only the projections are used.

A step is found by the semismooth Newton method on ``z = nearest(z + multiplier / rho)``, with the
projection's derivative taken by differences. Each Newton step is a program over the polyhedron.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from lmsolve._batch.batch_domain import Domain
from lmsolve._batch.stacks import diagonals, dots, times
from lmsolve._geometry.block import Block
from lmsolve._geometry.region import Region
from lmsolve._regions.compile_region import compile_region
from lmsolve._sets.curved import PSD, Ball, SecondOrderCone
from lmsolve._sets.normalise import split_sets
from lmsolve._sets.polyhedral import Linear
from lmsolve._shapes.inward import chord_shares
from lmsolve._shapes.shape import Shape
from lmsolve._types import EPS, TINY, Array
from lmsolve._uncertainty.active_face import LEAST_OUTSIDE, OUTSIDE

_MOST_STEPS = 100
_TOLERANCE = 1e-13  # Of the sizes of a point and its multiplier.
_DIFFERENCE = 1e-7  # The step of the projection's derivative, as a share of the same.
_LEAST_BLEND = 1e-6  # Above that derivative's error, and so Newton's rate of convergence.
_GAIN, _SETBACK = 0.3, 10.0  # On the blend. Faster changes let Newton's method cycle.
_RECORD = 0.99  # A residual is progress if it is below this share of the least so far.
_FACE_STEP = 1e-3  # Of the distance outside a face, so that the differences stay outside too.
_SURPLUSES = 1.5, 4.0, 16.0  # On a move inward. By convexity the first is enough, but for rounding.
_LARGEST_CUT = 40  # Variables. A projection's derivative costs a projection for each.


class CurvedCut:
    """One copy of a shape that ``x[variables] + offset`` must be in."""

    def __init__(self, block: Block, basis: Array) -> None:
        self.variables, self._offset, self._shape = block.variables, block.offset, block.shape
        self.size, self.slopes = len(block.variables), basis[block.variables]
        own = block.shape.equalities()
        self._axes = np.eye(self.size) if own is None else null_space(own[0].toarray())

    def values(self, x: Array) -> Array:
        return x[:, self.variables] + self._offset

    def place(self, x: Array, z: Array) -> None:
        x[:, self.variables] = z - self._offset

    def shapes(self, z: Array) -> Shape:
        """Return the shape with a copy for each row of z."""
        return replace(self._shape, level=np.broadcast_to(self._shape.level, len(z)))

    def nearest(self, z: Array) -> Array:
        """Return NaN for a row that is not finite, lest LAPACK refuse all the rows."""
        is_finite = np.isfinite(z).all(axis=1, keepdims=True)
        return np.where(is_finite, self.shapes(z).nearest(np.where(is_finite, z, 0.0)), np.nan)

    def excess(self, x: Array) -> Array:
        """Return how far each point is from being inside, with room to spare for rounding."""
        z = self.values(x)
        shapes = self.shapes(z)
        return shapes.value(z) + shapes.rounding(z) - shapes.level

    def penalty(self, curvatures: Array, start: Array, x: Array, multiplier: Array) -> Array:
        """Return rho: a typical curvature, or more if the multiplier would swamp the point."""
        own = curvatures[:, self.slopes.any(axis=0)]
        z = np.maximum(np.abs(self.values(start)), np.abs(self.values(x)))
        balanced = np.sqrt(dots(multiplier, multiplier) / dots(z, z))
        most = own.max(axis=1) / _LEAST_BLEND  # At a cone's tip there is no point to swamp.
        return np.fmax(np.exp(np.log(own).mean(axis=1)), np.minimum(balanced, most))[:, None]

    def linearised(self, v: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Return the projections, and the eigenvalues and eigenvectors of their derivatives."""
        probes = (v[:, None] + steps[:, None, None] * self._axes.T).reshape(-1, self.size)
        nearest = self.nearest(v)
        changes = self.nearest(probes).reshape(len(v), -1, self.size)
        slopes = (changes - nearest[:, None]) @ self._axes / steps[:, None, None]
        values, vectors = np.linalg.eigh(np.nan_to_num(slopes + slopes.mT, posinf=0, neginf=0) / 2)
        return nearest, values.clip(0.0, 1.0), self._axes @ vectors


class CurvedDomain(Domain):
    """`region` is the polyhedron, with the blocks' own equalities."""

    def __init__(self, region: Region, blocks: list[Block]) -> None:
        super().__init__(region)
        self._flat, self._cuts = Domain(region), [CurvedCut(block, self.basis) for block in blocks]
        self.is_whole_space = False

    def contains(self, x: Array) -> Array:
        points = x.reshape(-1, x.shape[-1])
        is_inside = self._flat.contains(points) & np.isfinite(points).all(axis=1)
        for cut in self._cuts:
            if is_inside.any():
                is_inside[is_inside] = cut.excess(points[is_inside]) <= 0
        return is_inside.reshape(x.shape[:-1])

    def project(self, points: Array) -> Array:
        x = np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)
        if (is_outside := ~(self.contains(x) | np.isnan(x).any(axis=1))).any():
            start = x[is_outside]
            for cut in self._cuts:
                cut.place(start, cut.nearest(cut.values(start)))
            start = self._flat.project(start)
            metric, slope = self.basis.T @ self.basis, (start - x[is_outside]) @ self.basis
            x[is_outside] = self.minimise(start, metric, slope, self.cold_starts(len(start)))[0]
        return x

    def cold_starts(self, count: int) -> Array:
        """Return the cuts' multipliers, and then the walls' faces."""
        multipliers = np.zeros((count, sum(cut.size for cut in self._cuts)))
        return np.hstack([multipliers, self._flat.cold_starts(count)])

    def minimise(
        self, x: Array, hessian: Array, gradient: Array, warm: Array
    ) -> tuple[Array, Array]:
        count, n = gradient.shape
        hessian, warm = np.broadcast_to(hessian, (count, n, n)), warm.copy()
        z, found = x.copy(), np.full(x.shape, np.nan)
        blend, least = np.full(count, _LEAST_BLEND), np.full(count, np.inf)
        left = np.isfinite(x.sum(axis=1) + gradient.sum(axis=1)).nonzero()[0]
        for _ in range(_MOST_STEPS):
            if not len(left):
                break
            z[left], warm[left], miss, size = self._newton_step(
                x[left], hessian[left], gradient[left], z[left], warm[left], blend[left]
            )
            # Newton's method can cycle, so while it sets no record, blend in a splitting method.
            factor = np.where(miss < _RECORD * least[left], _GAIN, _SETBACK)
            blend[left] = (blend[left] * factor).clip(_LEAST_BLEND, 1.0)
            least[left] = np.minimum(miss, least[left])
            is_done = miss <= _TOLERANCE * size
            found[left[is_done]] = z[left[is_done]]
            left = left[~is_done & np.isfinite(miss)]
        return self._moved_inside(found, np.zeros((count, 0, x.shape[1]))), warm

    def normals(self, x: Array, resolution: Array) -> Array:
        """Just outside a face, the projection's derivative is 1 along the face and 0 across it."""
        rows = [self._flat.normals(x, resolution)]
        for cut in self._cuts if len(x) else ():
            z, noticed = (
                cut.values(x),
                resolution[:, cut.slopes.any(axis=0)].min(axis=1, initial=np.inf),
            )
            length = np.maximum(OUTSIDE * noticed, LEAST_OUTSIDE * np.abs(z).max(axis=1))
            outward = z - cut.shapes(z).centre(np.abs(z) + length[:, None])
            outward *= (length / (np.abs(outward).max(axis=1) + TINY))[:, None]
            outward += z - cut.nearest(z + outward)  # Only its normal part.
            _, values, vectors = cut.linearised(z + outward, _FACE_STEP * length)
            rows.append((vectors * (values < 0.5)[:, None]).mT @ cut.slopes)
        return np.concatenate(rows, axis=1)

    def _newton_step(
        self, x: Array, hessian: Array, gradient: Array, z: Array, warm: Array, blend: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the next z and warm start, and the equation's residual and terms there."""
        *multipliers, faces = np.split(warm, np.cumsum([cut.size for cut in self._cuts]), axis=1)
        curvatures, models = diagonals(hessian), []
        for cut, multiplier in zip(self._cuts, multipliers, strict=True):
            rho = cut.penalty(curvatures, x, z, multiplier)
            v = cut.values(z) + multiplier / rho
            lengths = np.sqrt(dots(v, v))
            nearest, values, vectors = cut.linearised(v, _DIFFERENCE * (lengths + (lengths == 0)))
            is_pressed = (np.abs(v - nearest) > 8 * EPS * lengths[:, None]).any(axis=1)
            values[~is_pressed] = 1.0
            ratios = (1 - values + blend[:, None] ** 2) / (values + blend[:, None])
            stiffness = (vectors * (rho * ratios)[:, None]) @ vectors.mT
            force = rho * (v - nearest)
            hessian = hessian + cut.slopes.T @ stiffness @ cut.slopes
            gradient = gradient + (force + times(stiffness, cut.values(x) - nearest)) @ cut.slopes
            models.append((rho, nearest, force, stiffness))
        z, faces = self._flat.minimise(x, hessian, gradient, faces.astype(np.int8))
        is_finite, multipliers = np.isfinite(z).all(axis=1), []
        z[~is_finite], miss, size = (
            x[~is_finite],
            np.where(is_finite, 0.0, np.nan),
            np.zeros(len(x)),
        )
        for cut, (rho, nearest, force, stiffness) in zip(self._cuts, models, strict=True):
            here = cut.values(z)
            multipliers.append(force + times(stiffness, here - nearest))
            v = here + multipliers[-1] / rho
            miss += np.linalg.norm(here - cut.nearest(v), axis=1)
            size += np.linalg.norm(v, axis=1) + np.linalg.norm(x[:, cut.variables], axis=1)
        return z, np.hstack([*multipliers, faces]), miss, size

    def _with_room(self, x: Array, steps: Array) -> Array:
        offsets = steps[:, :, None] * self.basis.T
        return self._moved_inside(self._flat._with_room(x, steps), offsets)

    def _moved_inside(self, x: Array, offsets: Array) -> Array:
        """Move each x toward a centre, until it and its offsets from it are in the cuts."""
        x, left = x.copy(), np.flatnonzero(np.isfinite(x).all(axis=1))
        offsets = np.concatenate([np.zeros((len(x), 1, x.shape[1])), offsets], axis=1)

        def excess(points: Array, around: Array) -> Array:
            probes = (points[:, None] + around).reshape(-1, x.shape[1])
            worst = [cut.excess(probes).reshape(len(points), -1).max(axis=1) for cut in self._cuts]
            return np.array(worst)

        for surplus in _SURPLUSES:
            if not len(left):
                return x
            beyond = excess(x[left], offsets[left])
            is_outside = (beyond > 0).any(axis=0)
            if not len(left := left[is_outside]):
                return x
            centres = self._centres(x[left], np.abs(offsets[left]).max(axis=(1, 2)))
            shares = chord_shares(beyond[:, is_outside], excess(centres, offsets[left])).max(axis=0)
            inward = centres - x[left]
            grain = EPS * np.abs(x[left] * (inward != 0)).max(axis=1) / np.abs(inward).max(axis=1)
            shares = np.fmin(surplus * (shares + grain), 1.0)[:, None]
            x[left] = self._flat.project(x[left] + shares * inward)
            left = left[np.isfinite(x[left]).all(axis=1)]
        x[left[~self.contains(x[left])]] = np.nan
        return x

    def _centres(self, x: Array, steps: Array) -> Array:
        """Return points of the polyhedron that are well inside the cuts, if it has such nearby."""
        centres = x.copy()
        for cut in self._cuts:
            z = cut.values(x)
            cut.place(centres, cut.shapes(z).centre(np.abs(z) + 4 * cut.size * steps[:, None]))
        centres = self._flat.project(centres)
        return np.where(np.isnan(centres), x, centres)


def domain_of(
    constraints: Any,
    n: int,
    box: tuple[Array, Array] | None = None,
    boxes: tuple[Array, Array] | None = None,
) -> Domain | None:
    """Return None for a set that the vectorised methods cannot take, or that is a single point."""
    convex, smooth = split_sets(constraints)
    flat: list[Any] = []
    blocks: list[Block] = []
    for declared in convex:
        if (block := _block_of(declared, n)) is None:
            flat.append(declared)
            continue
        blocks.append(block)
        if (own := block.equalities(n)) is not None:
            flat.append(Linear(own[0].toarray(), own[1], own[1]))
    if smooth or (blocks and boxes):
        return None
    if not (region := compile_region(flat, n, box)).is_polyhedral:
        return None
    domain = CurvedDomain(region, blocks) if blocks else Domain(region, boxes)
    can_move = len(domain.free) and all(domain.basis[block.variables].any() for block in blocks)
    return domain if can_move else None


def _block_of(declared: Any, n: int) -> Block | None:
    """Return the block of a ball or cone that is no polyhedron."""
    if not isinstance(declared, Ball | SecondOrderCone | PSD):
        return None
    region = compile_region(declared, n)
    blocks = [] if region.is_polyhedral else region.blocks or []
    return blocks[0] if len(blocks) == 1 and blocks[0].height <= _LARGEST_CUT else None
