"""Difference probes within a small linearised set, without compiling it."""

import numpy as np

from lmsolve._geometry.null_space import free_directions
from lmsolve._nonlinear.linearisation import Linearisation
from lmsolve._types import Array

_LAST_CHOICE = 1e-3  # So that a slack is basic only where the near limits are dependent.
_SLACK_ROUNDING = 1e-9  # Of a step.


def tangent_offsets(linear: Linearisation, steps: Array) -> Array | None:
    """Return independent moves that keep the equalities, or None if that takes a program.

    Each inequality within reach gets a slack, and each move raises one slack or one free variable.
    """
    n, (lower, upper) = len(steps), linear.room
    rows = np.concatenate((np.diag(steps), linear.rows * steps))
    spans = np.abs(rows).sum(axis=1)
    at_lower, at_upper = lower > -spans, upper < spans
    is_near, is_equality = at_lower | at_upper, linear.lower == linear.upper
    is_near[linear.smooth] &= ~linear.is_redundant
    if not np.count_nonzero(is_near):
        return rows[:n]
    if np.count_nonzero(at_lower & at_upper & ~is_equality):
        return None
    inward = rows[is_near] / np.where(at_lower, spans, -spans)[is_near, None]
    slacks = np.eye(len(inward))[:, ~is_equality[is_near]]
    preference = np.repeat([1.0, _LAST_CHOICE], [n, slacks.shape[1]])
    directions = free_directions(np.concatenate((inward, -slacks), axis=1), preference)
    if np.count_nonzero(directions[:, n:] < -_SLACK_ROUNDING):
        return None
    return directions[:, :n] * steps
