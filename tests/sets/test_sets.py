"""Declarations are immutable data, and bad ones get an error that names the fault."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import lmsolve as lm
from lmsolve._sets.base import ConvexSet
from tests.set_cases import CASES, disc_vertex, onto_disc, onto_plane

DECLARED = list(
    dict.fromkeys(item for case in CASES for item in case.sets if isinstance(item, ConvexSet))
)


@pytest.mark.parametrize("declared", DECLARED, ids=lambda declared: type(declared).__name__)
def test_sets_are_immutable_values(declared):
    for twin in (pickle.loads(pickle.dumps(declared)), copy.copy(declared)):
        assert twin == declared
        assert hash(twin) == hash(declared)
        assert repr(twin) == repr(declared)
    assert copy.deepcopy(declared) == declared
    assert declared.on([0]) != declared
    assert sum(other == declared for other in DECLARED) == 1
    with pytest.raises(AttributeError, match="immutable"):
        declared.selections = ()
    arrays = [value for value in vars(declared).values() if isinstance(value, np.ndarray)]
    assert not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize(
    "text",
    [
        "Box(lb=[0.0, 1.0], ub=2.0)",
        "Linear(A=[[1.0, 2.0]], ub=3.0)",
        "Simplex(total=2.0, equality=False).on([0, 2])",
        "Monotone(increasing=False).on(slice(1, None, 2))",
        "Ball(radius=2.0, ord=1)",
        "PSD(trace=1.0)",
    ],
)
def test_a_set_prints_as_it_is_written(text):
    assert repr(eval(text, vars(lm).copy())) == text


def test_a_set_keeps_its_own_copy_of_the_data():
    limits, rows, indices = np.ones(2), sp.csr_array([[1.0, 1.0]]), np.array([0, 1])
    sets = [lm.Box(ub=limits), lm.Linear(rows, ub=1.5).on(indices)]
    limits[:], rows.data[:], indices[:] = 9, 9, 0
    assert lm.project([5.0, 1.0], sets) == pytest.approx([1.0, 0.5])


@pytest.mark.parametrize("indices", [[1, 3], [-3, -1], slice(1, None, 2), np.arange(4) % 2 == 1])
def test_ways_to_choose_variables(indices):
    assert lm.project(-np.ones(4), lm.NonNegative().on(indices)).tolist() == [-1, 0, -1, 0]


def test_a_second_choice_places_the_first():
    nested = lm.NonNegative().on([0]).on([2, 1])
    assert lm.project(-np.ones(3), nested).tolist() == [-1, -1, 0]


@pytest.mark.parametrize(
    ("declared", "v", "expected"),
    [
        (lm.PSD(), [-2.0], [0.0]),
        (lm.PSD(trace=3), [-2.0], [3.0]),
        (lm.PSD(trace=0), [1.0, 2, 3, 4], [0.0] * 4),
        (lm.SecondOrderCone(), [-2.0], [0.0]),
        (lm.Ball(2, 1), [5.0], [3.0]),
        (lm.Simplex(0), [1.0, 2], [0.0, 0]),
        (lm.Monotone(), [4.0], [4.0]),
        ([], [4.0, -1], [4.0, -1]),
    ],
)
def test_smallest_sets(declared, v, expected):
    assert lm.project(v, declared).tolist() == expected


@pytest.mark.parametrize(
    "constraints",
    [
        lambda: lm.Box(1, 0),
        lambda: lm.Ball(-1),
        lambda: lm.PSD(-1),
        lambda: lm.Simplex(-1),
        lambda: [lm.Box(ub=0), lm.Box(lb=1e-300)],
        lambda: [lm.Simplex(), lm.Box(ub=0.2)],
        lambda: [lm.Monotone(), lm.Box(lb=1).on([0]), lm.Box(ub=0).on([3])],
        lambda: lm.Linear(np.zeros(4), lb=1),
        lambda: lm.Linear([[1, 1, 0, 0], [2e9, 2e9, 0, 0]], [1, 1e9], [1, 1e9]),
        lambda: [lm.Monotone(), lm.Linear([1, 0, 0, -1], lb=1e-12)],
        lambda: [lm.Ball(), lm.Box(lb=0.6)],
        lambda: [lm.Ball(), lm.Ball(center=2)],
        lambda: [lm.PSD(), lm.Box([0, 2, 2, 0], [1, 3, 3, 1])],
        lambda: lambda x: [cp.norm(x) <= 1, cp.sum(x) >= 3],
        lambda: [lm.Oracle(onto_disc), lm.Box(lb=0.6)],
        lambda: [lm.Oracle(onto_plane), lm.Box(ub=0.1)],
    ],
)
def test_an_empty_set_is_refused(constraints):
    with pytest.raises(lm.InfeasibleError):
        lm.project([0.3, -1.0, 2.0, 0.1], constraints())


def projected(constraints, backend="auto"):
    return lm.Projector(constraints, 3, backend)([3.0, 1.0, -1.0])


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: lm.Box(np.nan), ValueError, "`lb` contains NaN"),
        (lambda: lm.Box([0, 0], [1, 1, 1]), ValueError, "must match"),
        (lambda: lm.Box(1j), ValueError, "`lb` must be real"),
        (lambda: lm.Linear([1, np.inf]), ValueError, "`A` contains"),
        (lambda: lm.Linear(np.eye(2), ub=[1, 2, 3]), ValueError, "2 rows"),
        (lambda: lm.Ball(ord=3), ValueError, "cvxpy.norm"),
        (lambda: lm.Ball([1, 2]), ValueError, "`radius` must be one number"),
        (lambda: lm.Simplex(equality="no"), TypeError, "True or False"),
        (lm.Oracle, TypeError, "needs `project`"),
        (lambda: lm.Oracle(project=3), TypeError, "`project` must be a function"),
        (lambda: lm.Simplex().on([0, 0]), ValueError, "twice"),
        (lambda: lm.Simplex().on([0.5]), TypeError, "integers"),
        (lambda: lm.Simplex().on([]), ValueError, "no variable"),
        (lambda: projected(lm.Simplex().on([2, -1])), ValueError, "twice"),
        (lambda: projected(lm.Simplex().on([3])), ValueError, "does not fit 3"),
        (lambda: projected(lm.Box([0, 0])), ValueError, "2 entries but applies to 3"),
        (lambda: projected(lm.Ball(center=[0, 0])), ValueError, "2 entries but applies to 3"),
        (lambda: projected(lm.Linear([1, 1], ub=1)), ValueError, "2 columns"),
        (lambda: projected(lm.PSD()), ValueError, "square matrix"),
        (lambda: projected(lm.Simplex), TypeError, "call it"),
        (lambda: projected({"type": "eq"}), TypeError, "constraint dict"),
        (lambda: projected(NonlinearConstraint(sum, 0, 1)), TypeError, "NonlinearConstraint"),
        (lambda: projected((0, 1)), TypeError, r"Box\(lb, ub\)"),
        (lambda: projected(lm.Ball(), "osqp"), ValueError, "'condg'.*not 'osqp'"),
        (lambda: projected(lm.Oracle(onto_disc), "cvxpy"), ValueError, "no conic form"),
        (lambda: projected(lm.Oracle(onto_disc), "condg"), ValueError, "`minimize_linear`"),
        (lambda: projected(lm.Oracle(lambda v: v[:2])), ValueError, "3 entries, not 2"),
        (lambda: projected(lm.Oracle(lambda v: None)), ValueError, "3 entries, not None"),
        (lambda: projected(lm.Oracle(lambda v: v * np.nan)), RuntimeError, "returned NaN"),
        (
            lambda: projected([lm.Oracle(minimize_linear=disc_vertex), lm.NonNegative()]),
            ValueError,
            "whole intersection",
        ),
        (lambda: lm.Projector(lm.Ball(), 2.5), TypeError, "must be an int"),
        (lambda: lm.Projector(lm.Ball(), 2)([1.0]), ValueError, "`v` has 1 entries"),
        (lambda: lm.project([np.nan], lm.Ball()), ValueError, "`v` contains NaN"),
        (lambda: lm.project([1.0], lm.Ball(), eps=-1), ValueError, "`eps`"),
    ],
)
def test_a_mistake_is_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()
