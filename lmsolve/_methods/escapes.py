"""Points that may be better than a stationary one: off a saddle or a plateau, or far away."""

import math
from collections.abc import Iterator

import numpy as np

from lmsolve._projection.polyhedron import Polyhedron
from lmsolve._residuals.objective import Iterate
from lmsolve._step.model import Model
from lmsolve._types import Array

_MOST_VARIABLES_FOR_SVD = 200


def blind_moves(
    here: Iterate, model: Model, norms: Array, reach: Array, is_start: bool
) -> Iterator[Array]:
    """Yield points along which the Jacobian sees no change, though the cost may fall there."""
    x, residual_norm = here.x, math.sqrt(model.residual.dot(model.residual))
    is_dead = norms * np.where(reach > 0, reach, 1.0) <= 1e-8 * residual_norm
    has_dead = bool(np.count_nonzero(is_dead))
    is_small = isinstance(model.system.jacobian, np.ndarray) and len(x) <= _MOST_VARIABLES_FOR_SVD
    is_singular = is_small and not model.system.is_easy(0.0)
    if not (has_dead or is_singular or is_start):
        return
    rng = np.random.default_rng(0)
    sizes = np.where(np.abs(x) > 1e-8 * reach, np.abs(x), reach)
    sizes += sizes == 0
    if has_dead:
        if x[is_dead].any():  # A term such as exp(-x t) has died out.
            for factor in 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 0.0, 3.0, 30.0:
                yield np.where(is_dead, factor * x, x)
        for length in 0.5, -0.5, 1e-3, -1e-3:
            yield x + length * is_dead * sizes
    basis = None
    if is_singular:
        unit = np.where(is_dead, residual_norm / sizes, norms)
        _, values, right = np.linalg.svd(np.linalg.qr(model.system.jacobian / unit, mode="r"))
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
