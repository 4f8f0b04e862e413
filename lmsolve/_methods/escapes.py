"""Points that may be better than a stationary one: off a saddle or a plateau, or far away."""

import math
from collections.abc import Iterator

import numpy as np

from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.matrices import as_dense
from lmsolve._methods.lm import Descent
from lmsolve._types import Array

_MOST_VARIABLES = 100  # Saddles and plateaus beset parametric models, which are small.


def _is_singular(descent: Descent) -> bool:
    system = descent.plain.system
    is_small = len(system.scale) <= _MOST_VARIABLES
    return is_small and isinstance(system.jacobian, np.ndarray) and not system.is_easy(0.0)


def has_run_away(descent: Descent, start: Array) -> bool:
    """Whether variables have moved to where they have no effect: a plateau, or an asymptote."""
    x, modeller = descent.run.best.x, descent.modeller
    is_weak = (modeller.norms * x) ** 2 <= 1e-8 * modeller.level
    grown = np.abs(x) > 300 * np.abs(start)
    if not np.count_nonzero(is_weak | grown):
        return False
    grown &= start != 0
    if (grown & is_weak).any():
        return True
    is_lost = (modeller.norms == 0) & (x != start)
    is_free = descent.run.best_normal is None
    return bool(is_free and (is_lost.any() or (grown.any() and _is_singular(descent))))


def _dead_columns(descent: Descent) -> Array:
    box, modeller = descent.run.region.polyhedron, descent.modeller
    effects = modeller.norms * (modeller.reach + (modeller.reach == 0))
    return (effects <= 1e-8 * math.sqrt(2 * modeller.level)) & (box.lb < box.ub)


def misses_a_slope(descent: Descent) -> bool:
    """Whether the residuals respond in proportion to variables whose columns say they do not."""
    run, is_dead = descent.run, _dead_columns(descent)
    if run.objective.differences is not None or not is_dead.any():
        return False
    here = run.here
    for way in 1e-4, -1e-4:
        move = run.region.project(here.x + way * is_dead * descent.modeller.sizes).x - here.x
        whole, half = (
            run.evaluate(run.region.settle(here.x + share * move)).f
            - here.f
            - here.jacobian @ (share * move)
            for share in (1.0, 0.5)
        )
        if np.linalg.norm(whole) > max(
            10 * np.linalg.norm(whole - 2 * half), 1e-8 * np.linalg.norm(here.f)
        ):
            return True
    return False


def blind_moves(descent: Descent, is_start: bool) -> Iterator[Array]:
    """Yield points along which the Jacobian sees no change, though the cost may fall there."""
    x, model, box = descent.run.here.x, descent.plain, descent.run.region.polyhedron
    norms, reach = descent.modeller.norms, descent.modeller.reach
    residual_norm = math.sqrt(2 * descent.modeller.level)
    is_dead = _dead_columns(descent)
    has_dead, is_singular = bool(np.count_nonzero(is_dead)), _is_singular(descent)
    if not (has_dead or is_singular or is_start):
        return
    rng = np.random.default_rng(0)
    sizes = np.where(np.abs(x) > 1e-8 * reach, np.abs(x), reach)
    sizes += sizes == 0
    if has_dead and len(x) > _MOST_VARIABLES:
        yield from (x + length * is_dead * sizes for length in (0.5, -0.9))
        return
    if has_dead:
        if x[is_dead].any():  # A term such as exp(-x t) has died out.
            for factor in 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 0.0, 3.0:
                yield np.where(is_dead, factor * x, x)
        for length in 0.5, -0.5, 1e-3, -1e-3:
            yield x + length * is_dead * sizes
    basis = None
    if is_singular:
        unit = np.where(is_dead | (norms == 0), residual_norm / sizes, norms)
        # Rows for the equalities, so that the null space is one that the set allows.
        ties = np.vstack([np.eye(len(x))[box.lb == box.ub], as_dense(box.rows[box.is_equality])])
        ties = ties / unit / np.linalg.norm(ties / unit, axis=1, keepdims=True)
        stacked = np.vstack([model.system.jacobian / unit, ties])
        _, values, right = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
        basis = right[np.count_nonzero(values > 1e-6) :] / unit
    for _ in range(4):
        if basis is not None and len(basis):
            direction = rng.standard_normal(len(basis)) @ basis
        elif has_dead or is_start:
            direction = rng.standard_normal(len(x)) * sizes * (is_dead | is_start)
        else:
            return
        direction /= np.abs(direction / sizes).max()
        for length in 0.3, -0.02, 1e-3:
            yield x + length * direction


def restarts(start: Array, best: Array, box: Polyhedron) -> Iterator[Array]:
    """Yield the same few starts each time, ever farther out, and all over a box that is finite."""
    rng, n = np.random.default_rng(0), len(start)
    sizes = np.maximum(np.abs(start), np.abs(best))
    sizes[sizes == 0] = sizes.max() or 1.0
    for spread in (1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 10.0, 30.0)[:: 1 if n <= 500 else 4]:
        low = np.maximum(best - spread * sizes, box.lb)
        high = np.minimum(best + spread * sizes, box.ub)
        yield rng.uniform(low, high)
