"""`bounds` as a dict, in `curve_fit`, `fit` and `fit_many`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from lmsolve import InfeasibleError, Linear, curve_fit, fit, fit_many
from tests.fitting.models import TRUTH, T, decay, watched

Y = np.random.default_rng(3).normal(decay(T, *TRUTH), 0.3)
INF = np.inf
FITTERS = {
    "curve_fit": lambda f, **given: curve_fit(f, T, Y, **given)[0],
    "fit": lambda f, **given: fit(f, T, Y, **given).params,
    "fit_many": lambda f, **given: fit_many(f, T, [Y, Y], **given).params[1],
}

pytestmark = [
    pytest.mark.filterwarnings("ignore:Covariance of the parameters"),
    pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS),
]


@pytest.mark.parametrize(
    ("named", "lb", "ub"),
    [
        ({}, -INF, INF),
        ({"rate": (None, None)}, -INF, INF),
        ({"rate": (1.2, None)}, [-INF, 1.2, -INF], INF),
        ({"floor": (None, 0)}, -INF, [INF, INF, 0]),
        ({"floor": [3, 4], "height": np.array([0, 18])}, [0, -INF, 3], [18, INF, 4]),
    ],
)
def test_the_answer_is_scipys_and_the_model_stays_within(fitter, named, lb, ub):
    model, calls = watched(decay)
    theirs, _ = optimize.curve_fit(decay, T, Y, bounds=(lb, ub), method="trf", ftol=1e-13)
    assert_allclose(fitter(model, bounds=named), theirs, rtol=1e-4, atol=1e-8)
    assert_array_equal(np.clip(calls, lb, ub), calls)


def test_they_combine_with_starts_and_sets_by_name(fitter):
    total = Linear([[1, 1]], 21, 21).on(["height", "floor"])
    found = fitter(decay, p0={"height": 10}, bounds={"rate": (1.1, 1.1)}, constraints=total)
    column = np.exp(-1.1 * T) - 1
    height = column @ (Y - 21) / (column @ column)
    assert_allclose(found, [height, 1.1, 21 - height], rtol=1e-6)


@pytest.mark.parametrize(
    ("named", "error", "reason"),
    [
        ({"tau": (0, 1)}, ValueError, "tau.*height.*rate.*floor"),
        ({"t": (0, 1)}, ValueError, "height.*rate.*floor"),
        ({"rate": 0}, ValueError, "rate.*pair"),
        ({"rate": (0, 1, 2)}, ValueError, "rate.*pair"),
        ({"rate": (np.nan, 1)}, ValueError, "`bounds`"),
        ({"rate": ([0, 0, 0], 1)}, ValueError, "`bounds`"),
        ({"rate": (2, 1)}, InfeasibleError, "rate"),
    ],
)
def test_refusals_give_their_reason(fitter, named, error, reason):
    with pytest.raises(error, match=reason):
        fitter(decay, bounds=named)
