"""The tolerances. Each compares like with like, so none depends on units."""

import math

import numpy as np

from lmsolve._methods.modeller import Modeller
from lmsolve._methods.noise import Noise
from lmsolve._methods.run import Ending, Limits
from lmsolve._residuals.objective import Iterate
from lmsolve._status import Status
from lmsolve._step.model import Model, Step
from lmsolve._types import EPS, Array

FTOL, XTOL, GTOL = 1e-11, 1e-10, 1e-10
_RESOLVED_FTOL = 1e-13  # Below this the cost cannot tell points apart, but the gradient still can.


class Tolerances:
    def __init__(self, limits: Limits, modeller: Modeller, noise: Noise, x: Array) -> None:
        self._modeller, self._noise = modeller, noise
        self.ftol, self._xtol, self._gtol = limits.ftol, limits.xtol, limits.gtol
        if limits.fatol is not None:  # Loose tolerances must not end the search for a root.
            self.ftol, self._xtol, self._gtol = FTOL, 0.0, 0.0
        self.is_tight = self.ftol < _RESOLVED_FTOL
        self.reach = np.abs(x)  # The greatest size that each variable has had.

    def note(self, x: Array) -> None:
        np.maximum(self.reach, np.abs(x), out=self.reach)

    def sizes(self, x: Array) -> Array:
        """Return a positive size for each variable, which does not vanish with it."""
        sizes = np.maximum(np.abs(x), 1e-3 * self.reach)
        return sizes + (sizes == 0)

    def verdict(self, here: Iterate, model: Model, step: Step) -> Ending | None:
        """Judge `here` by its undamped step. A damped one is short for other reasons."""
        if step.damping:
            return None
        share = step.promise / self._modeller.level if step.promise else 0.0
        is_flat = share <= self.ftol and not self.is_tight
        is_short = self._is_short(here, step)
        if share <= self._gtol and (cosine := self._cosine(here, step)) <= self._gtol:
            return Ending(
                Status.GTOL,
                f"`gtol` is met: the scaled projected gradient is {cosine:.2g} <= {self._gtol:.2g}.",
            )
        if not (is_flat or is_short):
            return None
        flat = f"the model offers {share:.2g} of the cost, within `ftol` = {self.ftol:.2g}"
        short = f"no variable would change by more than `xtol` = {self._xtol:.2g} of its size"
        if is_flat and is_short:
            return Ending(Status.FTOL_AND_XTOL, f"Converged: {flat}, and {short}.")
        return Ending(
            *(
                (Status.FTOL, f"Converged: {flat}.")
                if is_flat
                else (Status.XTOL, f"Converged: {short}.")
            )
        )

    def _is_short(self, here: Iterate, step: Step) -> bool:
        if not self._xtol or step.gap > max(step.curvature, step.decrease):
            return False
        # A variable that goes to zero never settles relative to itself.
        allowed = self._xtol * np.abs(here.x) + 8 * EPS * self.reach
        return not np.count_nonzero(np.abs(step.x - here.x) > allowed)

    def _cosine(self, here: Iterate, step: Step) -> float:
        """Return the greatest cosine between the residuals and a column, less the constraints."""
        slopes = np.abs(here.gradient if step.normal is None else here.gradient + step.normal)
        norms = self._modeller.norms
        cosines = np.divide(slopes, norms, out=np.zeros(len(norms)), where=norms > 0)
        return float(cosines.max()) / (math.sqrt(2 * self._modeller.level) or 1.0)
