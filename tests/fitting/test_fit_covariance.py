"""The covariance against that of the same fit with the active constraints eliminated by hand."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import OptimizeWarning

import lmsolve as lm
from tests.set_cases import CASES, disc_vertex, onto_disc

norm = np.linalg.norm
X = np.linspace(0.1, 4, 40)
NOISE = 0.03 * np.random.default_rng(2).standard_normal(len(X))
DESIGN = np.random.default_rng(3).standard_normal((len(X), 9))


def linear(design, *p):
    return design @ p


def across(*normals):
    return lambda p: null_space(np.array(normals, dtype=float))


def sphere(p):
    return null_space([p])


def cone(p):
    return null_space([[-p[0], *p[1:]]])


def rank_one(p):
    order = round(len(p) ** 0.5)
    u = np.linalg.eigh(p.reshape(order, order))[1][:, -1]
    return np.array([(np.outer(u, e) + np.outer(e, u)).ravel() for e in np.eye(order)]).T


def ball_rim(p):
    return null_space([p, [0, 0, 0, 1]])


SUM = lm.Linear([1, 1, 1], 1, 1)
# The constraints, the unconstrained truth, the face's tangents at p, and the flags by initial.
FACES = {
    "bound": (lm.NonNegative(), [1, -1, 2], across([0, 1, 0]), ".a."),
    "row": (lm.Linear([1, 2, 0], ub=1), [1, 1, 2], across([1, 2, 0]), "..."),
    "idle row": (lm.Linear([1, 2, 0], ub=9), [1, 1, 2], lambda p: np.eye(3), "..."),
    "simplex": (lm.Simplex(), [0.6, 0.5, -0.3], across([1, 1, 1], [0, 0, 1]), "..a"),
    "ties": (lm.Monotone(), [1, 3, 2, 5], across([0, 1, -1, 0]), "...."),
    "redundant": ([SUM, SUM, lm.Linear([3, 3, 3], 3, 3)], [1, 2, 3], across([1, 1, 1]), "..."),
    "implied": (
        [lm.Linear([1, 1, 1], ub=1), lm.Linear([2, 2, 2], lb=2)],
        [1, 2, 3],
        across([1, 1, 1]),
        "...",
    ),
    "pinned": ([SUM, lm.Linear([1, 1, 0], 3, 3)], [1, 2, 3], across([1, 1, 0], [0, 0, 1]), "..h"),
    "ball": (lm.Ball(), [1, 2, -1], sphere, "..."),
    "ball, barely": (lm.Ball(2.42), [1, 2, -1], sphere, "..."),
    "inside ball": (lm.Ball(5), [1, 2, -1], lambda p: np.eye(3), "..."),
    "diamond": (lm.Ball(ord=1), [1, -1, 0.1], across([1, -1, 0], [0, 0, 1]), "..h"),
    "cone": (lm.SecondOrderCone(), [1, 2, -1], cone, "..."),
    "apex": (lm.SecondOrderCone().on([0, 1, 2]), [-3, 1, 0, 1], across(*np.eye(4)[:3]), "ahh."),
    "psd": (lm.PSD(), [1, 2, 2, 1], rank_one, "...."),
    "psd 3": (lm.PSD(), [1, 2, 2, 2, 1, 2, 2, 2, 1], rank_one, "." * 9),
    "inside psd": (lm.PSD(), [3, 1, 1, 2], across([0, 1, -1, 0]), "...."),
    "ball and bound": ([lm.Ball(), lm.NonNegative()], [1, 2, 1, -1], ball_rim, "...a"),
    "ball and sum": ([lm.Ball(), SUM], [2, 1, -2], lambda p: null_space([p, [1, 1, 1]]), "..."),
    "cvxpy ball": (lambda x: [cp.sum_squares(x) <= 1], [1, 2, -1], sphere, "..."),
    "cvxpy exp": (
        lambda x: [cp.log_sum_exp(x) <= 1],
        [1, 2, 0.5],
        lambda p: null_space([np.exp(p)]),
        "...",
    ),
    "cvxpy variation": (
        lambda x: [cp.tv(x) <= 1],
        [0, 0.1, 3, 3.1],
        across([1, -1, 0, 0], [0, 0, 1, -1], [0, 1, -1, 0]),
        "....",
    ),
    "oracle": (lm.Oracle(onto_disc), [1, 2, -1], sphere, "..."),
    "linear oracle": (lm.Oracle(minimize_linear=disc_vertex), [1, 2], sphere, ".."),
    "oracle and bound": ([lm.Oracle(onto_disc), lm.NonNegative()], [1, 2, 1, -1], ball_rim, "...a"),
}


def on_face(design, y, params, tangents):
    """Return the covariance and the degrees of freedom of a linear fit along `tangents`."""
    reduced = design @ tangents
    dof = len(y) - np.linalg.matrix_rank(reduced)
    factor = tangents @ np.linalg.pinv(reduced)
    return factor @ factor.T * norm(design @ params - y) ** 2 / dof, dof


@pytest.mark.parametrize(
    ("name", "jac"),
    [(name, "2-point") for name in FACES] + [(name, "cs") for name in FACES if "cvxpy" not in name],
)
def test_covariance_and_band_lie_on_the_face(name, jac):
    constraints, truth, tangents, flags = FACES[name]
    design = DESIGN[:, : len(truth)]
    y = design @ truth + NOISE
    found = lm.fit(linear, design, y, np.ones(len(truth)), constraints=constraints, jac=jac)
    expected, dof = on_face(design, y, found.params, tangents(found.params))
    assert (found.dof, "".join(flag[:1] or "." for flag in found.flags)) == (dof, flags)
    assert np.isnan(found.stderr).tolist() == [flag != "." for flag in flags]
    assert_allclose(np.nan_to_num(found.covariance), expected, atol=1e-3 * expected.max())
    curve, _, upper = found.predict(band="confidence")
    error = np.sqrt(np.diag(design @ expected @ design.T))
    assert_allclose(
        upper - curve, scipy.special.stdtrit(dof, 0.975) * error, atol=0.01 * max(error)
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_model_is_called_only_in_the_set(case):
    def model(design, *p):
        assert case.holds(np.array(p))
        return design @ p

    design = DESIGN[:, : case.n]
    y = design @ DESIGN[0, : case.n] * 3 + NOISE
    found = lm.fit(model, design, y, DESIGN[1, : case.n], constraints=case.constraints)
    found.predict(design[:3], band="confidence")
    assert len(y) - case.dimension <= found.dof <= len(y)
    assert "unidentified" not in found.flags
    assert not (found.stderr < 1e-9).any()


def mixture(x, a, b, c, rate):
    return a * np.exp(-rate * x) + b * np.exp(-((x - 2) ** 2)) + c * x / 4


def test_sum_to_one_matches_elimination():
    y = mixture(X, 0.5, 0.3, 0.2, 1.5) + NOISE
    found = lm.fit(mixture, X, y, constraints=lm.Simplex().on([0, 1, 2]))
    _, reduced = scipy.optimize.curve_fit(
        lambda x, a, b, rate: mixture(x, a, b, 1 - a - b, rate), X, y, ftol=1e-14
    )
    lift = np.array([[1, 0, 0], [0, 1, 0], [-1, -1, 0], [0, 0, 1]])
    assert_allclose(found.covariance, lift @ reduced @ lift.T, rtol=1e-4)


def test_95_percent_intervals_and_bands_cover_95_percent(rng):
    truth, x, new = np.array([0.5, 0.3, 0.2, 1.5]), X[::5], np.array([1.7])
    weights, hits = lm.Simplex().on([0, 1, 2]), []
    for _ in range(400):
        y = mixture(x, *truth) + 0.01 * rng.standard_normal(len(x))
        found = lm.fit(mixture, x, y, truth, constraints=weights)
        bands = [np.ravel(found.predict(new, band=b)[1:]) for b in ("confidence", "prediction")]
        low, high = np.vstack([found.conf_int(), *bands]).T
        aim = np.append(truth, mixture(new, *truth) + np.array([0, 0.01 * rng.standard_normal()]))
        hits.append((low <= aim) & (aim <= high))
    # Three binomial deviations. With 5 degrees of freedom, normal quantiles would cover 89%.
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.033)


@settings(max_examples=10)
@given(st.lists(st.integers(-9, 9), min_size=5, max_size=5))
def test_errors_follow_the_units(powers):
    *units, y_unit = 10.0 ** np.array(powers)
    y, start = mixture(X, 0.7, 0.5, -0.1, 1.5) + NOISE, np.array([0.4, 0.3, 0.3, 1])

    def fitted(units, y_unit):
        constraints = [lm.NonNegative(), lm.Linear([1, 1, 1, 0] / units, 1, 1)]
        return lm.fit(
            lambda x, *p: y_unit * mixture(x, *(p / units)),
            X,
            y_unit * y,
            start * units,
            constraints=constraints,
        )

    plain, scaled = fitted(np.ones(4), 1.0), fitted(np.array(units), y_unit)
    assert scaled.flags == plain.flags == ("", "", "at bound", "")
    assert_allclose(scaled.stderr / units, plain.stderr, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("form", ["ball", "cvxpy", "oracle"])
def test_curved_face_ignores_the_units_of_other_parameters(form, unit):
    constraints = {
        "ball": lm.Ball(unit).on([0, 1]),
        "cvxpy": lambda x: [cp.norm(x[:2]) <= unit],
        "oracle": lm.Oracle(lambda v: unit * onto_disc(v / unit)).on([0, 1]),
    }[form]
    units, design = np.array([unit, unit, 1 / unit]), DESIGN[:, :3]
    y = design @ [1, 2, 3] + NOISE
    found = lm.fit(linear, design / units, y, units / 2, constraints=constraints)
    p = found.params / units
    expected, dof = on_face(design, y, p, null_space([p * [1, 1, 0]]))
    assert found.dof == dof
    assert_allclose(found.stderr / units, np.sqrt(expected.diagonal()), rtol=1e-3)


def plain_decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


DECAY_Y = plain_decay(X, 3, 1.2, 0.5) + NOISE


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize("jac", ["2-point", "cs"])
@pytest.mark.parametrize(
    ("height", "constraints"),
    [
        (lambda a, b: a * b, None),
        (lambda a, b: a + 1e6 * b, None),
        (lambda a, b: a * np.exp(b), None),
        (lambda a, b: (a + b) ** 3, None),
        (lambda a, b: a - b, lm.Box(ub=[3, 1, 9, 9])),
        (lambda a, b: 5 * a + b, lm.NonNegative()),
        (lambda a, b: 5 * a + b, lm.Monotone().on([0, 1])),
        (lambda a, b: a + 2 * b + 2, lm.Ball(0.6).on([0, 1])),
    ],
)
def test_redundant_pair_is_flagged_and_the_rest_keep_their_errors(height, constraints, jac):
    def model(x, a, b, rate, floor):
        return plain_decay(x, height(a, b), rate, floor)

    with pytest.warns(OptimizeWarning, match="`a` is unidentified; `b` is unidentified"):
        found = lm.fit(model, X, DECAY_Y, [2, 1e-6, 1, 1], jac=jac, constraints=constraints)
    plain = lm.fit(plain_decay, X, DECAY_Y)
    assert found.dof == plain.dof
    assert_allclose(found.stderr, [np.inf, np.inf, *plain.stderr[1:]], rtol=1e-4)
    bands = [side.predict([0, 2, 9], band="confidence") for side in (found, plain)]
    assert_allclose(*bands, rtol=1e-5)


def test_shape_of_an_absent_peak_is_unidentified():
    def model(x, height, rate, floor, peak, centre):
        return plain_decay(x, height, rate, floor) + peak * np.exp(-20 * (x - centre) ** 2)

    y, lower = DECAY_Y - 0.3 * np.exp(-20 * (X - 2) ** 2), [0, 0, 0, 0, 1.95]
    with pytest.warns(OptimizeWarning, match="centre"):
        found = lm.fit(model, X, y, [3, 1, 1, 0, 2], bounds=(lower, [9, 9, 9, 9, 2.05]))
    assert found.flags == ("", "", "", "at bound", "unidentified")
    assert_allclose(found.stderr[:3], lm.fit(plain_decay, X, y).stderr, rtol=1e-4)


def test_band_is_infinite_where_the_data_say_nothing():
    with pytest.warns(OptimizeWarning, match="late"):
        found = lm.fit(lambda x, early, late: np.where(x < 5, early, late), X, 1 + NOISE)
    assert np.isinf(found.predict([1, 6], band="confidence")[2]).tolist() == [False, True]


def test_slack_weight_is_identified_by_the_sum():
    found = lm.fit(lambda x, a, rest: a * x, X, 0.3 * X + NOISE, constraints=lm.Simplex())
    assert_allclose(found.stderr, lm.fit(lambda x, a: a * x, X, 0.3 * X + NOISE).stderr[0])


@pytest.mark.parametrize("origin", [0, 1e3, 1e6])
def test_errors_of_a_narrow_peak_do_not_depend_on_the_origin(origin):
    def peak(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    y = peak(X, 1, 2, 0.5) + NOISE
    found = lm.fit(peak, X + origin, y, [1, 2.1 + origin, 0.6])
    expected = scipy.optimize.curve_fit(peak, X, y, [1, 2, 0.5])[1]
    assert_allclose(found.stderr, np.sqrt(expected.diagonal()), rtol=1e-3)


def test_a_vertex_has_no_errors_and_no_band():
    found = lm.fit(lambda x, a, b: a * x + b, X, 2 * X, constraints=lm.Simplex())
    assert found.dof == len(X)
    assert np.isnan(found.stderr).all()
    assert np.isnan(found.predict(band="confidence")[1:]).all()
