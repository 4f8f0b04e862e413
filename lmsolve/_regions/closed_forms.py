"""Intersections whose projection needs at most a search for one multiplier."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.optimize import brentq

from lmsolve._geometry.block import Block
from lmsolve._geometry.region import Region
from lmsolve._shapes.diamond_ball import DiamondBall
from lmsolve._shapes.norm_ball import EuclideanBall
from lmsolve._shapes.second_order import LorentzCone
from lmsolve._shapes.semidefinite import Semidefinite
from lmsolve._shapes.variation import VariationBall
from lmsolve._types import EPS, TINY, Array

Nearest = Callable[[Array], Array]
_ROOM = 1 - 1e-6  # A set that comes no nearer to a ball's centre than this share only touches it.


def closed_form(linear: Region, blocks: Sequence[Block]) -> Nearest | None:
    """Return the projection on the intersection, if one is known."""
    n = len(linear.polyhedron.lb)
    if not linear.has_cheap_projection or any(block.matrix is not None for block in blocks):
        return None
    whole = [block for block in blocks if block.shape.count == 1 and block.height == n]
    budgets = [block for block in whole if isinstance(block.shape, DiamondBall | VariationBall)]
    balls = [block for block in whole if isinstance(block.shape, EuclideanBall)]
    others = [block for block in blocks if block not in budgets + balls]
    if len(budgets) == 1 and linear.is_box and not others:
        return _budget_in_box(budgets[0], linear, balls)
    if len(balls) != 1 or len(blocks) > 1 + linear.is_whole_space:
        return None
    if not (rest := budgets + others):
        return _cut_ball(balls[0], linear.nearest, _is_cone(linear))
    shape = rest[0].shape
    is_cone = isinstance(shape, LorentzCone) or (
        isinstance(shape, Semidefinite) and not shape.trace
    )
    return _cut_ball(
        balls[0], partial(_onto_block, rest[0]), is_cone and not np.any(rest[0].offset)
    )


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
    x[block.index] = block.shape.nearest(block.values(v)).ravel() - block.offset
    return x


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
        away = v - centre
        share = _root(lambda t: dnrm2(inner(centre + t * away) - centre) - radius, 0.0, 1.0)
        return inner(centre + share * away)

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
        def at(size: float) -> Array:
            resized = replace(budget, shape=replace(budget.shape, level=np.array([size])))
            return then(_onto_block(resized, v))

        if spent(x := then(v)) <= level:
            return x
        if abs(spent(x := at(level)) - level) <= 4 * EPS * level:
            return x
        least = level if spent(x) < level else EPS * level
        return at(_root(lambda size: spent(at(size)) - level, least, max(spent(v), level)))

    return nearest


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Return where a rising function is 0, or the end at which rounding hides that."""
    try:
        return float(brentq(function, low, high, xtol=TINY, rtol=4 * EPS, maxiter=200, disp=False))
    except ValueError:
        return low if function(low) > 0 else high
