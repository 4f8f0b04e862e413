"""Steps on any set with a conic form, by Clarabel."""

import numpy as np
import scipy.sparse as sp

from lmsolve._linalg.dense import shifted
from lmsolve._projection.conic.quadratic import QuadraticMinimiser
from lmsolve._projection.region import Region
from lmsolve._step.model import Model, Step, step_to


class ConicStep:
    route = "conic program (Clarabel)"

    def __init__(self, region: Region) -> None:
        self._minimiser = QuadraticMinimiser(region)
        self._length = np.inf

    def solve(self, model: Model, damping: float) -> Step:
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
            model.x, system.scale, hessian, model.gradient, size, model.accuracy
        )
        step = step_to(found.x, model, damping, found.normal, found.nit, found.gap)
        self._length = step.length
        return step
