"""What the regions with a closed-form projection share."""

import numpy as np

from lmsolve._errors import BackendError
from lmsolve._geometry.region import NOT_FINITE, Region, common_weight
from lmsolve._types import Array


class ExactRegion(Region):
    """A set that ties all its variables together, and projects in one step."""

    @property
    def has_cheap_projection(self) -> bool:
        return True

    def settle(self, x: Array) -> Array:
        return self.project(x).x

    def metric(self, scale: Array) -> Array:
        return np.full(len(scale), common_weight(scale))


def finite(size: float) -> float:
    """Return the size of a point, after checking that the point can be projected."""
    if not size < np.inf:
        raise BackendError(NOT_FINITE)
    return size
