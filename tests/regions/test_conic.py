"""The cvxpy route, against cvxpy's own solves and formulas written in NumPy."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import entr, logsumexp, softmax, wrightomega

from lmsolve import PSD, Ball, Box, Projector, SecondOrderCone, Simplex, project, solve_constrained
from lmsolve._conic import conic_program
from lmsolve._conic.cones import Cones
from lmsolve._conic.conic_step import Quadratic, QuadraticMinimiser
from lmsolve._errors import BackendError
from lmsolve._regions.compile_region import compile_region
from lmsolve._shapes.conic_form import Cone

N = 9
norm = np.linalg.norm


def square(x):
    return x.reshape((3, 3), order="C")


def variation(x):
    return np.abs(np.diff(x)).sum()


def least_eigenvalue(x):
    return np.linalg.eigvalsh(square(x))[0]


def symmetric_psd(x):
    return [square(x) >> 0, square(x) == square(x).T]


def off(value):
    """Return the excess of an equality of size 1."""
    return np.abs(value).max() - 1e-12


# Each set in cvxpy, a formula that is positive outside it, and its dimension.
SETS = {
    "variation": (
        lambda x: [cp.tv(x) <= 1, x >= 0],
        lambda x: max(variation(x) - 1, -x.min()),
        9,
    ),
    "variation, with a line": (lambda x: [cp.tv(x) <= 1], lambda x: variation(x) - 1, 9),
    "paraboloid": (lambda x: [cp.sum_squares(x[1:]) <= x[0]], lambda x: x[1:] @ x[1:] - x[0], 9),
    "groups": (
        lambda x: [cp.norm(x[:4]) + cp.norm(x[4:]) <= 1],
        lambda x: norm(x[:4]) + norm(x[4:]) - 1,
        9,
    ),
    "entropy": (
        lambda x: [cp.sum(cp.entr(x)) >= 1.8, cp.sum(x) == 1],
        lambda x: max(1.8 - entr(x).sum(), off(x.sum() - 1)),
        8,
    ),
    "logarithms": (lambda x: [cp.sum(cp.log(x)) >= 0], lambda x: -np.log(x).sum(), 9),
    "log-sum-exp": (lambda x: [cp.log_sum_exp(x) <= 1], lambda x: logsumexp(x) - 1, 9),
    "power": (
        lambda x: [cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3), cp.norm(x) <= 2],
        lambda x: max(abs(x[2] + 1) - x[0] ** 0.3 * x[1] ** 0.7, norm(x) - 2),
        9,
    ),
    "general power": (
        lambda x: [cp.PowConeND(x[:3], x[3] + 1, np.array([0.2, 0.3, 0.5]))],
        lambda x: abs(x[3] + 1) - np.prod(x[:3] ** [0.2, 0.3, 0.5]),
        9,
    ),
    "correlation": (
        lambda x: [*symmetric_psd(x), cp.diag(square(x)) == 1],
        lambda x: max(-least_eigenvalue(x), off(x[::4] - 1), off(square(x) - square(x).T)),
        3,
    ),
    "nuclear": (lambda x: [cp.normNuc(square(x)) <= 1], lambda x: norm(square(x), "nuc") - 1, 9),
    "largest": (lambda x: [cp.sum_largest(x, 3) <= 0.5], lambda x: np.sort(x)[-3:].sum() - 0.5, 9),
    "hidden equality": (
        lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1, cp.norm(x) <= 1],
        lambda x: max(off(x.sum() - 1), norm(x) - 1),
        8,
    ),
    "no variation": (lambda x: [cp.tv(x) <= 0, cp.norm(x) <= 1], lambda x: off(np.diff(x)), 1),
    "face of the semidefinite cone": (
        lambda x: [*symmetric_psd(x), x[0] == 0, cp.trace(square(x)) <= 1],
        lambda x: max(-least_eigenvalue(x) - 1e-12, off(x[:4])),
        3,
    ),
}
every_set = pytest.mark.parametrize("name", SETS)


def minimum(constraints, objective):
    y = cp.Variable(N)
    problem = cp.Problem(cp.Minimize(objective(y)), constraints(y))
    problem.solve("CLARABEL")
    return problem.value


def stated_with_room(name):
    """Return the set in a form on which cvxpy's own answer can be trusted."""
    if name != "face of the semidefinite cone":
        return SETS[name][0]
    return lambda y: [y[:4] == 0, y[6] == 0, y[5] == y[7], square(y)[1:, 1:] >> 0, y[4] + y[8] <= 1]


