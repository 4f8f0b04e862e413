"""Each convex atom, setting, cone and attribute of cvxpy, against cvxpy's own projection."""

import copy
import itertools
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

from lmsolve import Convex, project

RNG = np.random.default_rng(0)
C = RNG.standard_normal((3, 3))
S = C @ C.T + np.eye(3)
INSIDE = np.eye(3) + 0.1 * RNG.uniform(0.5, 1.5, (3, 3))
FAR = 3 * RNG.standard_normal((3, 3))


def symmetric(X):
    return cp.symmetric_wrap((X + X.T) / 2)


def perspective(X):
    x, s = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(x) + 0.1, s) <= 1, s <= 1, x == X[0]]


def support_function(X):
    y = cp.Variable(3)
    return [cp.suppfunc(y, [cp.norm(C @ y) <= 1])(X[0]) <= 1]


def least_over_auxiliaries(X):
    t = cp.Variable((3, 3))
    inner = cp.Problem(cp.Minimize(cp.sum(t)), [t >= X, -t <= X])
    return [partial_optimize(inner, opt_vars=[t]) <= 1]


# Each is limited to a little beyond its value at INSIDE, entry by entry.
ALONG_AXES = {
    "geo_mean": cp.geo_mean,
    "log_sum_exp": cp.log_sum_exp,
    "max": cp.max,
    "mean": cp.mean,
    "min": cp.min,
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "pnorm": cp.pnorm,
    "ptp": cp.ptp,
    "quad_over_lin": lambda X, **kwargs: cp.quad_over_lin(X, X[0, 0], **kwargs),
    "std": cp.std,
    "sum": cp.sum,
    "sum_largest": lambda X, **kwargs: cp.sum_largest(X, 2, **kwargs),
    "sum_smallest": lambda X, **kwargs: cp.sum_smallest(X, 1.5, **kwargs),
    "sum_squares": cp.sum_squares,
}
ONE_ARGUMENT = (
    "abs conj cummax cumsum deep_flatten diag diff entr exp harmonic_mean huber inv_pos log log1p "
    "log_normcdf loggamma logistic mixed_norm neg normNuc pos sigma_max sqrt square trace "
    "transpose tv upper_tri var"
)
OF_SYMMETRIC = "lambda_max lambda_min log_det tr_inv von_neumann_entr"
EXPRESSIONS = {
    **{name: getattr(cp, name) for name in ONE_ARGUMENT.split()},
    **{name: lambda X, f=name: getattr(cp, f)(symmetric(X)) for name in OF_SYMMETRIC.split()},
    **{
        f"{name}-{axis}-{keep}": lambda X, f=atom, a=axis, k=keep: f(X, axis=a, keepdims=k)
        for (name, atom), (axis, keep) in itertools.product(
            ALONG_AXES.items(), [(0, False), (1, True)]
        )
    },
    "bmat": lambda X: cp.bmat([[X, C], [X.T, X]]),
    "broadcast_to": lambda X: cp.broadcast_to(X[0], (2, 3)),
    "concatenate": lambda X: cp.concatenate([X, C @ X], axis=1),
    "convolve": lambda X: cp.convolve(C[0], X[1]),
    "cummax-1": lambda X: cp.cummax(X, axis=1),
    "cumsum-1": lambda X: cp.cumsum(X, axis=1),
    "cvar": lambda X: cp.cvar(X[0], 0.5),
    "diag-1": lambda X: cp.diag(X, 1),
    "diff-2-1": lambda X: cp.diff(X, 2, axis=1),
    "dotsort": lambda X: cp.dotsort(X, C[0]),
    "einsum": lambda X: cp.einsum("ij,kj->ik", X, C),
    "geo_mean-weights": lambda X: cp.geo_mean(X[0], [1, 2, 4]),
    "geo_mean-exact": lambda X: cp.geo_mean(X[0], [1, 2, 4], approx=False),
    "huber-M": lambda X: cp.huber(X, 0.3),
    "index": lambda X: cp.hstack([X[::-1, 1], X[[0, 2], [1, 0]], X[C > 0]]),
    "inv_prod": lambda X: cp.inv_prod(X[0]),
    "kl_div": lambda X: cp.kl_div(X[0], X[1]),
    "kron": lambda X: cp.kron(C[:2, :2], X),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(symmetric(-X), 2),
    "lambda_sum_smallest": lambda X: cp.lambda_sum_smallest(symmetric(X), 2),
    "matrix_frac": lambda X: cp.matrix_frac(C[0], symmetric(X)),
    "maximum": lambda X: cp.maximum(X, X.T, C),
    "minimum": lambda X: cp.minimum(X, X.T, C),
    "multiply": lambda X: cp.multiply(C, X) / 3,
    "outer": lambda X: cp.outer(C[0], X[0]),
    "partial_trace": lambda X: cp.partial_trace(cp.kron(C[:2, :2], X), (2, 3), 1),
    "partial_transpose": lambda X: cp.partial_transpose(cp.kron(C[:2, :2], X), (2, 3), 1),
    **{f"pnorm-{p}": lambda X, p=p: cp.pnorm(X, p) for p in (-1, 0.5, 1.7, 3)},
    "pnorm-exact": lambda X: cp.pnorm(X, np.e, approx=False),
    "pnorm-coarse": lambda X: cp.pnorm(X, np.e, max_denom=3),
    **{f"power-{p}": lambda X, p=p: cp.power(X, p) for p in (-2, 0.3, 1.7, 4)},
    "power-exact": lambda X: cp.power(X, np.e, approx=False),
    "quad_form": lambda X: cp.quad_form(X[0], S, assume_PSD=True),
    "rel_entr": lambda X: cp.rel_entr(X[0], X[1]),
    **{f"reshape-{o}": lambda X, o=o: cp.reshape(X, 9, order=o)[:4] for o in "CF"},
    "scalene": lambda X: cp.scalene(X, 2, 3),
    "stack": lambda X: cp.sum(cp.moveaxis(cp.stack([X, C @ X], axis=2), 0, 1), axis=(0, 2)),
    "std-ddof": lambda X: cp.std(X, ddof=1),
    "vdot": lambda X: cp.vdot(C, X),
    "vec_to_upper_tri": lambda X: cp.vec_to_upper_tri(X[0], strict=True),
    "xexp": lambda X: cp.xexp(cp.pos(X)),
}
CONSTRAINTS = {
    "broadcast": lambda X: [cp.norm_inf(X, axis=1, keepdims=True) <= np.array([[1.0, 2.0]])],
    "domain without weight": lambda X: [cp.sum(cp.log(X)[0]) >= 1],
    "eigenvalue of a number": lambda X: [cp.lambda_max(X[:1, :1] - 9) <= np.array([1, 2]), X <= 1],
    "ExpCone": lambda X: [cp.ExpCone(X[0], X[1], X[2])],
    "indicator": lambda X: [cp.transforms.indicator([cp.norm(X[0]) <= 1]) <= 0],
    "no limit": lambda X: [cp.log_sum_exp(X) <= np.inf, X <= 1],
    "NonNeg": lambda X: [cp.NonNeg(X[0]), cp.Zero(X[1] - 1)],
    "partial_optimize": least_over_auxiliaries,
    "perspective": perspective,
    "PowCone3D": lambda X: [cp.PowCone3D(X[0], X[1], X[2], [0.2, 0.5, 0.7])],
    "PowConeND": lambda X: [cp.PowConeND(X[:, :2], X[:, 2], np.tile([0.3, 0.7], (3, 1)), axis=1)],
    "PSD": lambda X: [X >> C],
    "RelEntrConeQuad": lambda X: [cp.RelEntrConeQuad(X[0], X[1], X[2], 2, 2), X[:2] >= 0.1],
    "SOC": lambda X: [cp.SOC(X[:, 0], X[:, 1:], axis=1)],
    "suppfunc": support_function,
}
ATTRIBUTES = {
    **dict.fromkeys(("nonneg", "nonpos", "pos", "symmetric", "diag", "PSD", "NSD"), True),
    "sparsity": ([0, 1, 2], [1, 1, 0]),
    "bounds": [cp.Parameter((3, 3), value=-np.abs(C)), 0.5],
}


