"""Properties that every set must have, on every route."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmsolve as lm
from lmsolve._regions.compile_region import compile_region
from lmsolve._sets.base import ConvexSet
from tests.set_cases import CASES, norm


def for_cases(keep=lambda case: True):
    cases = [case for case in CASES if keep(case)]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def points(case, seed=0):
    """Points from near to far, and those that land on a vertex, an apex or a matrix of rank one."""
    rng = np.random.default_rng(seed)
    scattered = [size * rng.standard_normal(case.n) for size in (0.3, 3.0, 100.0)]
    return [*scattered, np.zeros(case.n), 9 * np.eye(case.n)[0], -9 * np.eye(case.n)[0]]


def assert_gap_is_true(case, v, found):
    worst = (v - found.x) @ (case.farthest(v - found.x) - found.x)
    reference_error, rounding = 1e-6 * norm(v - found.x), 1e-12 * norm(found.x)
    assert worst <= found.gap + reference_error + rounding


def test_every_public_set_is_among_the_cases():
    public = [getattr(lm, name) for name in lm.__all__]
    sets = {item for item in public if isinstance(item, type) and issubclass(item, ConvexSet)}
    assert sets
    assert sets <= {type(declared) for case in CASES for declared in case.sets}


@for_cases()
def test_route(case):
    assert case.route in lm.Projector(case.constraints, case.n).route


@for_cases()
def test_projection_is_feasible_nearest_and_idempotent(case):
    projector = lm.Projector(case.constraints, case.n)
    for v in points(case):
        v.flags.writeable = False
        found = projector(v)
        assert case.holds(found.x)
        assert found.certified
        assert found.gap <= 1e-6 * (1 + norm(v))
        assert_gap_is_true(case, v, found)
        assert projector(found.x).x == pytest.approx(found.x, abs=1e-7)


@for_cases()
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), exponent=st.integers(-8, 4))
def test_a_projection_is_a_member_that_settles_in_place(case, seed, exponent):
    rng = np.random.default_rng(seed)
    region = compile_region(case.constraints, case.n)
    x = region.project(10.0**exponent * rng.standard_normal(case.n)).x
    assert case.holds(x)
    assert region.contains(x)
    assert region.violation(x) <= 1e-12 * (1 + norm(x))
    assert region.polyhedron.violation(x) <= 1e-12 * (1 + norm(x))
    repair = region.repair(x * (1 + 1e-9 * rng.standard_normal(case.n)))
    assert case.holds(repair)
    assert norm(repair - x) <= 1e-6 * norm(x)


@for_cases()
def test_outside_points_are_refused(case):
    region = compile_region(case.constraints, case.n)
    outside = [v for v in points(case) if norm(region.project(v).x - v) > 1e-3]
    assert outside
    for v in outside:
        assert not region.contains(v)
        assert region.violation(v) > 1e-5
        assert case.holds(region.rough_projection(v))
    assert not region.contains(np.full(case.n, np.nan))


@for_cases(lambda case: not case.has_oracle)
@pytest.mark.parametrize("backend", ["cvxpy", "condg"])
def test_backends_agree(case, backend):
    own, other = (lm.Projector(case.constraints, case.n, name) for name in ("auto", backend))
    for v in points(case, seed=1)[:2]:
        found = other(v)
        assert case.holds(found.x)
        assert found.x == pytest.approx(own(v).x, abs=1e-4)
        early = other(v, eps=0.05)
        assert case.holds(early.x)
        assert early.certified
        assert early.gap <= 0.05
        assert_gap_is_true(case, v, early)


@for_cases()
@pytest.mark.parametrize("relative", [1.5e-8, 6e-6])
def test_probes_are_inside_and_span_the_set(case, relative):
    region = compile_region(case.constraints, case.n)
    for v in points(case):
        x = region.project(v).x
        steps = relative * np.maximum(np.abs(x), 1.0)
        base, offsets = region.stencil(x, steps)
        assert all(case.holds(probe) for probe in [base, *(base + offsets)])
        assert offsets.shape == (case.dimension, case.n)
        assert np.all(np.abs(offsets) <= 4 * steps)
        assert np.all(np.abs(base - x) <= 30 * steps.max())
        if case.dimension:
            assert np.linalg.svd(offsets / steps, compute_uv=False)[-1] > 2e-3


@for_cases(lambda case: case.bounded and "Dykstra" not in case.route)
def test_linear_minimum(case, rng):
    c = rng.standard_normal(case.n)
    x = compile_region(case.constraints, case.n).minimize_linear(c)
    assert case.holds(x)
    assert c @ x == pytest.approx(c @ case.farthest(-c), abs=1e-5)


@for_cases()
def test_projection_is_nearest_in_the_metric(case, rng):
    region = compile_region(case.constraints, case.n)
    weights = region.metric(rng.uniform(0.2, 5, case.n))
    v = points(case)[1]
    x = region.project(v).x
    normal = weights**2 * (v - x)
    assert normal @ (case.farthest(normal) - x) <= 1e-4 * norm(normal)


@for_cases()
def test_projectors_pickle_and_copy(case):
    projector = lm.Projector(case.constraints, case.n)
    v = points(case)[1]
    expected = projector(v).x
    for twin in (pickle.loads(pickle.dumps(projector)), copy.deepcopy(projector)):
        assert repr(twin) == repr(projector)
        assert np.array_equal(twin(v).x, expected)