@every_set
@pytest.mark.parametrize("eps", [0.3, 1e-3, 0.0])
def test_the_gap_bounds_an_independent_maximum(name, eps):
    constraints, excess, _ = SETS[name]
    v = np.random.default_rng(0).standard_normal(N) + 0.3
    found = Projector(constraints, N)(v, eps)
    x = found.x
    # The box is for cvxpy, which rounding could send along a ray of the set.
    worst = -minimum(
        lambda y: [*stated_with_room(name)(y), cp.abs(y) <= 100], lambda y: (x - v) @ (y - x)
    )
    assert excess(x) <= 0
    assert found.certified
    assert worst - 2e-6 <= found.gap <= max(eps, 1e-10)


@every_set
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(name, unit):
    constraints = SETS[name][0]
    v = np.random.default_rng(1).standard_normal(N) + 0.3
    scaled = project(unit * v, lambda x: constraints(x / unit))
    np.testing.assert_allclose(scaled / unit, project(v, constraints), atol=1e-9)


@every_set
def test_probes_are_inside_and_span_the_set(name):
    constraints, excess, dimension = SETS[name]
    region = compile_region(constraints, N)
    x = region.project(3 * np.random.default_rng(2).standard_normal(N)).x
    base, offsets = region.stencil(x, np.full(N, 1e-7))
    assert len(offsets) == np.linalg.matrix_rank(offsets, tol=1e-12) == dimension
    assert max(map(excess, [base, *(base + offsets)])) <= 0
    assert np.abs(offsets).max() <= 1.001e-7
    assert np.abs(base - x).max() <= 1e-5


@every_set
def test_a_near_miss_is_noticed_and_settled(name):
    constraints, excess, _ = SETS[name]
    v = 3 * np.random.default_rng(3).standard_normal(N) - [1, 1, 0, 0, 0, 0, 0, 0, 0]
    x = project(v, constraints)
    outside, region = x + 1e-9 * (v - x), compile_region(constraints, N)
    assert region.contains(x)
    assert region.violation(x) <= 1e-12
    assert not region.contains(outside)
    assert region.violation(outside) > 0
    repair = region.repair(outside)
    assert excess(repair) <= 0
    assert norm(repair - x) <= 1e-5


def minimised(minimiser, model, accuracy):
    """Return the first answer whose gap is within this share of its decrease."""
    for found in minimiser.solutions(model, lambda decrease: accuracy * decrease, accuracy < 1e-3):
        p = model.scale * (found.x - model.x)
        if found.gap <= -accuracy * p @ (model.hessian @ p / 2 + model.gradient) + 1e-12:
            return found
    raise BackendError("Clarabel gave no such answer.")


@every_set
@pytest.mark.parametrize("accuracy", [1e-2, 1e-10])
def test_a_quadratic_reaches_cvxpys_minimum(name, accuracy):
    constraints, excess, _ = SETS[name]
    rng, region = np.random.default_rng(4), compile_region(constraints, N)
    minimiser, x = QuadraticMinimiser(region), region.project(rng.standard_normal(N)).x
    scale, J = rng.uniform(0.3, 3, N), rng.standard_normal((12, N)) / 4
    gradient = rng.standard_normal(N)
    for hessian in (J.T @ J, sp.csr_array(J.T @ J)):  # The second call starts warm.
        found = minimised(minimiser, Quadratic(x, scale, hessian, None, gradient, 10.0), accuracy)
        p = scale * (found.x - x)
        value = p @ (hessian @ p / 2 + gradient)
        assert excess(found.x) <= 0
        assert norm(hessian @ p + gradient + found.normal) <= 10 * accuracy

    def model(y):
        step = cp.multiply(scale, y - x)
        return cp.sum_squares(J @ step) / 2 + gradient @ step

    assert -1e-6 <= value - minimum(stated_with_room(name), model) <= found.gap + 1e-6


