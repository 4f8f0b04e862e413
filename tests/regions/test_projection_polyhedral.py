"""Random polyhedra, degenerate and in any units, against linear programs."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, brentq, milp

import lmsolve as lm
from lmsolve._regions.compile_region import compile_region
from tests.set_cases import norm

seeds = st.integers(0, 2**32)


class RandomPolyhedron:
    """Many sides pass through one point, and some rows repeat or oppose others."""

    def __init__(self, rng):
        n, m = rng.integers(2, 8, 2)
        self.point = rng.integers(-2, 3, n) * rng.choice([1.0, 0.37])
        A = rng.integers(-2, 3, (m, n)) * rng.choice([1.0, 0.1, 0.7], (m, n))
        self.A = np.vstack([A, -A[0], A[0] + A[-1]])
        self.lower, self.upper = self._sides(self.A @ self.point, rng)
        self.lb, self.ub = self._sides(self.point, rng)

    @staticmethod
    def _sides(middle, rng):
        below, above = rng.choice([0, 1.3, np.inf], (2, len(middle)), p=[0.25, 0.35, 0.4])
        return middle - below, middle + above

    def region(self, units, rng):
        weights = 10.0 ** rng.uniform(-8, 8, len(self.A))
        rows = weights[:, None] * self.A / units
        rows = sp.csr_array(rows) if rng.random() < 0.3 else rows
        linear = lm.Linear(rows, weights * self.lower, weights * self.upper)
        return compile_region(linear, len(units), (self.lb * units, self.ub * units))

    def holds(self, x, units):
        products, rounding = self.A @ (x / units), 1e-12 * np.abs(self.A) @ np.abs(x / units)
        in_rows = (self.lower - rounding <= products) & (products <= self.upper + rounding)
        return in_rows.all() and all((self.lb * units <= x) & (x <= self.ub * units))

    def farthest(self, direction):
        bounds = Bounds(np.maximum(self.lb, -20), np.minimum(self.ub, 20))
        rows = LinearConstraint(self.A, self.lower, self.upper)
        return milp(-direction / (norm(direction) or 1), bounds=bounds, constraints=rows).x


@given(seeds, st.sampled_from([1e-9, 1.0, 1e3]), st.integers(-12, 12))
def test_projection_in_any_common_unit(seed, distance, exponent):
    rng = np.random.default_rng(seed)
    p = RandomPolyhedron(rng)
    units = np.full(len(p.point), 10.0**exponent)
    v = p.point + distance * rng.standard_normal(len(units))
    found = p.region(units, rng).project(v * units)
    assert found.certified
    assert p.holds(found.x, units)
    x = found.x / units
    assert (v - x) @ (p.farthest(v - x) - x) <= 1e-8 * norm(v - x) + 1e-12


@given(seeds)
@example(1)  # An inequality that touches an implied equality.
@example(564)  # Bounds from two rows that differ by their rounding.
def test_members_and_probes_with_a_unit_for_each_variable(seed):
    rng = np.random.default_rng(seed)
    p = RandomPolyhedron(rng)
    n = len(p.point)
    units = 10.0 ** rng.uniform(-6, 6, n)
    region, vertex = p.region(units, rng), p.farthest(rng.standard_normal(n))
    x = region.repair((vertex + 1e-10 * rng.standard_normal(n)) * units)
    assert p.holds(x, units)
    assert region.contains(x)
    assert x / units == pytest.approx(vertex, abs=1e-6)

    base, offsets = region.stencil(x, 1.5e-8 * np.maximum(np.abs(x), units))
    assert all(p.holds(probe, units) for probe in [base, *(base + offsets)])
    directions = (offsets / units).T
    assert len(offsets) == 0 or np.linalg.matrix_rank(directions, rtol=1e-6) == len(offsets)
    missed = rng.standard_normal(n)
    missed -= directions @ np.linalg.lstsq(directions, missed)[0]
    assert missed @ (p.farthest(missed) - p.farthest(-missed)) <= 1e-5


def test_a_cut_box_matches_a_search_for_its_multiplier(rng):
    n = 5000
    a, v = rng.standard_normal((2, n)) * 10.0 ** rng.uniform(-2, 2, (2, n))
    lb, ub = rng.choice([-np.inf, -1.0, 0.0], n), rng.choice([0.0, 1.0, 2.0], n)
    t = brentq(lambda t: a @ (v - t * a).clip(lb, ub) - 7, -1e6, 1e6, xtol=1e-15)
    x = lm.project(v, [lm.Box(lb, ub), lm.Linear(a, 7, 7)])
    assert x == pytest.approx((v - t * a).clip(lb, ub), abs=1e-9)


@pytest.mark.parametrize("spread", [1e-6, 1.0, 1e15])
def test_a_long_simplex_keeps_its_sum(spread, rng):
    v = spread * rng.standard_normal(200_000)
    x = lm.project(v, lm.Simplex())
    assert x.min() >= 0
    assert x.sum() == pytest.approx(1, abs=1e-12)
    thresholds = (v - x)[x > 0]
    assert np.ptp(thresholds) <= 1e-12 * spread
    assert v[x == 0].max(initial=-np.inf) <= thresholds.min()


def test_a_large_sparse_polyhedron(rng):
    n = 800
    second_differences = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    v = rng.standard_normal(n)
    projector = lm.Projector([lm.Linear(second_differences, -0.5, 0.5), lm.Box(-1, 1)], n)
    found = projector(v)
    assert "QP" in projector.route
    assert found.certified
    assert np.abs(np.diff(found.x, 2)).max() <= 0.5
    rows = LinearConstraint(second_differences, -0.5, 0.5)
    farthest = milp(found.x - v, bounds=Bounds(-1, 1), constraints=rows).x
    assert (v - found.x) @ (farthest - found.x) <= found.gap + 1e-8 <= 1e-5


def test_grouped_probes_fit_at_a_vertex():
    region = compile_region([lm.Simplex(equality=False), lm.Monotone()], 4)
    x, steps = np.array([0.0, 0, 0, 1]), np.full(4, 1e-8)
    base, fraction = region.room_for(x, steps)
    assert base == pytest.approx(x, abs=1e-6)
    assert fraction > 0.1
    for probe in base + fraction * steps * list(itertools.product([0, 1], repeat=4)):
        assert all(np.diff([0, *probe]) >= 0)
        assert probe.sum() <= 1
