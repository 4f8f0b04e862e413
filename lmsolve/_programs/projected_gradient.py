"""Matrix-free steps: accelerated projected gradients with restarts, in linear memory."""

import numpy as np

from lmsolve._geometry.region import Region
from lmsolve._programs.program import Program, Step, first_order_gap, step_to
from lmsolve._types import EPS

_MAXITER = 5000
_CHECK_EVERY = 5


class ProjectedGradient:
    route = "accelerated projected gradient"

    def __init__(self, region: Region) -> None:
        self._region = region
        self._lipschitz = 1.0

    def solve(self, model: Program, damping: float) -> Step:
        system, gradient = model.system, model.gradient
        metric = (self._region.metric(system.scale) / system.scale) ** 2
        rounding = 20 * EPS * (np.linalg.norm(model.x * system.scale) + np.linalg.norm(gradient))
        # Each point carries its product with the Hessian, so an iteration needs only one.
        p = curved = ahead = curved_ahead = np.zeros(len(gradient))
        momentum = 0
        self._lipschitz *= 0.8
        for nit in range(1, _MAXITER + 1):
            while True:
                stiffness = (self._lipschitz + damping) * metric
                target = ahead - (gradient + curved_ahead) / stiffness
                x = self._region.project(model.x + target / system.scale).x
                new = (x - model.x) * system.scale
                curved_new = system.curve(new) + damping * new
                move = new - ahead
                pull = stiffness * move
                met, allowed = move @ (curved_new - curved_ahead), move @ pull
                if not met > allowed + rounding * np.sqrt(allowed):
                    break
                self._lipschitz *= 1.2 * met / allowed
            if nit % _CHECK_EVERY == 0:
                error = curved_new - curved_ahead - pull
                is_exact = np.linalg.norm(error) <= rounding
                gap = 0.0 if is_exact else first_order_gap(error, new, curved_new)
                decrease = -new @ (gradient + 0.5 * curved_new)
                if gap <= max(model.accuracy * decrease, model.negligible):
                    break
            progress = new - p
            momentum = momentum + 1 if pull @ progress > 0 else 0
            weight = momentum / (momentum + 3)
            ahead = new + weight * progress
            curved_ahead = curved_new + weight * (curved_new - curved)
            p, curved = new, curved_new
        return step_to(x, model, damping, stiffness * (target - new), nit, gap)
