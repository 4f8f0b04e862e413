"""The Douglas-Rachford iteration (ADMM) on a list of blocks, with Anderson's acceleration.

The blocks' values are stacked in one vector. The iterate u is a point z of the shapes plus its
multiplier y over the penalty. Each iteration projects u, and solves one linear system for p.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._geometry.block import Block
from lmsolve._linalg.damped_system import System
from lmsolve._linalg.matrices import scaled
from lmsolve._linalg.penalised_inverse import penalised_inverse
from lmsolve._linalg.saddle_point import SaddleSolver
from lmsolve._linalg.timings import CALL, pass_seconds
from lmsolve._subproblems.anderson import Anderson
from lmsolve._subproblems.subproblem import Subproblem
from lmsolve._types import EPS, TINY, Array, inner

_RELAXATION = 1.6
_FIRST_PENALTY, _EQUALITY_PENALTY = 0.5, 1e4  # Beside columns of length 1.
_PENALTIES = 1e-30, 1e6
_BALANCE_EVERY, _WINDOW = 20, 8  # The penalties follow the moves over the last few iterations.
_FREE_SWINGS = 4
_SOFTENING = 0.01
_IMBALANCE = 2.5  # A lesser one is not worth a new factor, and the loss of Anderson's memory.
_GREATEST_CHANGE = 30.0
_PROXIMAL = 1e-8  # Holds the variables that neither the data nor a block's own term does.
_INNER_REDUCTION, _MOST_INNER = 1e-3, 50  # For the squared residual of conjugate gradients.
_PASSES = 35  # Over the stacked values, in one iteration.


class SplitPoint(NamedTuple):
    p: Array
    z: Array  # It is in the shapes, and `y` is normal to them there.
    y: Array
    miss: Array  # The blocks' values at p, less z.
    force: Array  # The penalty times `miss`, which spoils the optimality conditions.
    products: int  # With the Hessian.


class DouglasRachford:
    def __init__(
        self, blocks: Sequence[Block], n: int, is_matrix_free: bool = False, adapts: bool = True
    ) -> None:
        self.blocks, self._n, self._is_matrix_free = blocks, n, is_matrix_free
        self._adapts = adapts
        self.spans = [slice(*ends) for ends in pairwise([0, *accumulate(b.height for b in blocks)])]
        self._is_equality = np.array([block.is_equality for block in blocks])
        self._penalties = np.where(self._is_equality, _EQUALITY_PENALTY, _FIRST_PENALTY)
        self._offset = np.concatenate([block.offset + np.zeros(block.height) for block in blocks])
        self._saddle = SaddleSolver()
        self._setting: tuple[System | None, float] = None, 0.0
        self._last: tuple[Array, Array] | None = None  # z and y.
        self._count, self._is_too_stiff = _BALANCE_EVERY // 2, False
        self._direction, self._swings, self._next_balance = np.zeros(len(blocks)), 0, 0

    def matvec(self, x: Array) -> Array:
        return np.concatenate([block.matvec(x) for block in self.blocks])

    def values(self, x: Array) -> Array:
        return self.matvec(x) + self._offset

    def rmatvec(self, y: Array) -> Array:
        total = np.zeros(self._n)
        for block, span in zip(self.blocks, self.spans, strict=True):
            block.rmatvec(y[span], total)
        return total

    def iterates(self, subproblem: Subproblem, damping: float) -> Iterator[SplitPoint]:
        """Yield without end, starting where the last program left off."""
        system, scale = subproblem.system, subproblem.system.scale
        self._swings = self._next_balance = 0
        here = self.values(subproblem.x)
        z, y = self._last or (here, np.zeros(len(here)))
        if self._setting != (system, damping):
            self._factorise(system, damping)
        u, mark = z + y / self._weights, (z, y)
        p, slope = np.zeros(self._n), subproblem.gradient
        origin, values = p, here
        while True:
            z = self._nearest(u)
            y = self._weights * (u - z)
            self._last, self._count = (z, y), self._count + 1
            if self._adapts and self._count % _BALANCE_EVERY == 0:
                if self._count >= self._next_balance and self._balanced(z - mark[0], y - mark[1]):
                    self._factorise(system, damping)
                    u = z + y / self._weights
                # Measuring from a nearer point takes out the errors of the factors.
                origin, here = p, values
                slope = subproblem.gradient + system.hessp(p) + damping * p
            if (self._count + _WINDOW) % _BALANCE_EVERY == 0:
                mark = z, y
            push = self.rmatvec(self._weights * (z - here) - y) / scale - slope
            if self._is_matrix_free:
                move, hessp, products = self._by_products(system, damping, push)
                origin, slope = origin + move, slope + hessp
                p, values = origin, (here := here + self.matvec(move / scale))
            else:
                move, products = self._inverse(push), 0
                p, values = origin + move, here + self.matvec(move / scale)
            miss = values - z
            u = self._anderson.advance(u, _RELAXATION * miss)
            yield SplitPoint(p, z, y, miss, self._weights * miss, products)

    def rounding_error(self, iterate: SplitPoint) -> Array:
        """Return the false normal into which a stiff penalty magnifies rounding."""
        noise = 2 * EPS * self._weights * np.abs(iterate.z)
        for span, is_equality in zip(self.spans, self._is_equality, strict=True):
            noise[span] *= iterate.y[span].any() and not is_equality
        return np.abs(self.rmatvec(noise))

    def soften(self) -> None:
        """Lower the penalties at the next chance."""
        self._is_too_stiff = True

    def _nearest(self, u: Array) -> Array:
        return np.concatenate(
            [
                block.shape.nearest(u[span].reshape(-1, block.shape.size)).ravel()
                for block, span in zip(self.blocks, self.spans, strict=True)
            ]
        )

    def _balanced(self, moved_z: Array, moved_y: Array) -> bool:
        """Raise a penalty if its multiplier moves more than its point; say if any changed."""
        factors = np.ones(len(self.blocks))
        for k in np.flatnonzero(~self._is_equality):
            span, weights = self.spans[k], self._weights[self.spans[k]]
            point = inner(moved_z[span] * weights, moved_z[span])
            multiplier = inner(moved_y[span] / weights, moved_y[span])
            factors[k] = math.sqrt((multiplier + TINY) / (point + TINY))
        if self._is_too_stiff:
            factors[~self._is_equality], self._is_too_stiff = _SOFTENING, False
        wanted = self._penalties * factors.clip(1 / _GREATEST_CHANGE, _GREATEST_CHANGE)
        wanted = wanted.clip(*_PENALTIES)
        if np.abs(np.log(wanted / self._penalties)).max() <= math.log(_IMBALANCE):
            return False
        # Penalties that swing to and fro are left alone for ever longer, or they would cycle.
        direction = np.sign(wanted - self._penalties)
        self._swings += bool((direction * self._direction < 0).any())
        self._next_balance = self._count + _BALANCE_EVERY * (self._swings - _FREE_SWINGS)
        self._penalties, self._direction = wanted, direction
        return True

    def _factorise(self, system: System, damping: float) -> None:
        scale, diagonal, rows, weights = system.scale, np.zeros(self._n), [], []
        for block, penalty in zip(self.blocks, self._penalties, strict=True):
            lengths = scale[block.index] ** -2.0
            if block.matrix is not None:
                lengths = (block.matrix * block.matrix) @ lengths
            lengths = block.shape.tied(lengths)
            weights.append(penalty / np.where(lengths > 0, lengths, lengths.max() or 1.0))
            if block.matrix is None:
                diagonal[block.index] += weights[-1] / scale[block.index] ** 2
            else:
                rows.append(scaled(block.full_matrix(self._n), np.sqrt(weights[-1]), 1 / scale))
        self._weights, self._setting = np.concatenate(weights), (system, damping)
        self._anderson = Anderson(np.sqrt(self._weights))
        parts = (
            (sp.eye_array(self._n, format="csr"), None)
            if self._is_matrix_free
            else system.direct.parts
        )
        theta = damping + diagonal + _PROXIMAL * self._adapts * (diagonal == 0)
        self._inverse: Callable[[Array], Array] = penalised_inverse(
            self._saddle, *parts, theta, rows
        )

    def _by_products(self, system: System, damping: float, push: Array) -> tuple[Array, Array, int]:
        """Return the move by conjugate gradients, its product with H, and how many they took."""
        move, curved_move, direction = np.zeros((3, self._n))
        first = previous = 0.0
        for count in range(_MOST_INNER + 1):
            correction = self._inverse(push)
            size = inner(push, correction)
            first = first or size
            if count == _MOST_INNER or not size > _INNER_REDUCTION * first:
                break
            direction = correction + (size / previous if count else 0.0) * direction
            hessp = system.hessp(direction) + damping * direction
            whole = (
                hessp
                + self.rmatvec(self._weights * self.matvec(direction / system.scale)) / system.scale
            )
            length = size / (inner(direction, whole) + TINY)
            move, curved_move = move + length * direction, curved_move + length * hessp
            push, previous = push - length * whole, size
        return move, curved_move, count


def iteration_seconds(blocks: Sequence[Block]) -> float:
    """About how long an iteration takes, but for its linear system."""
    height = sum(block.height for block in blocks)
    return _PASSES * pass_seconds(height) + sum(b.seconds + 15 * CALL for b in blocks)
