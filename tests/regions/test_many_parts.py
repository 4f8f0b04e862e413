"""Many small sets, which one vectorised call projects on."""

import cvxpy as cp
import numpy as np
import pytest

import lmsolve as lm
from lmsolve._polyhedra.cut_box import CutBoxes
from lmsolve._shapes.second_order import LorentzCone


def calls_of(monkeypatch, kind, name):
    calls, method = [], getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *given: calls.append(given) or method(*given))
    return calls


@pytest.mark.parametrize("is_cvxpy", [False, True])
def test_a_thousand_cones_are_projected_on_in_one_call(is_cvxpy, rng, monkeypatch):
    places, v = rng.permutation(3000).reshape(-1, 3), rng.standard_normal(3000)

    def stated(x):
        return [cp.SOC(x[places[:, 0]], cp.vstack([x[places[:, 1]], x[places[:, 2]]]))]

    sets = stated if is_cvxpy else [lm.SecondOrderCone().on(own) for own in places]
    calls = calls_of(monkeypatch, LorentzCone, "nearest")
    x = lm.project(v, sets)[places]
    assert len(calls) == 1
    # Moreau: x is in the cone, x - v is in its dual, and the two are orthogonal.
    dual = x - v[places]
    assert (np.linalg.norm(x[:, 1:], axis=1) <= x[:, 0]).all()
    assert (np.linalg.norm(dual[:, 1:], axis=1) <= dual[:, 0] + 1e-13).all()
    np.testing.assert_allclose((x * dual).sum(axis=1), 0, atol=1e-13)


def test_sixty_simplices_are_projected_on_in_one_call(rng, monkeypatch):
    sizes, totals = rng.integers(2, 12, 60), rng.uniform(0.1, 5, 60)
    parts = np.split(rng.permutation(sizes.sum()), sizes.cumsum()[:-1])
    v = 2 * rng.standard_normal(sizes.sum())
    calls = calls_of(monkeypatch, CutBoxes, "project")
    x = lm.project(v, [lm.Simplex(t).on(own) for t, own in zip(totals, parts, strict=True)])
    assert len(calls) == 1
    assert x.min() >= 0
    for total, own in zip(totals, parts, strict=True):
        assert x[own].sum() == pytest.approx(total, rel=1e-12)
        assert total * (v - x)[own].max() <= (v - x)[own] @ x[own] + 1e-12  # No vertex is better.


def test_equal_shapes_keep_their_own_levels_and_warm_starts(rng):
    halves = (slice(0, 20), 1.0), (slice(20, 40), 4.0)
    both = lm.Projector(lambda x: [cp.tv(x[own]) <= level for own, level in halves], 40)
    for v in rng.standard_normal((3, 40)):
        apart = [lm.project(v[own], lambda x, c=level: [cp.tv(x) <= c]) for own, level in halves]
        np.testing.assert_allclose(both(v).x, np.concatenate(apart), atol=1e-12)
