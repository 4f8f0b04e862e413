"""Many nonlinear constraints, against planted minima, closed forms and SLSQP."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import lmsolve as lm
from tests.nonlinear.planted import KINDS, Planted
from tests.residuals.test_sparsity import Recorded

ROUTE = "nonlinear interior point"
with_and_without_jac = pytest.mark.parametrize("has_jac", [True, False], ids=["jac", "no jac"])


def assert_solved(result, x, atol=1e-5):
    assert result.success, result.message
    assert ROUTE in result.route
    assert_allclose(result.x, x, rtol=0, atol=atol)


def squared_radii(x):
    return x[::2] ** 2 + x[1::2] ** 2


def radii_slopes(x):
    return sp.csr_array((2 * x, np.arange(len(x)), np.arange(0, len(x) + 1, 2)))


def circles(lower=1.0, upper=1.0, has_jac=True):
    return NonlinearConstraint(squared_radii, lower, upper, radii_slopes if has_jac else "2-point")


def on_rings(x, lower=1.0, upper=1.0):
    """Return the nearest point at which each pair's squared radius is within the limits."""
    return x * np.sqrt(np.clip(squared_radii(x), lower, upper) / squared_radii(x)).repeat(2)


def by_slsqp(cost, gradient, x0, stated, bounds=None):
    dense = NonlinearConstraint(stated.fun, stated.lb, stated.ub, lambda x: stated.jac(x).toarray())
    options = {"ftol": 1e-12, "maxiter": 500}
    found = minimize(
        cost, x0, jac=gradient, method="SLSQP", bounds=bounds, constraints=dense, options=options
    )
    assert found.success
    return found


