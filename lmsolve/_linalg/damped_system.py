"""The damped least-squares problem of one Jacobian, in scaled variables.

Here and in the layers above, ``A = J / scale``, a step d is ``p = scale * d``, and
``H = A.T @ A``. The scale keeps the columns of A at length 1 or less.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from lmsolve._linalg.fill_estimates import Factoring, factoring
from lmsolve._linalg.timings import product_seconds
from lmsolve._types import Array, Matrix, inner


class System(ABC):
    """It keeps its factorisations, and may take over symbolic work from the one before it."""

    route: ClassVar[str]
    will_recur = False  # Whether others of its pattern will follow, which repays more analysis.

    def __init__(self, jacobian: Matrix, scale: Array, previous: "System | None" = None) -> None:
        self.jacobian, self.scale = jacobian, scale
        # The pattern seldom changes much from one Jacobian to the next.
        self.known_factoring: Factoring | None = previous.known_factoring if previous else None
        self._part: System | None = None
        self._last_part: System | None = previous._last_part if previous else None

    @property
    def factoring(self) -> Factoring:
        """What factors of H would cost."""
        self.known_factoring = self.known_factoring or factoring(self.jacobian)
        return self.known_factoring

    @cached_property
    def product_seconds(self) -> float:
        """About how long `hessp` takes."""
        return 2 * product_seconds(self.jacobian)

    @property
    def direct(self) -> "System":
        """The same system, in a form that has `hessian`, `parts` and direct solves."""
        return self

    @property
    def hessian(self) -> Matrix:
        """H, less the long rows if it is sparse."""
        return self.direct.hessian

    @property
    def parts(self) -> tuple[Matrix, Matrix | None]:
        """A core, and the border of long rows of A, for which ``H = core + border.T @ border``."""
        return self.direct.parts

    @abstractmethod
    def solve(self, damping: float, residual: Array, gradient: Array, accuracy: float) -> Array:
        """Return the least p that minimises ``|residual + A p|^2 + damping |p|^2``.

        `gradient` is ``A.T @ residual``. An iterative solve may lose the share `accuracy` of the
        decrease, and raises `Unfinished` if it cannot do that well.
        """

    def on(self, is_free: Array) -> "System":
        """Return the system of the variables in a mask, which is the same at every call."""
        if self._part is None:
            columns = self.jacobian[:, is_free], self.scale[is_free]
            self._part = self._last_part = type(self)(*columns, self._last_part)
            self._part.will_recur = self.will_recur
        return self._part

    def is_easy(self, damping: float) -> bool:
        """Whether `solve` needs no slow fallback."""
        return True

    @cached_property
    def _transpose(self) -> Matrix:
        return self.jacobian.T

    def gradient(self, residual: Array) -> Array:
        return (self._transpose @ residual) / self.scale

    def jvp(self, p: Array) -> Array:
        return self.jacobian @ (p / self.scale)

    def hessp(self, p: Array) -> Array:
        """Return ``H @ p``."""
        return self.gradient(self.jvp(p))

    def rough_hessp(self, p: Array) -> Array:
        """Return ``H @ p`` the quickest way, which may lose the directions of least curvature."""
        return self.hessp(p)


class Unfinished(Exception):
    """An iterative solve ran out of iterations; `p` is what it had reached."""

    def __init__(self, p: Array) -> None:
        self.p = p


def refined(
    system: System,
    damping: float,
    gradient: Array,
    p: Array,
    solve: Callable[[Array], Array],
    accuracy: float = 0.0,
) -> Array:
    """Improve p by conjugate gradients, within the subspace that `solve` maps to.

    A factorisation of H needs a floor under its pivots, which cuts short the directions of least
    curvature. Products with A itself bring them back.
    """
    hessp = system.hessp(p) + damping * p
    residual = -gradient - hessp
    negligible = max(accuracy, 1e-12) * abs(inner(p, hessp))
    direction, previous = np.zeros_like(p), 1.0
    for _ in range(50):
        correction = solve(residual)
        size = inner(residual, correction)
        if not size > negligible:
            break
        direction = correction + size / previous * direction
        hessp = system.hessp(direction) + damping * direction
        curvature = inner(direction, hessp)
        if not curvature > 1e-10 * size:  # The direction is in the null space of A.
            break
        p, residual = p + size / curvature * direction, residual - size / curvature * hessp
        previous = size
    return p
