"""The change in a function as any subset of the variables takes its step, within the set."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import qr

from lmsolve._errors import BackendError
from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense
from lmsolve._residuals.probers import within_bounds
from lmsolve._types import TINY, Array

_MOST_EQUALITIES = 50
_COPIES, _MOST_CHOICES = 3, 4  # Sets of basic variables, and tries at sets that share no row.
_INDEPENDENT = 1e-6  # The least pivot of the variables that make up for the others.
_INWARD_SHARES = 10.0 ** np.arange(-8, 0)  # Of the way to a point deep in a curved set.
_SHORTENINGS = 10.0 ** -np.arange(1, 8)  # A set that is not convex may hold only short steps.
_SHORTEST = 1e-11  # Of x: a step that still leaves five digits.


class NoRoom(BackendError):
    """The set cannot hold the probes around this point."""

    def __init__(self) -> None:
        super().__init__("The set is too thin to hold grouped probes; pass `jac`.")


class Moves:
    """Under equalities, a few basic variables make up for each move.

    That spoils the rows which depend on them. So each probe is made with three distant sets of
    basic variables, and each row takes the change on which two of them agree to the last bit.
    """

    def __init__(
        self,
        at_each: Callable[[Iterable[Array]], Array],
        region: Region,
        may_leave_equalities: bool = False,
    ) -> None:
        self._at_each, self.region, p = at_each, region, region.polyhedron
        self._is_checked = not (region.is_box or may_leave_equalities)
        self._equalities = p.rows[(p.is_equality & self._is_checked).nonzero()[0]]
        self._basic: list[tuple[Array, Array]] = []  # The variables, and their rows' inverse.
        self._centre: Array | None = None
        self._choices, self._is_given_up = 0, False

    def give_up(self) -> None:
        self._is_given_up = True

    def aside(self, x: Array, move: Array) -> Array:
        """Return a point of the set near ``x + move``, or x if that would be dear."""
        region, box = self.region, self.region.polyhedron
        if not region.has_cheap_projection:
            return x
        return region.projected(within_bounds(x, move, box.lb, box.ub))

    def room(self, x: Array, f: Array | None, steps: Array) -> tuple[Array, Array, Array]:
        """Return a base at or near x, the function there, and steps that any subset can take."""
        region, box = self.region, self.region.polyhedron
        base, steps = (
            x,
            (within_bounds(x, steps, box.lb, box.ub) if box.has_bounds else x + steps) - x,
        )
        if self._is_given_up:
            raise NoRoom
        if not region.is_box:
            if self._equalities.shape[0] > _MOST_EQUALITIES:
                raise NoRoom
            if not region.is_polyhedral:
                base, steps = self._room_by_trial(x, steps)
            elif found := region.room_for(x, steps):
                base, steps = found[0], self._made_up_for(found[0], found[1] * steps)
            else:
                raise NoRoom
            steps = (base + steps) - base
        return base, self.value(x, f, base), steps

    def value(self, x: Array, f: Array | None, base: Array) -> Array:
        return self._at_each([base.copy()])[0] if f is None or base is not x else f

    def changes(self, base: Array, at_base: Array, steps: Array, masks: Iterable[Any]) -> Array:
        """Return a row of changes for each mask of the variables that move."""
        masks = list(masks) if self._basic else masks
        for _ in range(_MOST_CHOICES):
            probes = (each for mask in masks for each in self._probes(base, steps * mask))
            changes = self._at_each(probes).reshape(-1, len(at_base))
            changes -= at_base
            if not self._basic:
                return changes
            a, b, c = changes.reshape(-1, _COPIES, len(at_base)).transpose(1, 0, 2)
            if ((a == b) | (a == c) | (b == c) | np.isnan(b)).all():
                return np.where(a == c, a, b)
            self._choices += 1
            self._made_up_for(base, steps)
        raise NoRoom

    def _probes(self, base: Array, move: Array) -> Iterator[Array]:
        for copy in range(len(self._basic) or 1):
            probe = base + move
            if self._basic:
                basic, inverse = self._basic[copy]
                probe[basic] -= inverse @ (self._equalities @ move)
            if self._is_checked and not self.region.contains(probe):
                raise NoRoom
            yield probe

    def _room_by_trial(self, x: Array, steps: Array) -> tuple[Array, Array]:
        """Go inward, or failing that take shorter steps, until the worst subsets fit twice over."""
        box = self.region.polyhedron
        for base, tried in self._candidates(x, steps):
            tried = self._made_up_for(base, within_bounds(base, 2 * tried, box.lb, box.ub) - base)
            with suppress(NoRoom):
                for mask in True, tried > 0, tried < 0, tried * x > 0, tried * (base - x) < 0:
                    list(self._probes(base, tried * mask))
                return base, 0.5 * tried
        raise NoRoom

    def _candidates(self, x: Array, steps: Array) -> Iterator[tuple[Array, Array]]:
        yield x, steps
        if not self.region.is_convex:
            for share in _SHORTENINGS:
                yield (
                    x,
                    np.copysign(np.maximum(share * np.abs(steps), _SHORTEST * np.abs(x)), steps),
                )
            return
        if self._centre is None:  # The mean of scattered members is well inside.
            moves = np.random.default_rng(0).standard_normal((2, len(x))) * (np.abs(x).max() or 1.0)
            ends = [self.region.rough_projection(x + move) for move in (*moves, *-moves)]
            self._centre = np.mean(ends, axis=0)
        for share in _INWARD_SHARES:
            yield self.region.repair(x + share * (self._centre - x)), steps

    def _made_up_for(self, x: Array, steps: Array) -> Array:
        """Choose basic variables with much room, and return steps that they can make up for."""
        if not self._equalities.shape[0]:
            return steps
        box, rows, self._basic = self.region.polyhedron, as_dense(self._equalities), []
        room = np.minimum(np.minimum(x - box.lb, box.ub - x), np.abs(x).max() or 1.0)
        if not box.is_equality.all():
            slack = np.where(box.is_equality, np.inf, np.maximum(-box.excess(x), 0.0))
            room = np.minimum(room, 1 / (box.abs_rows.T @ (1 / (slack + TINY))))
        # Each set comes from its own stretch of x, with gaps between, as neighbours share rows.
        rng, share = np.random.default_rng(self._choices), 1.0
        order = np.roll(np.arange(len(x)), rng.integers(len(x)))
        order = rng.permutation(order) if self._choices % 2 else order
        for part in np.array_split(order, _COPIES):
            part = part[: -(len(part) // 4) or None]
            weighted = rows[:, part] * room[part]
            weighted /= np.abs(weighted).max(axis=1, keepdims=True)
            if not np.isfinite(weighted).all():
                raise NoRoom
            triangle, pivots = qr(weighted, mode="r", pivoting=True)
            basic = part[pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > _INDEPENDENT)]]
            inverse = np.linalg.pinv(rows[:, basic])
            most = np.abs(inverse) @ (np.abs(rows) @ np.abs(steps)) + np.abs(steps[basic])
            share = min(share, float((0.25 * room[basic] / most).min()))
            self._basic.append((basic, inverse))
        return share * steps