@with_and_without_jac
@pytest.mark.parametrize("extras", [False, True], ids=["alone", "with bounds and rows"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_planted_minimum_and_its_multipliers_are_found(kind, extras, has_jac):
    problem = Planted(1, kind, extras=extras)
    result = problem.solve(has_jac=has_jac, options={"multipliers": True})
    assert_solved(result, problem.x)
    is_fixed = problem.lb == problem.ub
    if extras and not has_jac:  # No probe tells the slope in a fixed variable, so NaN will do.
        problem.multipliers[-1][is_fixed & np.isnan(result.multipliers[-1])] = np.nan
    for found, planted in zip(result.multipliers, problem.multipliers, strict=False):
        assert_allclose(found, planted, atol=1e-4)
    assert is_fixed.any() == extras
    assert (result.x[is_fixed] == problem.x[is_fixed]).all()


@given(
    st.integers(0, 2**32),
    st.sampled_from(list(KINDS)),
    st.integers(101, 400),
    st.booleans(),
    st.sampled_from([0.0, 0.01, 1.0, 10.0]),
)
def test_any_planted_minimum_is_found(seed, kind, n, extras, distance):
    problem = Planted(seed, kind, n, extras)
    assert_solved(problem.solve(distance), problem.x)


@with_and_without_jac
@pytest.mark.parametrize("kind", ["equalities", "mixed"])
def test_a_start_far_outside(kind, has_jac):
    problem = Planted(2, kind, extras=True)
    assert_solved(problem.solve(1000.0, has_jac), problem.x)


@pytest.mark.parametrize("limits", [(1, 1), (-np.inf, 1), (1, np.inf), (0.5, 2)], ids=str)
def test_thousands_of_points_go_to_their_nearest_on_a_ring(limits, rng):
    target, identity = rng.standard_normal(4000), sp.eye_array(4000, format="csr")
    result = lm.solve_constrained(
        lambda x: x - target, target, lambda x: identity, constraints=circles(*limits)
    )
    assert_solved(result, on_rings(target, *limits), atol=1e-4)


@pytest.mark.parametrize("derivatives", ["all", "the residuals'", "the constraints'"])
@pytest.mark.parametrize("kind", ["equalities", "mixed"])
def test_nonlinear_residuals_are_called_only_in_the_set(kind, derivatives):
    problem = Planted(3, kind, extras=True)
    x = problem.x
    data = 2 * x + 0.3 * np.sin(x) + (problem.target - x) / (2 + 0.3 * np.cos(x))
    fun = Recorded(lambda x: 2 * x + 0.3 * np.sin(x) - data)
    jac = Recorded(lambda x: sp.diags_array(2 + 0.3 * np.cos(x), format="csr"))
    result = problem.solve(
        3.0,
        derivatives != "the residuals'",
        fun=fun,
        jac="2-point" if derivatives == "the constraints'" else jac,
    )
    assert_solved(result, x)
    assert max(map(problem.outside, fun + jac)) <= 1e-9


def test_the_constraints_are_called_only_within_the_bounds():
    problem = Planted(4, extras=True)
    problem.values = calls = Recorded(problem.values)
    assert_solved(problem.solve(5.0, has_jac=False), problem.x)
    assert ((problem.lb <= np.array(calls)) & (np.array(calls) <= problem.ub)).all()


def test_the_constraints_pattern_is_found():
    problem = Planted(5, n=3000)
    problem.values = calls = Recorded(problem.values)
    assert_solved(problem.solve(has_jac=False), problem.x)
    assert len(calls) < problem.n  # Which is one dense Jacobian.


def test_the_route_tells_that_the_constraints_pattern_was_found():
    assert "sparsity found" in Planted(5).solve(has_jac=False).route
    assert "sparsity found" not in Planted(5).solve().route


@pytest.mark.parametrize("form", [sp.csr_array, lambda matrix: matrix.toarray()])
def test_a_users_hess_replaces_the_differences_of_jac(form):
    problem, weights = Planted(6, "equalities"), []

    def hess(x, v):
        weights.append(v)
        return form(problem.hessian(x, v))

    problem.jacobian = calls = Recorded(problem.jacobian)
    assert_solved(problem.solve(), problem.x)
    without = len(calls)
    calls.clear()
    assert_solved(problem.solve(constraints=problem.stated(hess=hess)), problem.x)
    assert len(calls) < without
    planted = problem.multipliers[0]  # The cost has a weight of the method's choosing.
    unit = weights[-1] / np.linalg.norm(weights[-1])
    assert_allclose(unit, planted / np.linalg.norm(planted), atol=1e-4)


def test_a_hess_of_the_wrong_shape_is_refused():
    problem = Planted(6)
    with pytest.raises(ValueError, match=r"hess.*\(119, 119\).*\(120, 120\)"):
        problem.solve(constraints=problem.stated(hess=lambda x, v: sp.eye_array(119)))


def test_the_covariance_of_a_fit_is_that_along_the_constraints(rng):
    truth = on_rings(rng.standard_normal(120))
    place = np.tile(np.arange(120), 3)
    y = truth[place] + 0.05 * rng.standard_normal(len(place))
    found = lm.fit(
        lambda _, *p: np.array(p)[place], place, y, y[:120], constraints=circles(has_jac=False)
    )
    expected = on_rings(y.reshape(3, -1).mean(axis=0))
    tangents = null_space(radii_slopes(expected).toarray())
    variance = np.sum((expected[place] - y) ** 2) / (360 - 60)
    assert_allclose(found.params, expected, atol=1e-6)
    assert found.dof == 300
    assert_allclose(found.covariance, variance / 3 * tangents @ tangents.T, atol=1e-4 * variance)


def test_several_starts_find_the_better_branch():
    """All the variables are 1, or all are -1, and no path joins the two."""
    n = 102
    stated = NonlinearConstraint(
        lambda x: np.r_[x[0] ** 2 - 1, x[1:] + x[1:] ** 3 - 2 * x[0]], 0, 0
    )
    call = {"fun": lambda x: x + 0.5, "x0": np.full(n, 1.2), "jac": lambda x: sp.eye_array(n)}
    call |= {"bounds": (-2, 2), "constraints": stated}
    assert_solved(lm.solve_constrained(**call), np.ones(n))
    assert_solved(lm.solve_constrained(**call, options={"starts": 6}), -np.ones(n))


@with_and_without_jac
def test_equalities_may_be_stated_twice(has_jac):
    problem = Planted(7, "equalities")
    result = problem.solve(constraints=2 * problem.stated(has_jac), options={"multipliers": True})
    assert_solved(result, problem.x)
    assert_allclose(sum(result.multipliers[:2]), problem.multipliers[0], atol=1e-4)


@pytest.mark.parametrize("conflict", ["two radii", "negative square", "bounds", "one row"])
def test_an_empty_set_is_reported_after_few_calls(conflict, rng):
    values, fun, last = Recorded(squared_radii), Recorded(lambda x: x), np.arange(200) == 99
    limits, more = {
        "two radii": ((1, 1), {"constraints": [circles(4, 4)]}),
        "negative square": ((-np.inf, -1), {}),
        "bounds": ((1, 1), {"bounds": (-0.5, 0.5)}),
        "one row": ((np.where(last, -1.0, 1.0),) * 2, {}),
    }[conflict]
    stated = [NonlinearConstraint(values, *limits, radii_slopes), *more.pop("constraints", [])]
    with pytest.raises(lm.InfeasibleError):
        lm.solve_constrained(fun, rng.uniform(0.1, 0.4, 400), constraints=stated, **more)
    assert not fun
    assert len(values) <= 2000


@pytest.mark.parametrize("loss", ["soft_l1", "huber"])
def test_a_robust_loss_agrees_with_slsqp(loss, rng):
    problem, copies = Planted(8, "equalities"), sp.vstack([sp.eye_array(120)] * 5, format="csr")
    y = copies @ problem.x + 0.2 * rng.standard_normal(600) + 8.0 * (rng.random(600) < 0.05)
    rho, psi = {
        "soft_l1": (lambda r: np.sqrt(1 + r**2) - 1, lambda r: r / np.sqrt(1 + r**2)),
        "huber": (lambda r: np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5), lambda r: r.clip(-1, 1)),
    }[loss]
    peer = by_slsqp(
        lambda x: rho(copies @ x - y).sum(),
        lambda x: psi(copies @ x - y) @ copies,
        problem.x,
        problem.stated()[0],
    )
    result = problem.solve(fun=lambda x: copies @ x - y, jac=lambda x: copies, loss=loss)
    assert_solved(result, peer.x, atol=1e-4)
    assert result.cost == pytest.approx(peer.fun, rel=1e-9)


@with_and_without_jac
@pytest.mark.parametrize("what", ["tiny unknowns", "huge unknowns", "unknowns", "rows", "cost"])
def test_units_do_not_change_the_answer(what, has_jac, rng):
    problem, spread = Planted(9), 10.0 ** rng.uniform(-4, 4, 120)
    unit = {"tiny unknowns": 1e-6, "huge unknowns": 1e6, "unknowns": spread}.get(what, 1.0)
    unit, row = unit * np.ones(120), spread[:40] ** 2 if what == "rows" else np.ones(40)
    weight = 1e-8 if what == "cost" else 1.0

    def slopes(u):
        return sp.diags_array(row) @ problem.jacobian(u / unit) @ sp.diags_array(1 / unit)

    result = lm.solve_constrained(
        lambda u: weight * (u / unit - problem.target),
        unit * problem.start(),
        lambda u: sp.diags_array(weight / unit, format="csr"),
        constraints=NonlinearConstraint(
            lambda u: row * problem.values(u / unit),
            row * problem.lower,
            row * problem.upper,
            slopes if has_jac else "2-point",
        ),
    )
    assert result.success, result.message
    assert_allclose(result.x / unit, problem.x, atol=1e-5)


@with_and_without_jac
def test_the_shortest_path_past_a_tower_agrees_with_slsqp(has_jac):
    x0 = np.linspace([-3, 0.2], [3, 0.2], 60).ravel()
    is_end = np.isin(np.arange(120) // 2, [0, 59])
    bounds = Bounds(np.where(is_end, x0, -np.inf), np.where(is_end, x0, np.inf))
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 2], shape=(118, 120), format="csr")
    J = sp.vstack([steps, 3 * (steps[2:] - steps[:-2])], format="csr")
    peer = by_slsqp(
        lambda x: np.sum((J @ x) ** 2) / 2,
        lambda x: (J @ x) @ J,
        on_rings(x0, 1, np.inf),
        circles(1, np.inf),
        bounds,
    )
    result = lm.solve_constrained(
        calls := Recorded(lambda x: J @ x),
        x0,
        lambda x: J,
        bounds,
        constraints=circles(1, np.inf, has_jac),
    )
    assert_solved(result, peer.x, atol=1e-4)
    assert result.cost == pytest.approx(peer.fun, rel=1e-8)
    assert min(squared_radii(x).min() for x in calls) >= 1 - 1e-9