@pytest.mark.parametrize("declared", [Simplex(), Box(0, 1), Ball(), SecondOrderCone(), PSD(1)])
@pytest.mark.parametrize("cost", [1e-4, 1.0, 1e4])
def test_a_poor_guess_of_the_cost_still_gives_the_exact_answer(declared, cost):
    region, v = compile_region(declared, N), np.random.default_rng(5).standard_normal(N)
    x = region.project(-v).x
    found = minimised(
        QuadraticMinimiser(region), Quadratic(x, np.ones(N), np.eye(N), None, x - v, cost), 1e-10
    )
    assert region.contains(found.x)
    np.testing.assert_allclose(found.x, region.project(v).x, atol=1e-9)


def test_a_looser_eps_takes_fewer_iterations():
    v = np.repeat([0.2, 1.4, 0.6, 1.0], 25) + 0.1 * np.random.default_rng(6).standard_normal(100)
    projector = Projector(SETS["variation"][0], len(v), "cvxpy")
    loose, middle, exact = (projector(v, eps) for eps in (1.0, 1e-3, 0.0))
    assert 0 < loose.nit < middle.nit < exact.nit
    assert 1e-3 < loose.gap <= 1.0
    assert norm(loose.x - exact.x) <= np.sqrt(loose.gap)


@pytest.mark.parametrize("levels", [(0.5, 1.4, 0.6, 1.0), (-1.0, 0.4, -0.6, 0.3)])
def test_the_gap_is_true_whether_or_not_many_bounds_bind(levels):
    constraints, excess, _ = SETS["variation"]
    v = np.repeat(levels, 25) + 0.1 * np.random.default_rng(11).standard_normal(100)
    found, y = Projector(constraints, len(v))(v, 1e-2), cp.Variable(len(v))
    problem = cp.Problem(cp.Maximize((v - found.x) @ (y - found.x)), [*constraints(y), y <= 100])
    assert excess(found.x) <= 0
    assert problem.solve("HIGHS") <= found.gap + 1e-9
    assert found.gap <= 1e-2


@pytest.mark.parametrize("name", ["variation", "entropy", "logarithms", "nuclear"])
def test_a_fit_reaches_cvxpys_minimum_without_leaving_the_set(name):
    constraints, excess, _ = SETS[name]
    rng = np.random.default_rng(12)
    A, y = rng.standard_normal((15, N)), 3 * rng.standard_normal(15)

    def residual(x):
        assert excess(x) <= 0
        return A @ x - y

    result = solve_constrained(residual, np.arange(N), constraints=constraints)
    assert result.success
    expected = minimum(constraints, lambda x: cp.sum_squares(A @ x - y) / 2)
    assert result.cost == pytest.approx(expected, rel=1e-6)


def test_a_capped_run_is_feasible_and_says_that_it_is_not_certified():
    constraints, excess, _ = SETS["entropy"]
    found = compile_region(constraints, N, None, "cvxpy", 1).project(np.arange(N) * 3.0, 1e-9)
    assert (found.nit, found.certified) == (1, False)
    assert found.gap > 1e-9
    assert excess(found.x) <= 0


def test_the_entropy_set_matches_its_optimality_conditions():
    v = np.random.default_rng(7).standard_normal(N)

    def point(weight):  # x - v + weight * log(x) is constant.
        def at(shift):
            return weight * wrightomega((v + shift) / weight - np.log(weight))

        return at(brentq(lambda shift: at(shift).sum() - 1, -1e3, 1e3, xtol=1e-15))

    expected = point(brentq(lambda w: entr(point(w)).sum() - 1.8, 1e-2, 1e2, xtol=1e-15))
    np.testing.assert_allclose(project(v, SETS["entropy"][0]), expected, atol=1e-12)


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_a_cone_is_projected_on_at_any_scale(size):
    v = np.array([1.0, 2.0, -3.0])
    x = project(size * v, lambda x: [cp.norm(x[1:]) <= x[0]])
    np.testing.assert_allclose(x / size, project(v, SecondOrderCone()), atol=1e-12)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_constant_in_cvxpys_cones_sets_no_scale(size):
    def elastic(unit):
        return lambda x: [cp.sum_squares(x) + unit * cp.norm1(x) <= unit**2]

    v = np.random.default_rng(8).standard_normal(N)
    x = project(size * v, elastic(size))
    np.testing.assert_allclose(x / size, project(v, elastic(1.0)), atol=1e-11)


