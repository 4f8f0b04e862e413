"""A bare trust-region loop: few parameters, at most a box, and a smooth, well-scaled model.

Such a problem takes a few dozen calls of a cheap model, so the main loop's set-up and safeguards
would cost several times as much as the work. This loop has none. It only notices when it would
need one, and then leaves the problem to the main loop.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from lmsolve._minimiser import trust_rules as rules
from lmsolve._minimiser.small_model import Move, NeedsSafeguards, NormalEquations, SmallBox
from lmsolve._tolerances import NO_GAIN
from lmsolve._types import EPS, Array, norm, sizes_or_one

MOST_PARAMETERS, MOST_ENTRIES = 30, 10**7
MOST_CALLS = 30  # Not counting probes.
# Gauss-Newton is slow if its predicted decrease shrinks less than this,
# once it is this small beside the cost.
_SLOW, _NEAR = 1e-3, 1e-2
_WEAK = 1e-4  # A parameter whose whole size explains less of the misfit may have run away.
_ERROR_FOR_ANSWER = 1e-3  # An error in the inverse of the Jacobian that still proves convergence.


class SmallProblem(Protocol):
    """What the loop calls. Any of these may raise `NeedsSafeguards`."""

    magnitude: float  # The norm of the values that the residuals are differences of.
    variation: float  # The change in those values over which the model bends.

    def evaluate(self, x: Array) -> tuple[Array, float]:
        """Return the residuals and the cost."""

    def linearise(self, x: Array, f: Array, norms: Array | None) -> tuple[Array, Array | None]:
        """Return the transposed Jacobian and its difference steps, given the last one's norms."""

    def moved(self, model: NormalEquations, cost: float, move: Move, last_x: Array) -> None:
        """Take note of an accepted step."""


class Minimum(NamedTuple):
    x: Array
    f: Array
    cost: float
    model: NormalEquations  # At x, or a negligible step before it.
    columns: Array  # The transposed Jacobian of `model`.
    inverse: Array  # Of the Cholesky factor of the whole Hessian.
    error: float  # Of the Jacobian, as inversion magnifies it.
    magnitude: float  # Of the model's terms.

    def message(self, ftol: float) -> str:
        if (offer := self.model.max_decrease) > ftol * self.cost:
            return (
                f"Converged: another step offers {offer:.2g}, which is lost in the cost's rounding."
            )
        share = offer / self.cost if offer else 0.0
        return (
            f"Converged: another step offers {share:.2g} of the cost, within `ftol` = {ftol:.2g}."
        )


def small_minimum(
    problem: SmallProblem, x: Array, f: Array, cost: float, box: SmallBox, ftol: float
) -> Minimum:
    """Iterate until the undamped step promises at most `ftol` of the cost, or its rounding."""
    start_sizes, first_cost, calls = sizes_or_one(x), cost, 1
    columns, steps = problem.linearise(x, f, None)
    model = guide = NormalEquations(x, columns.dot(f), columns.dot(columns.T), box)
    scale = norms = np.sqrt(model.hessian.diagonal())
    size, slope = norm(scale * x), norm(model.gradient / scale)
    radius, damping = rules.first_radius_and_damping(size, math.sqrt(2 * cost), slope)
    while model.max_decrease > ftol * cost + 4 * EPS * problem.magnitude * math.sqrt(2 * cost):
        if (calls := calls + 1) == MOST_CALLS:
            raise NeedsSafeguards
        move = guide.move(scale, radius, damping)
        trial_f, trial_cost = problem.evaluate(move.x)
        ratio = (cost - trial_cost) / move.decrease if move.decrease > 0 else -math.inf
        radius, damping = rules.next_radius_and_damping(
            radius, move.damping, move.length, move.curvature, ratio
        )
        if ratio > rules.LEAST_RATIO:
            last, x, f, cost = model, move.x, trial_f, trial_cost
            columns, steps = problem.linearise(x, f, norms)
            model = NormalEquations(x, columns.dot(f), columns.dot(columns.T), box)
            norms = np.sqrt(model.hessian.diagonal())
            scale = np.maximum(scale, norms)
            problem.moved(model, cost, move, last.x)
            is_slow = (
                _SLOW * last.max_decrease < model.max_decrease and last.max_decrease < _NEAR * cost
            )
            guide = model.with_secant(last) if is_slow and not move.damping else model
    if cost >= (1 - NO_GAIN) * first_cost:  # A start that is stationary may well be a saddle.
        raise NeedsSafeguards
    soundness = _soundness(problem, model, steps, np.maximum(np.abs(x), start_sizes), cost)
    # The last step is too short to change the Jacobian, but it still adds digits to x.
    move = guide.move(scale, math.inf)
    trial_f, trial_cost = problem.evaluate(move.x)
    if trial_cost <= cost:
        problem.moved(model, trial_cost, move, x)
        x, f, cost = move.x, trial_f, trial_cost
    return Minimum(x, f, cost, model, columns, *soundness)


def _soundness(
    problem: SmallProblem, model: NormalEquations, steps: Array | None, sizes: Array, cost: float
) -> tuple[Array, float, float]:
    """Return the last fields of a `Minimum`, if the last Jacobian shows that it is one."""
    misfit, norms = math.sqrt(2 * cost), np.sqrt(model.hessian.diagonal())
    magnitude = max(problem.magnitude + misfit, norm(norms * model.x))
    # Held variables count here, since a bound may hide a flat valley.
    factor, is_singular = dpotrf(model.hessian)
    inverse = dtrtri(factor)[0]
    inflations = np.sqrt(np.vecdot(inverse, inverse)) * norms
    if steps is None:  # The normal equations square the condition number.
        errors = EPS * inflations
    else:  # Rounding, and the curvature of a model that bends over the range of the data.
        signals = np.abs(steps) * norms
        errors = EPS * magnitude / signals + signals / max(problem.variation, misfit)
    error = float(errors.dot(inflations))
    if (
        is_singular
        or np.count_nonzero(norms * sizes <= _WEAK * misfit)
        or not error <= _ERROR_FOR_ANSWER
    ):
        raise NeedsSafeguards
    return inverse, error, magnitude
