"""The process's warning filters and NumPy's error state are the caller's."""

import itertools
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import lmsolve as lm

ORTHANTS = {
    "cvxpy": lambda x: [x >= 0],
    "rows": lm.Linear(np.eye(2), 0, np.inf),
    "box": lm.NonNegative(),
}
NEAREST = {
    "project": lambda point, constraints: lm.project(point, constraints),
    "solve": lambda point, constraints: (
        lm.solve_constrained(lambda x: x - point, np.zeros(len(point)), constraints=constraints).x
    ),
}


@pytest.mark.parametrize("spelling", ORTHANTS)
@pytest.mark.parametrize("function", NEAREST)
def test_numpy_may_be_set_to_raise_on_every_error(function, spelling):
    with np.errstate(all="raise"):
        nearest = NEAREST[function]([-1.0, 2.0], ORTHANTS[spelling])
        assert set(np.geterr().values()) == {"raise"}
    assert nearest == pytest.approx([0, 2], abs=1e-5)


def reshaped_with_no_order(x):
    return [cp.reshape(x, (2, 2))[0] <= 0]


def with_advice(x):
    warnings.warn("Mind the order.", stacklevel=1)
    return [x <= 0]


@pytest.mark.parametrize("constraints", [reshaped_with_no_order, with_advice])
@pytest.mark.parametrize("function", NEAREST)
def test_a_warning_in_a_constraint_function_reaches_the_caller(function, constraints):
    with pytest.warns(Warning, match="order"):
        NEAREST[function](np.ones(4), constraints)


SETS = {
    "rows": lambda x: [x[i] + x[i + 1] <= 1 for i in range(3)],
    "conic": lambda x: [cp.sum(cp.huber(x)) <= 1],
}


def project_in_turns(name, turn):
    """Project, and pause at every 50th call of a function while another thread takes a turn.

    `turn` gets the number of the pause. Return how many there were.
    """
    constraints, calls, pauses = SETS[name](cp.Variable(4)), itertools.count(), itertools.count()

    def pause(frame, event, argument):
        if event == "call" and next(calls) % 50 == 0:
            other.submit(turn, next(pauses)).result()

    previous = sys.getprofile()
    with ThreadPoolExecutor(1) as other:
        sys.setprofile(pause)
        try:
            lm.project(np.ones(4), constraints)
        finally:
            sys.setprofile(previous)
    return next(pauses)


@pytest.fixture(params=SETS)
def name(request):
    lm.project(np.ones(4), SETS[request.param])  # So that every import is done.
    return request.param


def heard(caught):
    return sum(str(each.message) == "Hear me." for each in caught)


def test_the_warnings_of_another_thread_are_heard_during_a_projection(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        given = project_in_turns(name, lambda _: warnings.warn("Hear me.", stacklevel=1))
    assert heard(caught) == given > 0


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.7])
def test_no_filter_is_left_behind_if_another_thread_saves_and_restores_them(name, share):
    # As scikit-learn's `check_array` does. Here it begins during the projection, and ends after.
    moment, saved = int(share * project_in_turns(name, lambda _: None)), warnings.catch_warnings()
    with warnings.catch_warnings(record=True, action="always") as caught:
        project_in_turns(name, lambda pause: pause == moment and saved.__enter__())
        saved.__exit__(None, None, None)
        warnings.warn("Hear me.", stacklevel=1)
    assert heard(caught) == 1
