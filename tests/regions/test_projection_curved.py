"""Balls, cones and oracles at extreme scales and awkward points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmsolve as lm
from lmsolve._errors import BackendError
from lmsolve._regions.compile_region import compile_region
from tests.set_cases import norm, onto_disc, onto_plane, semidefinite

SCALED = {
    "ball": lambda unit: lm.Ball(unit, 0.3 * unit),
    "diamond": lambda unit: lm.Ball(unit, 0.3 * unit, ord=1),
    "cone": lambda unit: lm.SecondOrderCone(),
    "semidefinite": lambda unit: lm.PSD(),
    "density": lm.PSD,
    "simplex": lm.Simplex,
}
each_set = pytest.mark.parametrize("declare", SCALED.values(), ids=SCALED)


@each_set
@given(seed=st.integers(0, 2**32), exponent=st.integers(-200, 200))
def test_units_do_not_matter(declare, seed, exponent):
    v, unit = np.random.default_rng(seed).standard_normal(16), 10.0**exponent
    scaled = lm.project(unit * v, declare(unit)) / unit
    assert scaled == pytest.approx(lm.project(v, declare(1.0)), abs=1e-13)


@each_set
def test_a_point_that_is_not_finite_is_a_failure(declare):
    for bad in (np.nan, np.inf):
        with np.errstate(invalid="ignore"), pytest.raises(BackendError):
            compile_region(declare(1.0), 4).repair(np.array([1.0, bad, 0, 1]))


@pytest.mark.parametrize("ord", [1, 2])
@pytest.mark.parametrize("center", [1e6, 1e15, 1e20])
def test_a_small_ball_far_from_the_origin(ord, center, rng):
    region = compile_region(lm.Ball(0.7, center, ord), 5)
    x = region.project(center * rng.standard_normal(5)).x
    base, offsets = region.stencil(x, 1e-8 * np.abs(x))
    assert all(norm(probe - center, ord) <= 0.7 for probe in [x, base, *(base + offsets)])
    assert norm(x - center, ord) >= 0.7 - 1e-14 * center


@pytest.mark.parametrize(
    ("declared", "x"),
    [
        (lm.Ball(5), [3.0, 4]),
        (lm.Ball(5, ord=1), [0.0, -5]),
        (lm.SecondOrderCone(), [5.0, 3, 4]),
        (lm.SecondOrderCone(), [0.0, 0, 0]),
        (lm.PSD(), [0.0, 0, 0, 0]),
        (lm.PSD(), [1.0, 2, 2, 4]),
        (lm.PSD(1), [0.0, 0, 0, 1]),
    ],
)
def test_the_boundary_is_in_the_set(declared, x):
    region = compile_region(declared, len(x))
    assert region.contains(np.array(x))
    assert not region.contains(np.array(x) - 1e-9 * np.eye(len(x))[0] * (1 if len(x) > 2 else -1))


def test_settling_a_covariance_keeps_its_small_entries():
    deviations = np.array([1e-9, 1.0, 1e6])
    covariance = np.outer(deviations, deviations) * (1 + 1e-10 * (1 - np.eye(3)))
    repair = compile_region(lm.PSD(), 9).repair(covariance.ravel()).reshape(3, 3)
    assert repair == pytest.approx(covariance, rel=1e-8, abs=0)
    assert np.linalg.cholesky(repair).diagonal().min() > 0


def test_probes_around_a_large_pure_state(rng):
    k = 12
    region, state = compile_region(lm.PSD(1), k * k), rng.standard_normal(k)
    x = region.project(np.outer(state, state).ravel()).x
    base, offsets = region.stencil(x, np.full(k * k, 1.5e-8))
    assert base is x
    assert all(semidefinite(probe, 1) for probe in x + offsets)
    assert np.linalg.matrix_rank(offsets, rtol=1e-3) == len(offsets) == k * (k + 1) // 2 - 1


def test_probes_of_an_oracle_at_the_apex_of_a_needle():
    stretch = np.array([1, 1e-3, 1e-3])

    def onto_needle(v):
        height, width = v[0], norm(v[1:])
        if width <= 1e-3 * height:
            return v
        edge = stretch * np.append(1.0, v[1:] / (width or 1.0))
        return edge * max(edge @ v, 0.0) / (edge @ edge)

    base, offsets = compile_region(lm.Oracle(onto_needle), 3).stencil(np.zeros(3), np.full(3, 1e-8))
    assert np.linalg.matrix_rank(offsets / stretch, rtol=1e-2) == 3
    assert all(norm(probe[1:]) <= 1.000001e-3 * probe[0] for probe in base + offsets)


def test_an_oracle_may_write_into_its_argument_and_reuse_its_answer():
    buffer = np.empty(2)

    def careless(v):
        buffer[:] = onto_disc(v)
        v[:] = np.nan
        return buffer

    region, v = compile_region(lm.Oracle(careless), 2), np.array([3.0, 4.0])
    x = region.project(v).x
    region.project(-v)
    assert x == pytest.approx([0.6, 0.8])


def test_two_oracles_meet_in_a_circle():
    v = np.array([4.0, -1.0, 0.5])
    center, along = np.full(3, 1 / 3), v - v.mean()
    expected = center + along / norm(along) * np.sqrt(1 - center @ center)
    assert lm.project(v, [lm.Oracle(onto_disc), lm.Oracle(onto_plane)]) == pytest.approx(expected)


def test_a_capped_dykstra_run_is_feasible_but_not_certified():
    region = compile_region([lm.Oracle(onto_disc), lm.Box(0.2, 0.8)], 3, maxiter=1)
    found = region.project(np.array([5.0, 2.0, -3.0]))
    assert not found.certified
    assert norm(found.x) <= 1 + 1e-12
    assert found.x.min() >= 0.2
