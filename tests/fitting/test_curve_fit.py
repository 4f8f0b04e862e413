"""`curve_fit` takes SciPy's arguments with SciPy's meaning."""

import inspect

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeWarning

from benchmarks import nist
from lmsolve import Simplex, curve_fit, fit

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(0, 4, 25)


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def decay_slopes(x, height, rate, floor):
    return np.column_stack([np.exp(-rate * x), -height * x * np.exp(-rate * x), np.ones(len(x))])


Y = decay(X, 3.0, 1.2, 0.5) + 0.05 * np.random.default_rng(1).standard_normal(len(X))
CORRELATED = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(len(X)), range(len(X))))


def test_signature_is_scipys_with_keywords_added():
    ours = dict(inspect.signature(curve_fit).parameters)
    for added in "constraints", "noise", "sigma_x":
        assert ours.pop(added).kind is inspect.Parameter.KEYWORD_ONLY
    theirs = inspect.signature(scipy.optimize.curve_fit).parameters
    described = [[(p.name, p.kind, p.default) for p in side.values()] for side in (ours, theirs)]
    assert described[0] == described[1]


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, 0.1 + X, CORRELATED])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"jac": decay_slopes, "maxfev": 500},
        {"epsfcn": 1e-14, "factor": 10, "diag": [1, 2, 3], "gtol": 0.0},
        {"method": "trf", "jac": "cs", "max_nfev": 500},
        {"bounds": Bounds(0, [10, 10, 10]), "jac": "3-point"},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.2, "ftol": 1e-13},
    ],
)
def test_agrees_with_scipy(keywords, sigma, absolute_sigma):
    ours = curve_fit(decay, X, Y, [2, 1, 1], sigma, absolute_sigma, **keywords)
    if np.isscalar(sigma):  # SciPy 1.17 fails on a scalar with a `jac` function.
        sigma = np.full(len(X), sigma)
    theirs = scipy.optimize.curve_fit(decay, X, Y, [2, 1, 1], sigma, absolute_sigma, **keywords)
    assert_allclose(ours[0], theirs[0], rtol=1e-4)
    if "loss" not in keywords:  # SciPy's is then no sandwich; see test_robust_errors.py.
        assert_allclose(ours[1], theirs[1], rtol=1e-3)


def test_col_deriv_transposes_the_jacobian():
    found = curve_fit(decay, X, Y, sigma=1 + X, jac=lambda *a: decay_slopes(*a).T, col_deriv=True)
    assert_allclose(found[1], curve_fit(decay, X, Y, sigma=1 + X, jac=decay_slopes)[1])


def test_standard_errors_match_nist(data_dir):
    missed = []
    for problem in nist.load(data_dir):
        found = fit(problem.model, problem.x, problem.y, problem.starts[1])
        assert not any(found.flags), problem.name
        if nist.digits(found.stderr, problem.stderr) < 3:
            missed.append(problem.name)
    assert len(missed) <= 1, missed


def test_default_start_is_inside_the_bounds():
    calls = []

    def model(x, a, b, c, d):
        calls.append((a, b, c, d))
        return np.polyval([a, b, c, d], x)

    bounds = [-np.inf, -5, -np.inf, 2], [np.inf, np.inf, 7, 6]
    curve_fit(model, X, np.polyval([1, 2, 3, 4], X), bounds=bounds)
    assert calls[0] == (1, -4, 6, 4)


def test_full_output_factors_the_weighted_jacobian():
    popt, pcov, info, message, ier = curve_fit(
        decay, X, Y, sigma=0.5, absolute_sigma=True, full_output=True
    )
    assert_allclose(info["fvec"], (decay(X, *popt) - Y) / 0.5)
    r, order = np.triu(info["fjac"].T[:3]), info["ipvt"]
    assert_allclose(np.linalg.inv(r.T @ r), pcov[np.ix_(order, order)])
    assert (info["dof"], info["flags"]) == (22, ("", "", ""))
    assert ier in (1, 2, 3, 4)
    assert "tol" in message


