"""The record that states a classic problem to every solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.checks import violation


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `0.5 * sum(fun(x)**2)` within `bounds`, `linear` and `convex(x) <= 0`.

    `convex` returns a list and uses operators alone, so that it takes an array or a cvxpy
    variable. `native` states the same constraints by one of lmsolve's own sets, where there
    is one. `best` is the least published cost, good to five digits or more. Runs that
    differ only in their start share a `name`.
    """

    name: str
    fun: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    best: float | None = None
    bounds: Bounds | None = None
    linear: LinearConstraint | None = None
    convex: Callable[[Any], list] | None = None
    native: Callable[[Any], Any] | None = None
    start: str = "x0"

    def __post_init__(self):
        # least_squares refuses a start outside the bounds, so every solver gets it clipped.
        x0 = np.array(self.x0, float)
        if self.bounds is not None:
            x0 = np.clip(x0, self.bounds.lb, self.bounds.ub)
        object.__setattr__(self, "x0", x0)

    @property
    def label(self):
        return f"{self.name} from {self.start}"

    @property
    def bounds_only(self):
        return self.linear is None and self.convex is None

    def cost(self, x):
        return 0.5 * float(np.sum(self.fun(x) ** 2))

    def violation(self, x):
        return violation(x, self.bounds, self.linear, self.convex)

    def declare(self, lm):
        """Return the constraints as a user of the module `lm` would write them."""
        sets = [part for part in (self.bounds, self.linear) if part is not None]
        if self.native:
            sets.append(self.native(lm))
        elif self.convex:
            sets.append(lambda x: [g <= 0 for g in self.convex(x)])
        return sets