@pytest.mark.parametrize(
    ("constraints", "point"),
    [
        (lambda x: [cp.norm(x) <= 1, cp.norm(x - 2 / 3) <= 1], 1 / 3),
        (lambda x: [cp.sum(cp.entr(x)) >= np.log(N), cp.sum(x) == 1], 1 / N),
        (lambda x: [cp.norm1(x - 2) <= 0], 2.0),
    ],
)
def test_a_set_that_is_one_point(constraints, point):
    np.testing.assert_allclose(project(np.arange(N), constraints), point, atol=1e-9)


def test_a_member_is_its_own_projection():
    v = softmax(np.arange(N) / 9)
    for name in ("variation", "nuclear", "largest"):
        np.testing.assert_array_equal(project(v, SETS[name][0]), v)


def test_a_linear_function_is_minimised_or_found_unbounded():
    c = np.random.default_rng(9).standard_normal(N)
    lowest = compile_region(SETS["groups"][0], N, backend="cvxpy").minimize_linear(c)
    assert c @ lowest == pytest.approx(-max(norm(c[:4]), norm(c[4:])), rel=1e-8)
    assert compile_region(SETS["variation"][0], N).minimize_linear(-np.ones(N)) is None


def break_clarabel(monkeypatch, spoil):
    """Make every later run of Clarabel return `spoil` of its true result."""
    real = conic_program.clarabel.DefaultSolver

    def broken(*data):
        solver = real(*data)
        return SimpleNamespace(
            update=solver.update,
            set_termination_callback=solver.set_termination_callback,
            solve=lambda: spoil(solver.solve()),
        )

    monkeypatch.setattr(conic_program.clarabel, "DefaultSolver", broken)


def altered(found, factor, status):
    x, s, z = (factor * np.array(part) for part in (found.x, found.s, found.z))
    return SimpleNamespace(x=x, s=s, z=z, iterations=found.iterations, status=status)


@pytest.mark.parametrize(
    "spoil", [lambda found: 1 / 0, lambda found: altered(found, np.nan, "NumericalError")]
)
def test_a_failure_of_clarabel_is_never_an_answer(monkeypatch, spoil):
    region = compile_region(SETS["groups"][0], N, backend="cvxpy")
    x = region.repair(np.zeros(N))
    break_clarabel(monkeypatch, spoil)
    with pytest.raises(BackendError, match="Clarabel"):
        region.project(np.ones(N))
    with pytest.raises(BackendError, match="Clarabel"):
        minimised(
            QuadraticMinimiser(region), Quadratic(x, np.ones(N), np.eye(N), None, x + 1, 1.0), 1e-2
        )


@pytest.mark.parametrize("name", ["variation", "entropy", "nuclear"])
def test_a_wrong_answer_from_clarabel_gets_no_false_certificate(monkeypatch, name):
    constraints, excess, _ = SETS[name]
    region, v = compile_region(constraints, N), np.random.default_rng(10).standard_normal(N)
    nearest = region.project(v).x
    region = compile_region(constraints, N, backend="cvxpy")
    region.repair(nearest)
    break_clarabel(monkeypatch, lambda found: altered(found, -2.0, "Solved"))
    found = region.project(v, 1e-4)
    assert excess(found.x) <= 0
    assert (v - found.x) @ (nearest - found.x) <= found.gap + 1e-12
    assert found.certified == (found.gap <= 1e-4)


@pytest.mark.parametrize(
    "cone", [Cone("soc", 3), Cone("psd", 3), Cone("exp", 3), Cone("pow", 3, (0.3,))], ids=str
)
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(-300, 300), min_size=3, max_size=3))
def test_each_cone_splits_a_vector_as_moreau_says(cone, entries):
    cones, v = Cones((cone,)), np.array(entries) / 100
    s, z = cones.split(v)
    np.testing.assert_allclose(s - z, v, atol=1e-12)
    assert abs(s @ z) <= 1e-11
    assert cones.margins(s + 1e-11 * cones.axis, np.zeros(3)) >= 0
    assert cones.dual_holds(z + 1e-11 * cones.axis)


def test_long_rows_of_the_jacobian_fill_nothing_in(rng):
    n = 400
    A, y = rng.standard_normal((10, n)), 30 * rng.standard_normal(10)

    def constraints(x):
        return [cp.sum(cp.huber(x)) <= 1]

    result = solve_constrained(
        lambda x: A @ x - y, np.zeros(n), lambda x: A, constraints=constraints
    )
    x = cp.Variable(n)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2), constraints(x)).solve("CLARABEL")
    assert result.success
    assert result.cost == pytest.approx(least, rel=1e-6)
