"""Steps on any set with a conic form: by Clarabel, or where that falls short by a barrier."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.conic.central_path import CentralPath, is_affordable
from lmsolve._geometry.conic.quadratic import QuadraticMinimiser
from lmsolve._geometry.region import Region
from lmsolve._linalg.dense import shifted
from lmsolve._programs.certificate import Certifier, gain, is_enough, with_gap
from lmsolve._programs.program import Program, Step, step_to

_PATIENCE = 3  # After so many steps that the barrier method had to finish, it goes first.
_QUICK = 100  # With more variables and auxiliaries, it is far slower than Clarabel,
_HARMLESS = 1e-10  # and is not worth running for a gap of this share of the squared residuals.


class ConicStep:
    def __init__(self, region: Region) -> None:
        self._region, self._minimiser = region, QuadraticMinimiser(region)
        self._certifier = Certifier()
        self._length, self._rescues = np.inf, 0

    @property
    def route(self) -> str:
        return "conic program (Clarabel)" + (", or else barrier method" if self._rescues else "")

    def solve(self, model: Program, damping: float) -> Step:
        if not is_affordable(self._minimiser.body):
            return self._by_clarabel(model, damping)
        first, is_quick = None, self._minimiser.body.system.width <= _QUICK
        if self._rescues < _PATIENCE:
            with suppress(BackendError):
                first = self._by_clarabel(model, damping, attempts=2 if is_quick else 5)
            harmless = 0.0 if is_quick else _HARMLESS * (model.residual @ model.residual)
            if first is not None and (is_enough(first, model) or first.gap <= harmless):
                return first
        if (barrier := self._by_barrier(model, damping)) is None:
            return self._by_clarabel(model, damping)
        if not is_enough(barrier, model):
            with suppress(BackendError):
                first = self._by_clarabel(model, damping)
        if first is not None:
            # Clarabel's step lies on its face exactly, so prefer it if the barrier's bound allows.
            if (gap := barrier.gap + gain(barrier) - gain(first)) >= 0:
                first = with_gap(first, model, gap)
            if gain(first) >= gain(barrier) or is_enough(first, model):
                return first
        self._rescues += 1
        return barrier

    def _by_barrier(self, model: Program, damping: float) -> Step | None:
        body, scale = self._minimiser.body, model.system.scale
        left, values, right = self._certifier.svd(model.system)
        matrix, residual = values[:, None] * right, model.residual @ left
        if not residual.any():
            return step_to(model.x, model, damping)
        if damping:
            matrix = np.vstack([matrix, np.sqrt(damping) * np.eye(len(scale))])
            residual = np.append(residual, np.zeros(len(scale)))
        path = CentralPath(body, model.x, scale, matrix * scale, residual)
        if (found := path.follow(model.accuracy, model.negligible)) is None:
            return None
        step = step_to(self._minimiser.member(found.x), model, damping, nit=found.nit)
        slope = model.system.gradient(model.residual + step.image) + damping * step.p
        if gain(step) < 0:
            step = step_to(model.x, model, damping, nit=found.nit)
        return with_gap(step._replace(normal=-slope * scale), model, -found.bound - gain(step))

    def _by_clarabel(self, model: Program, damping: float, attempts: int = 5) -> Step:
        system = model.system
        hessian, border = system.hessian, system.border
        if isinstance(hessian, np.ndarray):
            hessian = shifted(hessian, damping)
        else:
            hessian = hessian + damping * sp.eye_array(len(model.x))
            if border is not None and len(border):
                hessian = hessian + sp.csr_array(border).T @ sp.csr_array(border)
        slope = float(np.linalg.norm(model.gradient)) / (1 + damping)
        size = min(slope, max(self._length, 1e-6 * slope)) or 1.0
        found = self._minimiser.minimise(
            model.x, system.scale, hessian, model.gradient, size, model.accuracy, attempts
        )
        step = step_to(found.x, model, damping, found.normal, found.nit, found.gap)
        self._length = step.length
        weights = self._region.metric(system.scale) / system.scale
        return self._certifier.checked(step, model, weights, doubt=found.doubt)
