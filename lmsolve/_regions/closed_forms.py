"""Intersections whose projection needs at most a search for one multiplier."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.optimize import brentq

from lmsolve._errors import BackendError
from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.norm_ball import EuclideanBall
from lmsolve._shapes.second_order import LorentzCone
from lmsolve._shapes.semidefinite import Semidefinite
from lmsolve._shapes.separable import Separable
from lmsolve._shapes.variation import VariationBall
from lmsolve._types import EPS, TINY, Array

Nearest = Callable[[Array], Array]
_NEAR = 1.3  # The factor within which a guess at a multiplier is hoped to be.
_MOST_WIDENINGS = 20  # Of a bracket, fourfold each; a multiplier beyond that counts as infinite.
_ROOM = 1 - 1e-6  # A set that comes no nearer to a ball's centre than this share only touches it.


def closed_form(linear: Region, blocks: Sequence[Block]) -> Nearest | None:
    """Return the projection on the intersection, if one is known."""
    p = linear.polyhedron
    if not (linear.has_cheap_projection and all(block.factor for block in blocks)):
        return None
    whole = [b for b in blocks if b.shape.count == 1 and b.height == len(p.lb) and b.matrix is None]
    budgets = [block for block in whole if isinstance(block.shape, DiamondBall | VariationBall)]
    balls = [block for block in whole if isinstance(block.shape, EuclideanBall)]
    others = [block for block in blocks if block not in balls]
    if len(budgets) == len(others) == 1 and linear.is_box:
        return _budget_in_box(budgets[0], linear, balls)
    if len(balls) == 1 and not others:
        return _cut_ball(balls[0], linear.nearest, _is_cone(linear))
    if len(others) != 1 or len(balls) + len(p.lower) > 1 or not _implies_bounds(others[0], p):
        return None
    shape, inner = others[0].shape, partial(_onto_block, others[0])
    if not balls:
        # With a row, each trial would be an eigendecomposition, and splitting needs fewer.
        return _cut_by_row(p, inner) if isinstance(shape, Separable) else None
    is_cone = isinstance(shape, LorentzCone) or (
        isinstance(shape, Semidefinite) and not shape.trace
    )
    return _cut_ball(balls[0], inner, is_cone and not np.any(others[0].offset))


def _implies_bounds(block: Block, p: Polyhedron) -> bool:
    lb = np.full(len(p.lb), -np.inf)
    if isinstance(block.shape, Separable) and block.matrix is None:
        lb[block.variables] = block.shape.least_entry - block.offset
    return bool((p.lb <= lb).all() and p.ub.min() == np.inf)


def _is_cone(linear: Region) -> bool:
    p = linear.polyhedron
    limits = np.concatenate([p.lb, p.ub, p.lower, p.upper])
    return not limits[np.isfinite(limits)].any()


def _centre(block: Block) -> Array:
    centre = np.zeros(block.height)
    centre[block.variables] -= block.offset
    return centre


def _onto_block(block: Block, v: Array) -> Array:
    x = v.copy()
    z = block.shape.nearest(block.values(v)).ravel() - block.offset
    x[block.index] = z if block.matrix is None else block.matrix.T @ z / block.factor**2
    return x


def _cut_by_row(p: Polyhedron, inner: Nearest) -> Nearest | None:
    """The row's multiplier shifts v along it, before `inner` projects that."""
    if not p.has_rows:
        return inner
    a, lower, upper = as_dense(p.rows)[0], p.lower[0], p.upper[0]

    def onto(v: Array, lower: float, upper: float) -> Array | None:
        at = cache(lambda t: inner(v - t * a))
        if (target := min(max(a @ at(0.0), lower), upper)) == a @ at(0.0):
            return at(0.0)
        near, far = 0.0, 2 * (a @ at(0.0) - target) / (a @ a)
        for _ in range(_MOST_WIDENINGS):
            if (a @ at(far) - target) * far <= 0:
                return at(_root(lambda t: target - a @ at(t), min(near, far), max(near, far)))
            near, far = far, 4 * far
        return None

    def nearest(v: Array) -> Array:
        if (x := onto(v, lower, upper)) is None:
            raise BackendError("The multiplier of a linear row could not be found.")
        return x

    # The row must cut through the inside of the shape, or its multiplier may be infinite.
    if (x := onto(np.zeros(len(a)), lower, upper)) is None:
        return None
    room = (1 - _ROOM) * (np.abs(a) @ np.abs(x))
    sides = onto(x, lower + room, np.inf), onto(x, -np.inf, upper - room)
    return None if any(side is None for side in sides) else nearest


def _cut_ball(ball: Block, inner: Nearest, is_cone: bool) -> Nearest | None:
    """The ball's multiplier pulls v toward the centre, before `inner` projects it."""
    centre, radius = _centre(ball), float(ball.shape.level[0])
    only_scales = is_cone and not centre.any()
    if not dnrm2(inner(centre) - centre) < _ROOM * radius:
        return None

    def nearest(v: Array) -> Array:
        x = inner(v)
        if (distance := dnrm2(x - centre)) <= radius:
            return x
        if only_scales:
            return x * (radius / distance)
        at = cache(lambda t: x if t == 1 else inner(centre + t * (v - centre)))
        return at(_root_from(lambda t: dnrm2(at(t) - centre) - radius, radius / distance, 0.0, 1.0))

    return nearest


def _budget_in_box(budget: Block, box: Region, balls: list[Block]) -> Nearest | None:
    """Project on a budget of another size, and then on the rest, which brings it to this size.

    That holds for the 1-norm in any box, and for variation in a box that is the same throughout.
    Where the box is a cone, a ball around the origin only scales the answer.
    """
    p, level = box.polyhedron, float(budget.shape.level[0])
    is_shifted = any(np.any(block.offset) for block in (budget, *balls))
    is_uneven = (p.lb != p.lb[0]).any() or (p.ub != p.ub[0]).any()
    if isinstance(budget.shape, VariationBall) and (is_uneven or is_shifted):
        return None
    if balls and (len(balls) > 1 or is_shifted or not _is_cone(box)):
        return None
    then = _cut_ball(balls[0], box.nearest, True) if balls else box.nearest

    def spent(x: Array) -> float:
        return float(budget.shape.value(budget.values(x))[0])

    if then is None or not spent(then(_centre(budget))) < _ROOM * level:
        return None

    def nearest(v: Array) -> Array:
        @cache
        def at(size: float) -> Array:
            resized = replace(budget, shape=replace(budget.shape, level=np.array([size])))
            return then(_onto_block(resized, v))

        if spent(x := then(v)) <= level:
            return x
        if abs(spent(x := at(level)) - level) <= 4 * EPS * level:
            return x
        least, most = level if spent(x) < level else EPS * level, max(spent(v), level)
        guess = min(level * level / (spent(x) + TINY), most)
        return at(_root_from(lambda size: spent(at(size)) - level, guess, least, most))

    return nearest


def _root_from(function: Callable[[float], float], guess: float, low: float, high: float) -> float:
    """Return what `_root` does, trying a narrow bracket around a positive guess first."""
    if function(guess) > 0:
        near = max(guess / _NEAR, low)
        return _root(function, near, guess) if function(near) <= 0 else _root(function, low, near)
    near = min(guess * _NEAR, high)
    return _root(function, guess, near) if function(near) >= 0 else _root(function, near, high)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Return where a rising function is 0, or the end at which rounding hides that."""
    try:
        return float(brentq(function, low, high, xtol=TINY, rtol=30 * EPS, maxiter=200, disp=False))
    except ValueError:
        return low if function(low) > 0 else high
