"""Random cvxpy sets, one for each integer seed, and their comparison with cvxpy's own solve.

Each set is built around a point that meets every inequality strictly, so it is not empty, and
Clarabel can solve it accurately. To print each disagreement for the seeds FIRST to LAST:

    python -m tests.cvxpy_sets.random_sets FIRST LAST
"""

import math
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lmsolve import Convex, project, solve_constrained

# Clarabel's gap of 1e-8 leaves its point in doubt by about 1e-4 of the distance moved.
TOLERANCE = 1e-3
MOST_ENTRIES = 40  # Of any expression.
SHAPES = [(), (1,), (2,), (3,), (4,), (6,), (6,), (2, 2), (3, 3), (3, 3), (2, 3), (3, 2), (1, 3)]
SHAPES += [(3, 1), (2, 3, 2)]
SPARSE_KINDS = [sp.csr_array, sp.csc_array, sp.coo_array, sp.csr_matrix, sp.dia_array]


def dense(value):
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def is_square(e):
    return e.ndim == 2 and e.shape[0] == e.shape[1]


def vector(e):
    return e if e.ndim == 1 else cp.vec(e, order="C")


class Draw:
    """A variable `x`, its `constraints`, and a `target` to be projected."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.values, self.keys = {}, []
        self.x, self.inside = self.variable("x", self.pick(SHAPES))
        self.target = self.inside + 3 * self.rng.standard_normal(self.x.shape)
        self.jacobian = None
        if self.chance(0.15):
            n = self.x.size
            self.jacobian = np.vstack([np.eye(n), self.rng.standard_normal((2, n))])
        self.constraints = []
        for _ in range(self.pick([1, 1, 2, 2, 3])):
            self.constraints += self.pick(CONSTRAINTS)(self)
        if self.x.size > 1 and self.chance(0.2):
            self.constraints += fixed_entry(self)
        # As when a loop refills one mask or list of indices for each constraint. cvxpy keeps the
        # entries first chosen, except of a constant or in a problem that is not DPP.
        self.is_dpp = all(constraint.is_dpp() for constraint in self.constraints)
        self.changes_keys = bool(self.keys) and self.is_dpp and self.chance(0.1)
        for key in self.keys if self.changes_keys else ():
            key[:] = key[::-1]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def order(self):
        return self.pick("CF")

    def axis(self, e):
        return int(self.rng.integers(-e.ndim, e.ndim))

    def along(self, e, *, tuples=False):
        """Return the settings of a reduction."""
        if not e.ndim or self.chance(0.5):
            return {}
        if tuples and e.ndim > 1 and self.chance(0.2):
            axis = tuple(self.rng.permutation(e.ndim)[:2].tolist())
        else:
            axis = self.axis(e)
        return {"axis": axis, "keepdims": self.chance(0.4)}

    def numbers(self, shape):
        return np.round(self.rng.uniform(0.3, 2, shape) * self.rng.choice([-1, 1], shape), 1)

    def slack(self, shape=()):
        return np.round(self.rng.uniform(0.2, 1, shape), 1)

    def value(self, e):
        """Return the value at the inner point. Unlike `.value`, it keeps each node's shape."""
        if id(e) not in self.values:
            value = e.numeric([self.value(part) for part in e.args]) if e.args else e.value
            self.values[id(e)] = e, dense(value).reshape(e.shape)
        return self.values[id(e)][1]

    def variable(self, name, shape):
        """Return a variable, and a point well within its attributes."""
        point = np.asarray(self.numbers(shape))
        below, above = point - self.slack(shape), point + self.slack(shape)
        options = [
            ({self.pick(["nonneg", "nonneg", "pos"]): True}, abs(point)),
            ({self.pick(["nonpos", "neg"]): True}, -abs(point)),
            ({"bounds": [below, self.pick([above, None, 2.5])]}, point),
            ({"bounds": [cp.Parameter(shape, value=below), 2.5]}, point),
        ]
        if len(shape) == 2:
            is_kept = self.rng.random(shape) < 0.6
            is_kept[0, 0] = True
            options.append(({"sparsity": np.nonzero(is_kept)}, point * is_kept))
        if len(shape) == 2 and shape[0] == shape[1]:
            definite = point @ point.T / 4 + np.eye(len(point))
            options += [
                ({"symmetric": True}, point + point.T),
                ({"symmetric": True, "nonneg": True}, abs(point) + abs(point.T)),
                ({"PSD": True}, definite),
                ({"NSD": True}, -definite),
                ({"diag": True}, np.diag(point.diagonal())),
            ]
        attributes, point = self.pick(options) if self.chance(0.3) else ({}, point)
        variable = cp.Variable(shape, name=name, **attributes)
        self.values[id(variable)] = variable, np.asarray(point)
        return variable, point

    def stored(self, value):
        """Return a leaf with this value, in one of the ways in which users hold data."""
        value = np.asarray(value, dtype=float)
        shape, kind = value.shape, self.rng.random()
        if kind < 0.2 and value.ndim == 2:
            return cp.Constant(self.pick(SPARSE_KINDS)(value))
        if kind < 0.7:
            is_whole = (value == np.round(value)).all()
            return cp.Constant(value.astype(int) if is_whole else value)
        signs = {"nonneg": True} if (value >= 0).all() else {}
        if kind < 0.73:
            return cp.CallbackParam(lambda: value, shape, name="callback", **signs)
        if kind < 0.8 and is_square(value) and (value == np.diag(value.diagonal())).all():
            return cp.Parameter(shape, name="diagonal", value=value, diag=True, **signs)
        if kind < 0.76 and value.ndim == 2 and value.any():
            parameter = cp.Parameter(shape, name="sparse", sparsity=np.nonzero(value), **signs)
            parameter.value_sparse = sp.coo_array(value)
            return parameter
        return cp.Parameter(shape, name="p", value=value, **signs)

    def constant(self, shape):
        kind = self.rng.random()
        if kind < 0.12:
            leaf = self.stored(self.numbers(self.pick(SHAPES)))
            return self.fitted(self.grown(leaf, self.pick([1, 2])), shape)
        if kind < 0.14:
            atom = self.pick([cp.abs, cp.square, cp.pos, cp.exp])
            return atom(self.stored(self.numbers(shape)))
        value = self.numbers(shape) * (self.rng.random(shape) < self.pick([1, 1, 0.6]))
        return self.stored(np.round(value) if self.chance(0.2) else value)

    def taken(self, e, key):
        if not e.is_constant():
            parts = key if isinstance(key, tuple) else (key,)
            self.keys += [part for part in parts if isinstance(part, list | np.ndarray)]
        return e[key]

    def indices(self, length, count):
        chosen = self.rng.integers(-length, length, count)
        return chosen.tolist() if self.chance(0.5) else chosen

    def mask(self, shape):
        mask = self.rng.random(shape) < 0.5
        mask.flat[self.rng.integers(mask.size)] = True
        return mask

    def fitted(self, e, shape):
        """Return some of the entries, in the given shape."""
        if e.shape == shape:
            return e
        if e.size != (size := math.prod(shape)):
            is_cut = size < e.size and self.chance(0.5)
            e = self.taken(vector(e), slice(size) if is_cut else self.indices(e.size, size))
        return e if e.shape == shape else cp.reshape(e, shape, order=self.order())

    def narrower(self, shape):
        """Return a shape that broadcasts to this one."""
        if self.chance(0.6):
            return shape
        shape = shape[self.rng.integers(len(shape) + 1) :]
        return tuple(1 if self.chance(0.4) else length for length in shape)

    def partner(self, e, shape):
        """Return a second operand, which is constant if the first is."""
        if e.is_constant() or self.chance(0.5):
            return self.constant(shape)
        return self.fitted(self.grown(self.x, self.pick([0, 1])), shape)

    def grown(self, e, steps):
        for _ in range(steps):
            e = self.pick([step for step, applies in STEPS if applies(e)])(self, e)
            if e.size > MOST_ENTRIES:
                e = self.fitted(e, (3, 4))
        return e

    def affine(self, shape=None):
        e = self.grown(self.x, self.pick([0, 0, 1, 1, 2, 3]))
        return e if shape is None else self.fitted(e, shape)

    def matrix(self):
        e = self.affine()
        return e if e.ndim == 2 else self.fitted(e, self.pick([(2, 2), (2, 3), (3, 2), (1, 2)]))

    def square(self):
        e = self.affine()
        return e if is_square(e) else self.fitted(e, self.pick([(2, 2), (3, 3)]))

    def symmetric(self):
        e = self.square()
        if self.chance(0.3):  # The atom's domain then holds equalities.
            return e + self.stored(np.triu(self.value(e).T - self.value(e)))
        return (e + e.T) / 2

    def definite(self, e):
        least = np.linalg.eigvalsh(self.value(e) + self.value(e).T)[0] / 2
        return e + self.stored(np.round(0.6 - least, 1) * np.eye(e.shape[0]))

    def small(self, e=None):
        """Return an expression that is at most 2 in size at the inner point."""
        e = self.affine() if e is None else e
        largest = np.abs(self.value(e)).max()
        return e if largest <= 2 else e / math.ceil(largest)

    def positive(self):
        e = self.small()
        least = self.value(e).min()
        return e if least > 0.2 else e + np.round(0.5 - least, 1)

    def above(self, e):
        """Return an affine expression that exceeds this one at the inner point."""
        value = self.value(e)
        if self.chance(0.25):
            other = self.affine(self.narrower(e.shape))
            return other + self.stored(np.round(value - self.value(other) + self.slack(), 2))
        if self.chance(0.15):
            other = self.constant(self.narrower(e.shape))
            return other + np.round((value - self.value(other)).max() + self.slack(), 2)
        return self.stored(np.round((value if self.chance(0.5) else value.max()) + self.slack(), 2))