@pytest.mark.parametrize("sigma", [0.2, 0.1 + X, CORRELATED])
def test_omitting_nan_is_fitting_the_rest(sigma):
    x, y, kept = np.array([X, X]), Y.copy(), np.delete(np.arange(len(X)), [3, 9])
    x[1, 3] = y[9] = np.nan
    omitted = curve_fit(lambda x, *p: decay(x[0], *p), x, y, [1, 1, 1], sigma, nan_policy="omit")
    rest = curve_fit(
        decay, X[kept], Y[kept], None, np.array(sigma)[np.ix_(*[kept] * np.ndim(sigma))]
    )
    assert_array_equal(omitted[1], rest[1])
    assert np.isnan(y[9])


def test_other_objects_reach_the_model_as_they_are():
    frame = pd.DataFrame({"t": X, "y": Y})
    found = curve_fit(lambda table, a, b, c: decay(table.t, a, b, c), frame, frame.y)
    assert_allclose(found[1], curve_fit(decay, X, Y)[1], rtol=1e-6)


def test_an_image_is_fitted_point_by_point():
    found = curve_fit(decay, X.reshape(5, 5), Y.reshape(5, 5), sigma=1 + X.reshape(5, 5))
    assert_array_equal(found[1], curve_fit(decay, X, Y, sigma=1 + X)[1])


def test_single_precision_model_keeps_its_errors():
    found = curve_fit(lambda x, a, b, c: decay(x, a, b, c).astype(np.float32), X, Y)
    assert_allclose(found[1], curve_fit(decay, X, Y)[1], rtol=0.02)


def test_failure_raises():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, X, Y, maxfev=2)


def test_no_degrees_of_freedom_warns():
    with pytest.warns(OptimizeWarning, match="no degrees of freedom"):
        assert np.isposinf(curve_fit(decay, X[::12], Y[::12])[1]).all()
    assert np.isfinite(curve_fit(decay, X[::12], Y[::12], absolute_sigma=True)[1]).all()


def test_active_bound_warns_and_equal_bounds_do_not():
    with pytest.warns(OptimizeWarning, match="`floor` is at bound"):
        held = curve_fit(decay, X, Y, [1, 1, 9], bounds=([0, 0, 0.7], 5), method="lm")[1]
    fixed = curve_fit(decay, X, Y, bounds=([0, 0, 0.7], [5, 5, 0.7]))[1]
    expected = scipy.optimize.curve_fit(lambda x, a, b: decay(x, a, b, 0.7), X, Y)[1]
    for pcov in held, fixed:
        assert_allclose(pcov[:2, :2], expected, rtol=1e-3)
        assert_array_equal(pcov[2], [0, 0, np.nan])


def test_constraints_make_up_for_missing_points():
    def model(x, a, b, c):
        return x @ [a, b, c]

    x, y = [[1, 2, 4], [3, 1, 0]], [2.8, 0.9]
    with pytest.raises(TypeError, match="number of func parameters"):
        curve_fit(model, x, y)
    popt, _ = curve_fit(model, x, y, absolute_sigma=True, constraints=Simplex())
    assert_allclose(popt, [0.2, 0.3, 0.5])


@pytest.mark.parametrize(
    ("spoilt", "message"),
    [
        ({"ydata": []}, "empty"),
        ({"ydata": Y * np.nan}, "`ydata` contains NaN"),
        ({"xdata": X + np.inf}, "`xdata` contains NaN or infinity"),
        ({"ydata": Y * np.nan, "nan_policy": "raise"}, "contains nan"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, "none is left"),
        ({"ydata": Y * np.nan, "check_finite": False}, "not finite"),
        ({"nan_policy": "propagate"}, "not supported"),
        ({"nan_policy": "drop"}, "nan_policy must be"),
        ({"ydata": Y + 1j, "jac": "cs"}, "real"),
        ({"ydata": Y[1:]}, "one value for each point"),
        ({"sigma": [1, 2]}, "incorrect shape"),
        ({"sigma": X}, "zero"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"f": lambda x, *p: x}, "pass `p0`"),
        ({"f": lambda x, a: None}, "real numbers"),
        ({"jac": lambda x, *p: np.ones((3, 3))}, "`jac` returned shape"),
        ({"args": (1,)}, "functools.partial"),
        ({"method": "newton"}, "`method`"),
    ],
)
def test_bad_input_is_named(spoilt, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"f": decay, "xdata": X, "ydata": Y} | spoilt)