def assert_same_projection(X, constraints, sent=lambda declared: declared):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = project(FAR.ravel(), sent(Convex(constraints, X)), eps=1e-9)
    assert [str(each) for each in caught if "`eps`" not in str(each.message)] == []
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(cp.sum_squares(X - FAR)), constraints).solve(cp.CLARABEL)
        expected = X.value @ np.eye(3)  # Dense, whatever the attributes.
    assert np.abs(expected - FAR).max() > 0.01, "the constraint should be active"
    np.testing.assert_allclose(found, np.ravel(expected), atol=3e-3)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_atom_keeps_its_meaning(name):
    X = cp.Variable((3, 3), value=INSIDE)
    atom = EXPRESSIONS[name](X)
    value, X.value = np.reshape(atom.value, atom.shape), None
    if atom.is_affine():
        constraint = atom == value
    else:
        constraint = atom <= value + 0.05 if atom.is_convex() else atom >= value - 0.05
    assert_same_projection(X, [constraint])


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_cone_or_transform_keeps_its_meaning(name):
    X = cp.Variable((3, 3))
    assert_same_projection(X, CONSTRAINTS[name](X))


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_an_attribute_keeps_its_meaning_through_pickling(name):
    X = cp.Variable((3, 3), **{name: ATTRIBUTES[name]})
    constraints = [cp.sum_squares(X) <= 9]
    assert_same_projection(X, constraints, lambda declared: pickle.loads(pickle.dumps(declared)))


def test_a_constraint_may_be_convex_only_by_the_sign_of_its_variable():
    X = cp.Variable((3, 3), nonneg=True)
    assert_same_projection(X, [cp.square(cp.sum(X) + cp.norm(X[0])) <= 9])


def test_a_deep_copy_of_solved_constraints_is_the_same_set():
    X = cp.Variable((3, 3), bounds=ATTRIBUTES["bounds"])
    constraints = [cp.sum(X) >= cp.Parameter(value=1.0)]
    cp.Problem(cp.Minimize(0), constraints).solve()
    assert_same_projection(X, constraints, lambda _: copy.deepcopy(constraints))
