"""Compute the best auxiliaries for a given x, where each is the value of a convex function.

cvxpy writes ``norm1(x) <= 1`` as ``-t <= x <= t, sum(t) <= 1``. Raising t helps the first rows and
hurts only the last, so the best t is the least that the first rows allow.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmsolve._conic.conic_system import ConicSystem
from lmsolve._conic.curved_cones import Exponential, SecondOrder, norms
from lmsolve._conic.presolve import helpful_signs
from lmsolve._types import TINY, Array

_MOST_LAYERS = 20


class _Layer(NamedTuple):
    columns: Array
    signs: Array  # +1 where the auxiliary is to be as small as its rows allow, -1 as large.
    rows: Array  # The rows that limit them, column by column.
    slopes: Array
    starts: Array


class Auxiliaries:
    def __init__(self, system: ConicSystem) -> None:
        self._system = system
        self._layers: list[_Layer] = []
        unknown = np.arange(system.width) >= system.n
        while unknown.any() and len(self._layers) < _MOST_LAYERS:
            if (layer := self._next_layer(unknown)) is None:
                break
            self._layers.append(layer)
            unknown[layer.columns] = False
        self.are_determined = not unknown.any()

    def _next_layer(self, unknown: Array) -> _Layer | None:
        system, cones = self._system, self._system.cones
        entries = sp.coo_array(system.form.A)
        kept = unknown[entries.col]
        row, column, value = entries.row[kept], entries.col[kept], entries.data[kept]
        helps = -np.sign(value) * helpful_signs(system.form)[row]
        block = cones.block[row]
        has_formula = np.arange(len(system.b)) < cones.linear
        for shape, rows, _ in cones.groups:
            has_formula[rows] = isinstance(shape, SecondOrder | Exponential)
        ready = has_formula[row] & (np.bincount(block)[block] == 1) & (helps != 0)
        signs = np.zeros(system.width)
        for sign in (-1.0, 1.0):
            limits = helps != -sign
            waiting = np.bincount(column, limits & ~ready, system.width)
            signs[(np.bincount(column, limits, system.width) > 0) & (waiting == 0)] = sign
        used = (helps == signs[column]) & ready
        columns, starts = np.unique(column[used], return_index=True)
        if not len(columns):
            return None
        return _Layer(columns, signs[columns], row[used], np.abs(value[used]), starts)

    def tightened(self, w: Array, spare: float) -> Array:
        """Return w, or each row of it, with the best auxiliaries and `spare` relative room."""
        system, w = self._system, w.copy()
        for layer in self._layers:
            w[..., layer.columns] = 0.0
            s, sizes = system.slack(w), system.sizes(w)
            room = self._room(s, spare * sizes)[..., layer.rows]
            needed = (0.75 * spare * np.abs(room) - room) / layer.slopes
            w[..., layer.columns] = layer.signs * np.maximum.reduceat(needed, layer.starts, axis=-1)
        return w

    def _room(self, s: Array, noise: Array) -> Array:
        """Return how far each row's slack can move toward the boundary while the others stay."""
        room = s - noise
        for shape, rows, size in self._system.cones.groups:
            split = (*s.shape[:-1], -1, size)
            slacks, errors = s[..., rows].reshape(split), noise[..., rows].reshape(split)
            first = slice(rows.start, rows.stop, size)
            if isinstance(shape, SecondOrder):
                room[..., first] -= norms(np.abs(slacks[..., 1:]) + errors[..., 1:])
            elif isinstance(shape, Exponential):
                x, y = slacks[..., 0] + errors[..., :2].sum(-1), np.maximum(slacks[..., 1], TINY)
                top = np.maximum(slacks[..., 2] - errors[..., 2], TINY)
                room[..., first] = (y - TINY) * (np.log(top) - np.log(y)) - x
                slope = np.clip(x, -700 * y, 300 * y) / y
                room[..., rows.start + 2 : rows.stop : 3] -= y * np.exp(slope)
        return room