# Affine steps. Each takes the draw and an expression, and returns an expression with entries.


def sliced(d, e):
    def part(length):
        first = int(d.rng.integers(length))
        last = int(d.rng.integers(first, length)) + 1
        steps = [slice(None, None, 2), slice(None, None, -1), slice(first, None, -2)]
        return d.pick([first, first - length, slice(first, last), slice(-last, None), *steps])

    return e[tuple(map(part, e.shape[: d.rng.integers(e.ndim) + 1]))]


def indexed(d, e):
    count = d.pick([1, 2, 3])
    keys = [
        lambda: d.indices(e.shape[0], count),
        lambda: (..., d.indices(e.shape[-1], count)),
        lambda: tuple(d.indices(length, count) for length in e.shape),
        lambda: np.ix_(*(d.rng.integers(length, size=2) for length in e.shape)),
        lambda: d.rng.integers(e.shape[0], size=(2, 2)) if e.ndim == 1 else (slice(None), [0]),
        lambda: d.mask(e.shape),
        lambda: d.mask(e.shape[:1]),
        lambda: (..., None) if e.ndim < 3 else (..., 0),
    ]
    return d.taken(e, d.pick(keys)())


def reshaped(d, e):
    rows = d.pick([k for k in range(1, e.size + 1) if e.size % k == 0])
    shape = d.pick([(e.size,), (rows, -1), (rows, -1), (rows, 1, e.size // rows)])
    return cp.reshape(e, shape, order=d.order())


def multiplied(d, e):
    # Only of a scalar: cvxpy folds any e**0 to one number, and may then crash the process.
    factor = d.fitted(e, ()) ** 0 if d.chance(0.1) else d.constant(d.narrower(e.shape))
    return cp.multiply(factor, e) if d.chance(0.5) else cp.multiply(e, factor)


def left_product(d, e):
    inner = e.shape[-min(e.ndim, 2)]
    return d.constant((*d.pick([(), (1,), (2,), (3,)]), inner)) @ e


def stacked(d, e):
    parts = [e, *(d.partner(e, e.shape) for _ in range(d.pick([1, 1, 2])))]
    parts = [parts[k] for k in d.rng.permutation(len(parts))]
    ways = [cp.hstack, cp.vstack]
    if e.ndim:
        ways.append(lambda parts: cp.concatenate(parts, axis=d.pick([*range(e.ndim), None])))
    if e.ndim < 3:
        ways.append(lambda parts: cp.stack(parts, axis=d.pick([0, -1])))
    if e.ndim == 2:
        ways.append(lambda parts: cp.bmat([parts, parts[::-1]]))
    return d.pick(ways)(parts)


def kronecker(d, e):
    factor = d.constant(d.pick([(1, 2), (2, 1), (2, 2)]))
    return cp.kron(factor, e) if d.chance(0.5) else cp.kron(e, factor)


def differenced(d, e):
    axis = int(np.argmax(e.shape))
    return cp.diff(e, min(d.pick([1, 2]), e.shape[axis] - 1), axis=axis)


def of_subsystems(d, e):
    atom = d.pick([cp.partial_trace, cp.partial_transpose])
    return atom(d.fitted(e, (4, 4)), (2, 2), d.pick([0, 1]))


def always(e):
    return True


def has_axes(e):
    return e.ndim > 0


def is_vector(e):
    return e.ndim == 1


def is_matrix(e):
    return e.ndim == 2


def is_wide_square(e):
    return is_square(e) and e.size > 1


STEPS = [
    (lambda d, e: -e, always),
    (lambda d, e: d.constant(()) * e, always),
    (lambda d, e: e + d.partner(e, d.narrower(e.shape)), always),
    (lambda d, e: d.partner(e, d.narrower(e.shape)) - e, always),
    (lambda d, e: sum(d.partner(e, d.narrower(e.shape)) for _ in range(2)) + e, always),
    (lambda d, e: e / d.stored(d.numbers(d.narrower(e.shape))), always),
    (multiplied, always),
    (reshaped, always),
    (stacked, always),
    (lambda d, e: e.flatten(order=d.order()), always),
    (lambda d, e: cp.sum(e, **d.along(e, tuples=True)), always),
    (lambda d, e: cp.vdot(d.constant(e.shape), e), always),
    (lambda d, e: d.pick([cp.conj, cp.squeeze, cp.transpose, lambda e: e**1])(e), always),
    (lambda d, e: cp.broadcast_to(e, (2, *e.shape)), lambda e: e.ndim < 3),
    (lambda d, e: e + d.constant((2, *e.shape)), lambda e: e.ndim < 2),
    (sliced, has_axes),
    (sliced, has_axes),
    (indexed, has_axes),
    (indexed, has_axes),
    (left_product, has_axes),
    (lambda d, e: e @ d.constant((e.shape[-1], *d.pick([(), (1,), (2,)]))), has_axes),
    (lambda d, e: cp.cumsum(e, axis=d.pick([d.axis(e), None])), has_axes),
    (lambda d, e: cp.mean(e, **d.along(e)), has_axes),
    (differenced, lambda e: e.size > 1),
    (lambda d, e: cp.diag(e, d.pick([0, 0, 1, -1])), lambda e: is_vector(e) or is_wide_square(e)),
    (lambda d, e: cp.convolve(d.constant((2,)), e), is_vector),
    (lambda d, e: cp.outer(e, d.constant((2,))), is_vector),
    (lambda d, e: cp.vec_to_upper_tri(d.fitted(e, (3,)), strict=d.chance(0.5)), is_vector),
    (lambda d, e: e.T, is_matrix),
    (kronecker, is_matrix),
    (lambda d, e: cp.einsum("ij,kj->ki", e, d.constant((2, e.shape[1]))), is_matrix),
    (lambda d, e: cp.trace(d.constant(e.shape[::-1]) @ e), is_matrix),
    (lambda d, e: cp.trace(e), is_square),
    (lambda d, e: cp.symmetric_wrap(e + e.T), is_square),
    (lambda d, e: cp.upper_tri(e), is_wide_square),
    (lambda d, e: 2 * cp.upper_tri(e), is_wide_square),
    (of_subsystems, is_wide_square),
    (lambda d, e: cp.transpose(e, d.rng.permutation(e.ndim).tolist()), lambda e: e.ndim > 1),
    (lambda d, e: cp.moveaxis(e, [0], [e.ndim - 1]), lambda e: e.ndim > 2),
    (lambda d, e: cp.swapaxes(e, 0, -1), lambda e: e.ndim > 2),
]


# Convex and concave atoms. Each takes the draw.


def reduced(atom, *settings, tuples=False):
    def make(d):
        e = d.small()
        e = e if e.ndim < 3 or tuples else d.fitted(e, (2, 3))
        return atom(e, *map(d.pick, settings), **d.along(e, tuples=tuples))

    return make


def quadratic_form(d):
    e = vector(d.small())
    root = d.numbers((d.pick([1, e.size, e.size + 1]), e.size))
    P = d.pick([root.T @ root, root.T @ root + np.eye(e.size), np.diag(root[0] ** 2)])
    if e.size > 1 and d.chance(0.3):  # A row and a column hold only rounding, as from `pinv`.
        P[-1] = P[:, -1] = 1e-16 * d.numbers(e.size)
        P[-1, -1] = d.pick([0.0, 1e-33, -1e-33])
    if d.chance(0.2):
        return cp.quad_form(e, cp.Parameter(P.shape, name="P", value=P, PSD=True))
    if d.chance(0.2):
        return cp.quad_form(e, -P)
    if d.chance(0.2):
        return e @ P @ e
    return cp.quad_form(e, d.stored(P), assume_PSD=True)


def divergence(d):
    e = d.positive()
    prior = d.stored(d.slack(d.pick([e.shape, e.shape, ()])))
    return d.pick([cp.kl_div, cp.rel_entr])(*((e, prior) if d.chance(0.8) else (prior, e)))


def extreme(d):
    e = d.affine()
    return d.pick([cp.maximum, cp.minimum])(e, d.partner(e, d.pick([e.shape, ()])))


def variation(d):
    e = vector(d.affine())
    return cp.tv(e) if e.size > 1 else cp.abs(e)


KNOWN_ATOMS = [
    lambda d: cp.abs(d.affine()),
    reduced(cp.norm1),
    reduced(cp.pnorm),
    reduced(cp.norm_inf),
    reduced(cp.sum_squares, tuples=True),
    reduced(cp.quad_over_lin, [0.5, 2.0], tuples=True),
    reduced(cp.sum_largest, [1, 0.5, 1.0], tuples=True),
    reduced(cp.max, tuples=True),
    reduced(cp.min, tuples=True),
    reduced(cp.log_sum_exp, tuples=True),
    lambda d: d.pick([cp.sum_largest, cp.sum_smallest])(d.affine((4,)), d.pick([2, 2.5, 4])),
    lambda d: cp.norm(d.matrix(), d.pick(["fro", "nuc", 2, 1, "inf"])),
    lambda d: cp.mixed_norm(d.matrix(), 2, 1),
    lambda d: cp.power(d.small(), 2, approx=d.chance(0.5)),
    lambda d: cp.square(d.pick([cp.abs, cp.pnorm])(d.small())),
    lambda d: cp.exp(d.small()),
    lambda d: d.pick([cp.entr, cp.log])(d.positive()),
    lambda d: d.pick([cp.normNuc, cp.sigma_max])(d.matrix()),
    lambda d: d.pick([cp.lambda_max, cp.lambda_min])(d.symmetric()),
    quadratic_form,
    quadratic_form,
    divergence,
    extreme,
    variation,
]
OTHER_ATOMS = [
    lambda d: d.pick([cp.huber, cp.pos, cp.neg, cp.logistic])(d.small()),
    lambda d: d.pick([cp.sqrt, cp.inv_pos, cp.log1p])(d.positive()),
    lambda d: cp.power(d.positive(), d.pick([-1, 0.3, 1.5, 3, 4]), approx=d.chance(0.5)),
    lambda d: cp.pnorm(d.affine(), d.pick([1.5, 3]), approx=d.chance(0.5)),
    lambda d: d.pick([cp.geo_mean, cp.harmonic_mean])(d.fitted(d.positive(), (3,))),
    lambda d: cp.quad_over_lin(d.small(), d.fitted(d.positive(), ())),
    lambda d: cp.cummax(vector(d.affine())),
    lambda d: cp.dotsort(d.affine((3,)), d.numbers(2)),
    lambda d: cp.log_det(d.definite(d.symmetric())),
    lambda d: cp.norm(cp.pos(d.affine((3,))), d.pick([1, 2])),
]


# Constraints. Each takes the draw, and returns a list.


def convex(d, atom):
    e = atom(d)
    return e if e.is_convex() else -e


def curved(d):
    atom = d.pick(KNOWN_ATOMS if d.chance(0.8) else OTHER_ATOMS)
    e = atom(d)
    is_convex = e.is_convex()
    for _ in range(d.pick([0, 0, 1, 1, 2])):
        e = d.pick(MONOTONE_STEPS)(d, e)
    if d.chance(0.2):
        other = cp.sum(convex(d, atom if d.chance(0.7) else d.pick(KNOWN_ATOMS)))
        e = e + other if is_convex else e - other
    if not is_convex:
        return [e >= -d.above(-e)]
    limit = d.above(e)
    return [cp.NonNeg(limit - e) if d.chance(0.1) else e <= limit]


MONOTONE_STEPS = [
    lambda d, e: cp.sum(e),
    lambda d, e: cp.sum(e, **d.along(e, tuples=True)),
    lambda d, e: cp.sum(cp.multiply(d.stored(d.slack(e.shape) * d.mask(e.shape or (1,))), e)),
    lambda d, e: d.stored(d.slack(d.pick([(e.size,), (2, e.size)]))) @ vector(e),
    lambda d, e: e / (1 + d.slack()),
    lambda d, e: e + d.partner(e, d.narrower(e.shape)),
    lambda d, e: d.pick([sliced, indexed])(d, e) if e.ndim else e,
    lambda d, e: cp.hstack([vector(e), d.affine((1,))]),
    lambda d, e: cp.cumsum(vector(e)),
    lambda d, e: e.T,
    reshaped,
]


def inequality(d):
    e = d.grown(d.x, d.pick([1, 2, 3, 4]))
    return [e <= d.above(e) if d.chance(0.5) else e >= -d.above(-e)]


def equality(d):
    e = d.grown(d.x, d.pick([1, 2, 3]))
    if e.size >= d.x.size:  # So that the set is seldom a point.
        e = d.fitted(e, (max(d.x.size // 2, 1),))
    value = d.stored(d.value(e))
    return [cp.Zero(e - value) if d.chance(0.1) else e == value]


def fixed_entry(d):
    place = tuple(int(d.rng.integers(length)) for length in d.x.shape)
    entry, value = d.x[place], d.inside[place]
    return [entry == value] if d.chance(0.5) else [entry >= value, entry <= value]


def second_order_cone(d):
    body = d.matrix() if d.chance(0.5) else vector(d.affine())
    axis = int(d.rng.integers(body.ndim))
    lengths = np.linalg.norm(d.value(body), axis=axis)
    height = d.affine(lengths.shape)
    height = height + d.stored(np.round(lengths - d.value(height) + d.slack(), 2))
    return [cp.SOC(height, body, axis=axis)]


def semidefinite(d):
    e = d.definite(d.square())
    return [e >> 0 if d.chance(0.5) else -e << 0]


def other_cone(d):
    first, second = d.fitted(d.positive(), (2,)), d.fitted(d.positive(), (2,))
    third = d.affine((2,))
    third = third - np.round(d.value(third), 2)
    if d.chance(0.5):
        return [cp.PowCone3D(first, second, third, [0.3, 0.5])]
    return [cp.ExpCone(third, first, second + np.round(d.value(first), 2))]


def with_auxiliary(d):
    e = d.affine()
    t, point = d.variable("t", e.shape)
    offset = d.value(e) - point
    tie = e == t + offset if d.chance(0.5) else e <= t + np.round(offset + d.slack(), 2)
    size = d.pick([cp.sum, cp.sum_squares, cp.norm1])(t)
    return [tie, size <= d.above(size)]


def groups(d):
    """Return a limit on each group's sum, where a group may have no member."""
    e = vector(d.affine())
    e, labels = cp.abs(e) if d.chance(0.3) else e, d.rng.integers(3, size=e.size)
    return [cp.sum(e[labels == k]) <= d.value(e)[labels == k].sum() + 0.5 for k in range(3)]


CONSTRAINTS = [
    *[curved] * 14,
    *[inequality] * 6,
    *[equality] * 3,
    *(second_order_cone, semidefinite, other_cone, with_auxiliary, groups),
]


class Outcome(NamedTuple):
    verdict: str  # "agrees", "disagrees", or "skipped" if cvxpy refuses or fails.
    report: str = ""


def check_folding(draw, node):
    """cvxpy's compiler replaces some constant trees by a `.value` that may be wrong."""
    if not node.size:
        return
    if not node.is_constant() or (draw.is_dpp and node.parameters()):
        for part in node.args:
            check_folding(draw, part)
        return
    folded = dense(node.value).ravel()
    if folded.size != node.size or not np.allclose(folded, draw.value(node).ravel()):
        raise cp.SolverError(f"cvxpy miscalculates {node}.")


def by_cvxpy(draw):
    for constraint in draw.constraints:
        for side in constraint.args:
            check_folding(draw, side)
    residual = cp.vec(draw.x, order="C") - np.ravel(draw.target)
    residual = residual if draw.jacobian is None else draw.jacobian @ residual
    problem = cp.Problem(cp.Minimize(cp.sum_squares(residual)), draw.constraints)
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise cp.SolverError(f"The status is {problem.status}.")
    return dense(draw.x.value).ravel()


def by_lmsolve(draw):
    declared, target, J = Convex(draw.constraints, draw.x), np.ravel(draw.target), draw.jacobian
    if J is None:
        return project(target, declared, eps=1e-9)
    start = np.zeros(len(target))
    return solve_constrained(lambda x: J @ (x - target), start, lambda x: J, constraints=declared).x


def described(error):
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if Path(frame.filename).match("lmsolve/*/*.py")]
    frame = (ours or frames)[-1]
    return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {error}"


def fault_of(draw, expected):
    """Return what is wrong with lmsolve's answer, if anything is."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = by_lmsolve(draw)
    except Exception as error:
        return described(error)
    distance = np.linalg.norm(expected - np.ravel(draw.target))
    if not np.abs(found - expected).max() <= TOLERANCE * (1 + distance):
        return f"lmsolve finds {found.round(4).tolist()}, and cvxpy {expected.round(4).tolist()}"
    # That a gap could not be proved is no matter here, where the point itself is checked.
    leaked = [each for each in caught if "`eps`" not in str(each.message)]
    return f"{leaked[0].category.__name__}: {leaked[0].message}" if leaked else None


def compare(seed):
    try:
        with warnings.catch_warnings(action="ignore"):
            draw = Draw(seed)
            expected = by_cvxpy(draw)
    except Exception as error:
        return Outcome("skipped", f"Seed {seed}: {described(error)}")
    if (fault := fault_of(draw, expected)) is None:
        return Outcome("agrees")
    attributes = [name for name, given in draw.x.attributes.items() if given]
    call = "project" if draw.jacobian is None else "solve_constrained"
    lines = [f"Seed {seed}: {fault}", f"{call}, x of shape {draw.x.shape} {' '.join(attributes)}"]
    if draw.changes_keys:
        lines.append("Masks and lists of indices were reversed after use, and are shown reversed.")
    lines += map(str, draw.constraints)
    return Outcome("disagrees", "\n    ".join(" ".join(line.split()) for line in lines))


def main(first, last):
    counts = Counter()
    for seed in range(first, last + 1):
        outcome = compare(seed)
        counts[outcome.verdict] += 1
        if outcome.verdict == "disagrees":
            print(outcome.report, flush=True)
    print(", ".join(f"{verdict}: {count}" for verdict, count in sorted(counts.items())))
    return int(counts["disagrees"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
