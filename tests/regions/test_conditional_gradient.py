"""Projection by conditional gradients: its certificate, its cap and its start."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import lmsolve as lm
from lmsolve._regions import wolfe_hull
from lmsolve._regions.compile_region import compile_region
from tests.set_cases import norm, simplex_vertex


def hull_of(vertices):
    return lm.Oracle(minimize_linear=lambda c: vertices[(vertices @ c).argmin()])


@given(st.integers(0, 2**32), st.sampled_from([0.0, 1e-6, 0.1]), st.integers(-9, 9))
def test_the_gap_is_the_worst_over_all_vertices(seed, eps, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    vertices = unit * rng.standard_normal((40, 8))
    v = unit * rng.choice([0.1, 1, 100]) * rng.standard_normal(8)
    found = lm.Projector(hull_of(vertices), 8)(v, eps * unit**2)
    worst = ((vertices - found.x) @ (v - found.x)).max() / unit**2
    assert found.certified
    assert found.gap / unit**2 == pytest.approx(max(worst, 0), abs=1e-11)
    assert worst <= eps + 1e-10


def test_a_looser_eps_takes_fewer_steps(rng):
    v = 0.02 * rng.standard_normal(200)
    oracle = lm.Oracle(minimize_linear=simplex_vertex)
    loose, tight, exact = (lm.Projector(oracle, 200)(v, eps) for eps in (0.1, 0.01, 0.0))
    assert loose.nit < tight.nit < exact.nit
    assert exact.x == pytest.approx(lm.project(v, lm.Simplex()), abs=1e-13)
    assert norm(tight.x - exact.x) <= np.sqrt(0.01)


@pytest.mark.parametrize("declared", [lm.Simplex(), lm.Oracle(minimize_linear=simplex_vertex)])
def test_a_capped_run_is_not_certified(declared, rng):
    v = 0.05 * rng.standard_normal(100)
    found = compile_region(declared, 100, backend="condg", maxiter=3).project(v, 1e-9)
    assert (found.nit, found.certified) == (3, False)
    assert found.gap == pytest.approx((v - found.x).max() - (v - found.x) @ found.x)
    assert found.x.min() >= 0
    assert found.x.sum() == pytest.approx(1, abs=1e-12)


def test_a_point_next_to_the_set_needs_no_step(rng):
    member = rng.uniform(0.1, 100, 1000)
    projector = lm.Projector(lm.Simplex(member.sum(), equality=False), 1000, "condg")
    found = projector(member + 1e-9, eps=1e-3)
    assert (found.nit, found.certified) == (0, True)


def test_an_unbounded_set_falls_back_on_its_own_projection():
    projector = lm.Projector(lm.Monotone(), 3, "condg")
    assert projector.route == "conditional gradient: monotone"
    found = projector([1.0, 5.0, 2.0])
    assert "exact: monotone" in projector.route
    assert found.certified
    assert found.x == pytest.approx([1.0, 3.5, 3.5])


def test_doubly_stochastic_matrices_by_assignments(rng):
    k = 6

    def permutation(c):
        return np.eye(k)[linear_sum_assignment(c.reshape(k, k))[1]]

    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    v = 0.3 * rng.standard_normal(k * k)
    x = lm.project(v, lm.Oracle(minimize_linear=permutation))
    assert x.min() >= 0
    assert x == pytest.approx(lm.project(v, [lm.NonNegative(), lm.Linear(sums, 1, 1)]), abs=1e-10)


def test_it_converges_with_room_for_few_vertices(rng, monkeypatch):
    monkeypatch.setattr(wolfe_hull, "_MOST_ENTRIES", 1)
    v = 0.1 + 0.01 * rng.standard_normal(10)
    x = lm.project(v, lm.Oracle(minimize_linear=simplex_vertex), eps=1e-8)
    assert x == pytest.approx(v - v.mean() + 0.1, abs=1e-4)


def test_the_origin_is_a_member_despite_rounding(rng):
    vertices = rng.standard_normal((30, 4))
    assert compile_region(hull_of(vertices - vertices.mean(axis=0)), 4).contains(np.zeros(4))