@with_and_without_jac
def test_unmetered_flows_that_start_at_zero_are_reconciled(has_jac):
    """Tributaries join a main one by one. Every salinity is read, but only the first flow is."""
    rng, k = np.random.default_rng(2), 6
    added, salts = rng.uniform(1, 3, k), np.where(np.arange(k) % 2, 0.1, 0.9)
    flows = 5 + np.r_[0, added].cumsum()
    truth = np.r_[flows, added, np.r_[5 * 0.4, added * salts].cumsum() / flows, salts]
    meters = np.eye(len(truth))[np.r_[0, 2 * k + 1 : len(truth)]]
    meters = np.vstack([meters, meters])  # Two readings whose mean is the truth.
    errors = 0.01 * rng.standard_normal(len(meters) // 2)
    y = meters @ truth + np.r_[errors, -errors]

    def balances(x):
        main, side, mixed, own = np.split(x, [k + 1, 2 * k + 1, 3 * k + 2])
        return np.r_[np.diff(main) - side, np.diff(main * mixed) - side * own]

    def slopes(x):
        return np.array([balances(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))]).T

    result = lm.solve_constrained(
        calls := Recorded(lambda x: meters @ x - y),
        y @ meters / 2,
        lambda x: meters,
        (0, np.inf),
        constraints=NonlinearConstraint(balances, 0, 0, slopes if has_jac else "2-point"),
    )
    assert_solved(result, truth, atol=1e-4)
    assert max(np.abs(balances(x)).max() for x in calls) <= 1e-8


