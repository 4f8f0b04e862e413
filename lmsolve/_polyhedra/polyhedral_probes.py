"""Difference probes that stay inside a polyhedron."""

import numpy as np

from lmsolve._geometry.null_space import free_directions
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Region, Stencil
from lmsolve._linalg.matrices import as_dense
from lmsolve._polyhedra import local_programs
from lmsolve._polyhedra.row_margins import AIM
from lmsolve._shapes.inward import step_fraction
from lmsolve._types import Array


def stencil(region: Region, margins: Array, x: Array, steps: Array) -> Stencil | None:
    """Probe along the equalities; `margins` says how far inside each other row is safe.

    Return None if p is too thin at x, in units of the steps, for a small program to find room.
    """
    p = region.polyhedron
    offsets = along_equalities(p, x, steps)
    blocked = _leaves(p, margins, x, offsets)
    if not blocked.any():
        return Stencil(x, offsets)
    offsets[blocked] *= -1.0
    if not _leaves(p, margins, x, offsets[blocked]).any():
        return Stencil(x, offsets)
    if (room := _room(region, x, _extremes(offsets), _extremes(offsets @ p.rows.T))) is None:
        return None
    base, lengths = room[0], np.full(len(offsets), room[1])
    for way in (-1.0, 1.0) if room[1] < 1 else ():  # Only the probes that need it are shortened.
        lengths[~_leaves(p, margins, base, way * offsets)] = way
    return Stencil(base, lengths[:, None] * offsets)


def room_for_subsets(region: Region, x: Array, steps: Array) -> tuple[Array, float] | None:
    p = region.polyhedron
    net, gross = p.rows @ steps, p.abs_rows @ np.abs(steps)
    return _room(region, x, _extremes(steps[None]), ((net - gross) / 2, (net + gross) / 2))


def _room(
    region: Region, x: Array, moves: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, float] | None:
    """Return a base near x, and the fraction that fits of these extreme moves and rows' changes."""
    p, flat, (down, up) = region.polyhedron, region.polyhedron.is_equality, moves
    fall, rise = (extreme * ~flat for extreme in changes)
    steps = np.maximum(up, -down)
    touched = ~flat & (p.abs_rows @ steps > 0)

    def spare(base: Array) -> Array:
        return 0.5 * AIM * touched * (p.abs_rows @ (np.abs(base) + steps))

    def fits(base: Array, fraction: float) -> bool:
        products, inset = p.products(base), spare(base)
        beyond = np.maximum(
            products + fraction * rise + inset - p.upper,
            p.lower - (products + fraction * fall - inset),
        )
        within = (base + fraction * up <= p.ub) & (base + fraction * down >= p.lb)
        return bool(within.all() and (beyond[touched] <= 0).all())

    if fits(x, 1.0):
        return x, 1.0
    around, units, divisors = _around(p, x, steps)
    inset, rounding = 4 * spare(x), AIM * np.abs(x)
    for fraction in 8.0 ** -np.arange(5):
        wanted = 1.05 * fraction  # The surplus covers the tolerance of the program.
        roomy = Polyhedron(
            around.lb - (wanted * down - rounding * (down < 0)) / units,
            around.ub - (wanted * up + rounding * (up > 0)) / units,
            around.rows,
            around.lower - (wanted * fall - inset) / divisors,
            around.upper - (wanted * rise + inset) / divisors,
        )
        shift = roomy.clip(np.zeros(len(x)))
        if roomy.violation(shift) > 0:
            if (found := local_programs.least_norm(roomy)) is None:
                continue
            shift = found
        for share in step_fraction(np.abs(shift).max()), 1.0:
            base = region.repair(x + share * units * shift)
            if fits(base, share * fraction):
                return base, float(share * fraction)
    return None


def _extremes(moves: Array) -> tuple[Array, Array]:
    """Return the least and the greatest entry of each column, counting a zero among them."""
    return moves.min(axis=0, initial=0.0), moves.max(axis=0, initial=0.0)


def _around(p: Polyhedron, x: Array, steps: Array) -> tuple[Polyhedron, Array, Array]:
    """Return p around x in units of `steps`, with those units and the rows' divisors."""
    moving = steps > 0
    units = np.where(moving, steps, 1.0)
    rows, divisors = local_programs.scaled_rows(p.rows, steps)
    products, is_flat = p.products(x), p.is_equality | (p.abs_rows @ steps == 0)
    lower, upper = (
        np.where(is_flat, 0.0, side - products) / divisors for side in (p.lower, p.upper)
    )
    lb, ub = (np.where(moving, bound - x, 0.0) / units for bound in (p.lb, p.ub))
    return Polyhedron(lb, ub, rows, lower, upper), units, divisors


def along_equalities(p: Polyhedron, x: Array, steps: Array) -> Array:
    """Return a probe for each free variable, in which the basic variables keep the equalities."""
    moving, flat = steps.nonzero()[0], p.is_equality
    if not (np.count_nonzero(flat) and len(moving)):
        offsets = np.zeros((len(moving), len(x)))
        offsets[np.arange(len(moving)), moving] = steps[moving]
        return offsets
    rows = p.rows[flat.nonzero()[0]]
    rows = as_dense(rows)
    # A basic variable moves both ways, so prefer one that is clear of its bounds.
    preference = np.where(np.minimum(x - p.lb, p.ub - x) >= steps, 1.0, 0.05)[moving]
    scaled, _ = local_programs.scaled_rows(rows[:, moving], steps[moving])
    directions = free_directions(scaled, preference)
    offsets = np.zeros((len(directions), len(x)))
    offsets[:, moving] = directions * steps[moving]
    return offsets


def _leaves(p: Polyhedron, margins: Array, x: Array, offsets: Array) -> Array:
    """Return which probes are outside a bound, or unsafe in an inequality that they change."""
    probes, flat = x + offsets, p.is_equality
    leaves = np.count_nonzero((probes < p.lb) | (probes > p.ub), axis=1) > 0
    if flat.all():
        return leaves
    products = probes @ p.rows.T
    excess = np.maximum(products - p.upper, p.lower - products)
    unsafe = excess + margins * (np.abs(probes) @ p.abs_rows.T) > 0
    return leaves | (unsafe & ~flat & (np.abs(offsets) @ p.abs_rows.T > 0)).any(axis=1)
