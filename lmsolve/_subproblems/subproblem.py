"""The subproblem that every solver solves, for a step or a projection, and its answer."""

import math
from typing import NamedTuple, Protocol

from lmsolve._linalg.damped_system import System
from lmsolve._types import Array, inner

LIGHT_DAMPING = 1e-8  # Beside columns of length 1. It keeps the factor of a gauge freedom regular.


class Subproblem(NamedTuple):
    """Minimise ``|residual + A p|^2 / 2 + damping |p|^2 / 2`` with ``x + p / scale`` in the set."""

    x: Array
    system: System
    residual: Array
    gradient: Array  # A.T @ residual
    # An inexact step may lose this share of the best decrease, or else this amount.
    accuracy: float
    negligible: float
    # A projection starts from an x outside the set. Its gap bounds ``(x - new) @ (y - new)`` over
    # the set, and must be within `negligible`, in no more than `maxiter` iterations.
    is_projection: bool = False
    maxiter: int | None = None
    # A step that may be the last needs a proof that it leaves no more than this share of `cost`.
    tolerance: float = math.inf
    cost: float = 0.0
    first_misfit: float = math.inf  # The norm of the residuals at the start of the solve.
    is_linear: bool = False  # If so, the next model will be this one, so any step may be the last.
    is_nonlinear: bool = False  # Whether the residuals are known not to be linear.
    is_correction: bool = False  # Of a step, which is worth no more work than that step took.

    @property
    def is_uncertified(self) -> bool:
        """Whether any near point of the set will do, with no proof of its gap."""
        return self.negligible == math.inf


class Dual(NamedTuple):
    """Each step y in the set has ``normal @ y <= offset``, and the Lagrangian is least near p.

    An infinite offset leaves the normal to the set's projection.
    """

    p: Array
    normal: Array  # Scaled, as p is.
    offset: float

    def slack(self, p: Array) -> float:
        return self.offset - inner(self.normal, p)


class Step(NamedTuple):
    x: Array  # The new point, which is in the set.
    p: Array
    jvp: Array  # A @ p
    length: float
    curvature: float  # jvp @ jvp
    decrease: float  # Of the model without its damping.
    damping: float
    normal: Array | None  # The constraints' term in the gradient at x, unscaled; None if zero.
    nit: int
    gap: float  # How much more an exact solve could gain, as the solver estimates it.
    resolution: float = 0.0  # The gap at which an iterative solver was allowed to stop.
    dual: Dual | None = None  # What the solver can offer toward a proof of the gap.
    is_stuck: bool = False  # The solver ran out of means, with more left to gain than it gained.
    is_along_tangent: bool = False  # It solved for a linearisation of the set.

    @property
    def max_decrease(self) -> float:
        """The most that the model offers; an exact step has ``decrease >= curvature / 2``."""
        return max(self.decrease, 0.5 * self.curvature) + self.gap


class Stepper(Protocol):
    """What the outer loop asks for its steps."""

    @property
    def route(self) -> str: ...

    def solve(self, subproblem: Subproblem, damping: float, /) -> Step: ...

    def reject(self) -> bool:
        """Take in that the last step could not be proved; return whether there is another way."""


def step_to(
    x: Array,
    subproblem: Subproblem,
    damping: float,
    scaled_normal: Array | None = None,
    nit: int = 0,
    gap: float = 0.0,
) -> Step:
    """Measure the step to x as it is, after whatever rounding and repair it went through."""
    system = subproblem.system
    d = x - subproblem.x
    jvp, p = system.jacobian.dot(d), d * system.scale
    curvature = inner(jvp, jvp)
    decrease = -inner(subproblem.gradient, p) - 0.5 * curvature
    normal = None if scaled_normal is None else scaled_normal * system.scale
    return Step(x, p, jvp, math.sqrt(inner(p, p)), curvature, decrease, damping, normal, nit, gap)