def nearest(target, x0, constraints):
    identity = sp.eye_array(len(target), format="csr")
    return lm.solve_constrained(
        lambda x: x - target, x0, lambda x: identity, constraints=constraints
    )


def test_a_start_on_the_maximum_is_left():
    target = np.tile([2.0, 0.0], 60)
    assert_solved(nearest(target, -target / 2, circles()), target / 2)


@pytest.mark.filterwarnings("ignore:overflow")
def test_circles_are_found_from_ten_thousand_radii_away(rng):
    target = rng.standard_normal(200)
    assert_solved(nearest(target, 1e4 * target, circles()), on_rings(target))


def test_unknowns_may_share_a_large_offset():
    problem, offset = Planted(9), 1e6
    stated = NonlinearConstraint(
        lambda x: problem.values(x - offset),
        problem.lower,
        problem.upper,
        lambda x: problem.jacobian(x - offset),
    )
    result = nearest(problem.target + offset, problem.start() + offset, stated)
    assert_solved(result, problem.x + offset, atol=1e-4)


def _steered(steps):
    """A point with drag goes from rest to a goal, under a limit on the square of its thrust."""

    def values(x):
        place, speed, thrust = x.reshape(3, steps, 2)
        moves = np.diff(place, axis=0) - 4 / steps * speed[:-1]
        pushes = np.diff(speed, axis=0) - 4 / steps * (thrust - 0.1 * speed**3)[:-1]
        ends = place[0], speed[0], place[-1] - [0.1, 0.05]
        return np.concatenate([moves.ravel(), pushes.ravel(), *ends, (thrust**2).sum(axis=1)])

    equalities = np.zeros(4 * steps + 2)
    limits = (np.append(equalities, np.full(steps, side)) for side in (-np.inf, 4e-4))
    return NonlinearConstraint(values, *limits)


@pytest.mark.parametrize(("steps", "thrust"), [(12, 0.0), (60, 0.0), (60, 1e-8), (60, 1e-4)])
def test_a_slope_near_zero_does_not_set_the_scale_of_its_row(steps, thrust):
    stated, x0 = _steered(steps), np.repeat([0.0, 0.0, thrust], 2 * steps)
    result = lm.solve_constrained(lambda x: x[4 * steps :], x0, constraints=stated)
    assert result.success, result.message
    place, _, thrusts = result.x.reshape(3, steps, 2)
    assert_allclose(place[-1], [0.1, 0.05], atol=1e-9)
    assert_allclose(np.linalg.norm(thrusts[0]), 0.02, rtol=1e-5)
    peer = minimize(
        lambda x: 0.5 * np.sum(x[4 * steps :] ** 2),
        result.x,
        method="SLSQP",
        constraints=[
            {"type": "eq", "fun": lambda x: stated.fun(x)[:-steps]},
            {"type": "ineq", "fun": lambda x: 4e-4 - stated.fun(x)[-steps:]},
        ],
        options={"maxiter": 2, "ftol": 1e-14},
    )
    assert result.cost <= peer.fun * (1 + 1e-5)


def test_many_circles_are_found_from_far_away(rng):
    target = on_rings(rng.standard_normal(2000), 0.1, 10.0)  # One at the centre has no best angle.
    assert_solved(nearest(target, 1e4 * target, circles()), on_rings(target), atol=1e-3)
