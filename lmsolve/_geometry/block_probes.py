"""Moves toward an interior point, which repair a point or make room for probes around it."""

from collections.abc import Sequence

import numpy as np

from lmsolve._geometry.block import Block
from lmsolve._geometry.region import Stencil
from lmsolve._shapes.inward import chord_shares, step_fraction
from lmsolve._types import EPS, TINY, Array

_USUAL_STEP = 1e-8  # Of a variable's size. A shift within that is harmless, whatever its step.
_SURPLUS = 1e-3


def moved_inside(blocks: Sequence[Block], x: Array, interior: Array) -> Array | None:
    """Return about the first safe point on the way from x to `interior`, if there is one."""
    share = 0.0
    for block in blocks:  # By convexity, going further keeps the blocks that hold already.
        while share < 1:
            point = x + share * (interior - x) if share else x
            excess = block.excess(point) + block.rounding(point)
            if (is_out := excess > 0).sum() == 0:
                break
            needed = chord_shares(excess, block.excess(interior))[is_out]
            # A shape with no measure of depth gives no chord, so feel the way.
            chord = needed.max() if needed.max() < 1 else min(3 * share / (1 - share), 1.0)
            chord += _SURPLUS * min(chord, 1 - chord)
            share += max((1 - share) * chord, 0.5 * min(share, 1 - share), 4 * EPS)
    return x + share * (interior - x) if share < 1 else None


def stencil_inside(
    blocks: Sequence[Block], x: Array, interior: Array, offsets: Array, steps: Array
) -> Stencil:
    """Return probes along `offsets`, from a base that is just deep enough to hold them all."""
    inward = interior - x
    offsets = offsets * np.where(offsets @ np.sign(inward) < 0, -1.0, 1.0)[:, None]
    rises, rooms, depths = [], [], []
    for block in blocks:
        moves = offsets[:, block.index]
        moves = np.abs(moves if block.matrix is None else moves @ block.matrix.T)
        lengths = moves.reshape(len(moves), -1, block.shape.size).sum(axis=2).max(axis=0, initial=0)
        # A coarse grid of floats, as around a far centre, adds to each move.
        grid = EPS * np.abs(block.offset + np.zeros(block.height)).reshape(len(lengths), -1)
        spare = block.rounding(x) + block.rounding(interior) + grid.sum(axis=1)
        moving = lengths > 0
        rises.append((block.shape.steepness(block.values(x)) * lengths)[moving])
        rooms.append((-block.excess(x) - spare)[moving])
        depths.append((-block.excess(interior) - spare)[moving])
    rise, room, depth = (np.concatenate(parts) for parts in (rises, rooms, depths))

    def share_for(fraction: float) -> float:
        return float(chord_shares(fraction * rise - room, fraction * rise - depth).max(initial=0.0))

    fraction = min(1.0, 0.5 * float((np.maximum(depth, room) / rise).min(initial=np.inf)))
    if not fraction > 0:
        return Stencil(x, offsets[:0])
    units = np.maximum(steps, _USUAL_STEP * np.maximum(np.abs(x), np.abs(interior))) + TINY
    distance = np.abs(inward / units).max()
    fraction *= step_fraction(share_for(fraction) * distance)
    share = share_for(fraction)
    base = x + share * inward if share else x
    offsets = (base + fraction * offsets) - base
    return Stencil(base, offsets[offsets.any(axis=1)])
