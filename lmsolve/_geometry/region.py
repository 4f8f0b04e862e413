"""What the solver may ask of a compiled set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from lmsolve._errors import BackendError
from lmsolve._geometry.block import Block
from lmsolve._geometry.polyhedron import Polyhedron
from lmsolve._linalg.fill_estimates import Factoring, factoring
from lmsolve._linalg.timings import pass_seconds
from lmsolve._shapes.conic_form import ConicForm
from lmsolve._types import Array, Matrix

NOT_FINITE = "A point with NaN or infinite entries cannot be moved into the set."
_CHEAP_PASSES, _COSTLY_PASSES = 20, 3000  # Over x, in a formula and in an iterative projection.
# Takes residuals, their Jacobian, a start and a convex set, and returns its best point.
RootSearch: TypeAlias = Callable[[Callable[..., Any], Callable[..., Any], Array, "Region"], Array]


@dataclass(frozen=True, eq=False)
class Projection:
    """A point of the set near v, and how good a projection it is.

    Attributes
    ----------
    x : ndarray
        A point of the set.
    gap : float
        A bound on ``(v - x) @ (y - x)`` over all y in the set: 0 for an exact projection, and
        inf where no bound could be proved.
    nit : int
        Iterations of the back end; 0 for a closed form.
    certified : bool
        Whether `gap` is within the `eps` that was asked for, or within the back end's full
        accuracy where `eps` is smaller than that.

    Examples
    --------
    >>> from lmsolve import NonNegative, Projector
    >>> Projector(NonNegative(), 2)([3.0, -1.0])
    Projection(x=array([3., 0.]), gap=0.0, nit=0, certified=True)
    """

    __module__ = "lmsolve"

    x: Array
    gap: float = 0.0
    nit: int = 0
    certified: bool = True


class Stencil(NamedTuple):
    """Where to probe for a difference Jacobian: `base` and each ``base + offsets[k]``."""

    base: Array
    offsets: Matrix


class Region(ABC):
    """A set compiled for one dimension. It may hold warm starts, so it serves one solve.

    Every point that a method returns keeps the feasibility guarantee: bounds hold exactly,
    equalities to 1e-12 relative, and other inequalities with a few units of rounding to spare
    where the set has room for that. A method that cannot do so raises `BackendError`.

    The ways into the set, from the most thorough:

    - `project`: near the nearest point, with a proof of how near.
    - `projected`: the nearest point, with no proof.
    - `nearest`: the same for an inner loop, and alone may be outside by rounding.
    - `rough_projection`: any near point. It is a whole QP where the set has nothing cheaper.
    - `first_member`: a start. Only smooth constraints use its search for a root.
    - `repair`: for a point that is outside only by a solver's tolerance.
    """

    # Bounds and rows that hold on the set; they are the whole set where `is_polyhedral`.
    polyhedron: Polyhedron
    is_polyhedral: bool = False
    is_convex: bool = True
    is_conic: bool = True  # Whether it has a conic form, which an oracle lacks.
    # What a proof may add to the scaled Hessian, since the set bends away from its linearisation.
    least_curvature: float = 0.0
    normal_error: float = 0.0  # The relative error in the rows of `tangent`.

    @property
    def is_box(self) -> bool:
        return self.is_polyhedral and not self.polyhedron.has_rows

    @property
    def is_whole_space(self) -> bool:
        return self.is_box and not self.polyhedron.has_bounds

    @property
    @abstractmethod
    def route(self) -> str:
        """Words for how the set is projected, such as "exact: simplex"."""

    @property
    def has_cheap_projection(self) -> bool:
        """Whether `project` is exact and direct, and so fit for an inner loop."""
        return False

    @property
    def projection_seconds(self) -> float:
        """About how long `nearest` takes."""
        passes = _CHEAP_PASSES if self.has_cheap_projection else _COSTLY_PASSES
        return passes * pass_seconds(len(self.polyhedron.lb))

    @property
    def bounding_box(self) -> Polyhedron:
        """Bounds that hold on the set, as tight as can cheaply be found."""
        return self.polyhedron

    @property
    def blocks(self) -> list[Block] | None:
        """The set as blocks for splitting, or None if it is best projected as a whole."""
        return None

    @cached_property
    def coupling_rows(self) -> list[Matrix]:
        """The matrices by which the constraints tie variables together."""
        p = self.polyhedron
        if self.is_polyhedral or self.blocks is None:
            return [p.rows] if p.has_rows else []
        return [block.full_matrix(len(p.lb)) for block in self.blocks if block.matrix is not None]

    @cached_property
    def projection_factoring(self) -> Factoring:
        """What it costs to factorise those with a diagonal. The start and the steps share it."""
        return factoring(sp.eye_array(len(self.polyhedron.lb), format="csr"), self.coupling_rows)

    @abstractmethod
    def project(self, v: Array, eps: float = 0.0) -> Projection:
        """Return an eps-projection of v; raise `InfeasibleError` if the set is empty."""

    def nearest(self, v: Array) -> Array:
        """Return the projection for an inner loop: a formula's rounding may leave it outside."""
        return self.project(v).x

    def projected(self, v: Array) -> Array:
        """Return the projection, in the set, without the work of proving its gap."""
        return self.project(v).x if self.has_cheap_projection else self.nearest(v)

    @abstractmethod
    def contains(self, x: Array) -> bool:
        """Whether x keeps the feasibility guarantee as it is; a point on the boundary does."""

    @abstractmethod
    def violation(self, x: Array) -> float:
        """Return the worst violation of a constraint, in its own units."""

    @abstractmethod
    def repair(self, x: Array) -> Array:
        """Return a point of the set next to x, which is in it but for a solver's tolerance."""

    @abstractmethod
    def stencil(self, x: Array, steps: Array) -> Stencil:
        """Return probes in the set, around its point x, that span the set's affine hull.

        Variable j moves by about ``steps[j]`` at most. The offsets are independent rows of a dense
        array. The base is x itself where possible, and otherwise as near to it as can be.
        """

    def metric(self, scale: Array) -> Array:
        """Return weights like `scale`, in whose norm `project` is still the nearest point.

        They are equal within each block of variables that the set ties together.
        """
        return np.full(len(scale), common_weight(scale))

    def conic_form(self) -> ConicForm | None:
        """Return the whole set for Clarabel, or None if it is known only through an oracle."""
        return None

    def room_for(self, x: Array, steps: Array) -> tuple[Array, float] | None:
        """Return a base in the set near x, and a fraction in (0, 1], for grouped probes.

        From the base, any subset of the variables can take that fraction of its steps, and keep
        the bounds and the inequality rows. Return None if there is no such base, or if the set is
        not polyhedral.
        """
        return None

    def first_member(self, x: Array, search: RootSearch) -> Array:
        """Return a point of the set near x, which may be far outside."""
        return self.projected(x)

    def stepper(self, algebra: Any) -> Any:
        """Return a `Stepper` of the set's own, if the solvers of convex subproblems will not do."""
        return None

    def lifted(self, member: Array | None = None) -> Any:
        """Return the `LiftedSet` by which the region repairs its own points, if there is one."""
        return None

    def tangent(self, x: Array) -> "Region":
        """Return the convex set that agrees with this one to first order at its point x."""
        return self

    def smooth_rows(self, x: Array) -> list[tuple[Matrix, Array, Array, Array]]:
        """Return each constraint function's Jacobian, values, and lower and upper limits."""
        return []

    def leverage(self, x: Array) -> Array:
        """Return by what share of their terms a unit move of each variable changes those."""
        return np.zeros(len(x))

    def movable(self, x: Array) -> Array:
        """Return which variables might move on their own."""
        return self.polyhedron.lb < self.polyhedron.ub

    def may_be_saddle(self, x: Array, has_descended: bool, is_held: bool) -> bool:
        """Whether probes in any direction might lead down from a stationary x.

        Where the set's normal is what stops a start, dear projections would find no saddle.
        """
        return not has_descended and (not is_held or self.has_cheap_projection)

    def interior_point(self, near: Array) -> Array:
        """Return a point of the set, as far inside as is known."""
        return self.repair(near)

    def minimize_linear(self, c: Array) -> Array | None:
        """Return a point of the set that minimises ``c @ x``, or None if none can be found."""
        return None

    def rough_projection(self, v: Array) -> Array:
        """Return a point of the set near v by cheap means, as a start for an iterative method."""
        return self.project(v, float("inf")).x


def common_weight(scale: Array) -> float:
    """Return the one weight that stands for `scale` on variables that a set ties together."""
    return float(scale.max())


def finite(x: Array) -> Array:
    """Return x, after checking that it can be projected."""
    if not np.isfinite(x).all():
        raise BackendError(NOT_FINITE)
    return x
