"""With an explicit method="trf", no call is on a bound that the start is not on, as in SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import lmsolve as lm

pytestmark = pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")

T = np.linspace(0.1, 10, 50)
NOISE = np.random.default_rng(0).standard_normal(len(T))
POSITIVE = (0, np.inf)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_slopes(t, height, rate, floor):
    curve = np.exp(-rate * t)
    return np.stack(np.broadcast_arrays(curve, -height * t * curve, 1.0), axis=-1)


# The truth, the start, the bounds, and the answer's `active_mask`.
CASES = {
    "inside": ([3, 0.3, 0.1], [1, 5, 1], POSITIVE, [0, 0, 0]),
    "at zero": ([3, 0.7, -0.2], [1, 1, 1], POSITIVE, [0, 0, -1]),
    "at a lower bound": ([3, 0.7, 0.2], [1, 1, 1], ([0, 0, 0.5], 10), [0, 0, -1]),
    "at an upper bound": ([3, 0.7, 0.2], [1, 0.2, 1], (-1, [2, 10, 10]), [1, 0, 0]),
    "in a corner": ([3, 0.7, -0.5], [1, 1, 1], (0, [2, 10, 10]), [1, 0, -1]),
    "from one bound to the other": ([3, 0.7, 0.5], [1, 1, 0], (0, [9, 9, 0.3]), [0, 0, 1]),
}


class Watched:
    """A case whose model and Jacobian remember each point, whether alone or in a batch."""

    def __init__(self, name):
        truth, self.start, self.bounds, self.active = CASES[name]
        self.y, self.points = decay(T, *truth) + 0.02 * NOISE, []
        tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
        self.best = least_squares(
            lambda p: decay(T, *p) - self.y,
            np.clip(truth, *self.bounds),
            bounds=self.bounds,
            **tight,
        ).x

    def model(self, t, *p):
        self._note(p)
        return decay(t, *p)

    def slopes(self, t, *p):
        self._note(p)
        return decay_slopes(t, *p)

    def _note(self, p):
        self.points.extend(np.stack(np.broadcast_arrays(*p), axis=-1).real.reshape(-1, len(p)))

    def assert_reached_from_inside(self, params):
        for bound in self.bounds:
            is_on = (np.array(self.points) == bound) & np.not_equal(self.start, bound)
            assert not is_on.any(), f"{is_on.any(axis=1).sum()} of {len(is_on)} calls on {bound}"
        assert params == pytest.approx(np.broadcast_to(self.best, params.shape), abs=1e-5)


@pytest.mark.parametrize("form", ["2-point", "3-point", "cs", "given"])
@pytest.mark.parametrize("name", CASES)
def test_solve_constrained_ends_next_to_a_bound_and_calls_it_active(name, form):
    case = Watched(name)
    jac = (lambda p: case.slopes(T, *p)) if form == "given" else form
    result = lm.solve_constrained(
        lambda p: case.model(T, *p) - case.y, case.start, jac, case.bounds, "trf"
    )
    case.assert_reached_from_inside(result.x)
    assert result.success
    assert result.active_mask.tolist() == case.active


@pytest.mark.parametrize("loose", [lm.Ball(20), lm.Linear([[1, 1, 1]], ub=20)], ids=["ball", "row"])
@pytest.mark.parametrize("name", ["inside", "in a corner"])
def test_it_stays_off_the_bounds_beside_other_constraints(name, loose):
    case = Watched(name)
    given = {"bounds": case.bounds, "method": "trf", "constraints": loose}
    result = lm.solve_constrained(lambda p: case.model(T, *p) - case.y, case.start, **given)
    case.assert_reached_from_inside(result.x)
    assert result.success
    assert result.active_mask.tolist() == case.active


@pytest.mark.parametrize("has_jac", [False, True], ids=["differences", "jac"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("function", ["curve_fit", "fit", "fit_many"])
def test_a_fit_and_its_errors_stay_off_the_bounds(function, name, has_jac):
    case = Watched(name)
    given = {"bounds": case.bounds, "method": "trf", "jac": case.slopes if has_jac else None}
    y = [case.y] * 3 if function == "fit_many" else case.y
    found = getattr(lm, function)(case.model, T, y, case.start, **given)
    if function == "fit":
        found.predict(band="confidence")
        assert found.flags == tuple("at bound" if side else "" for side in case.active)
        assert found.result.active_mask.tolist() == case.active
    params, covariance = found if function == "curve_fit" else (found.params, found.covariance)
    case.assert_reached_from_inside(params)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    assert np.all(np.isnan(variances) == np.not_equal(case.active, 0))


class Transient:
    """A model that keeps its parameters and checks them all when one is set.

    One call with a lifetime of 0 leaves it unusable, so to try again just inside is too late.
    """

    def __init__(self):
        self.values = {"height": 1.0, "lifetime": 1.0}

    def __call__(self, t, height, lifetime):
        for name, value in ("height", height), ("lifetime", lifetime):
            self.values[name] = value
            if self.values["lifetime"] <= 0:
                raise ValueError(f"a lifetime of {self.values['lifetime']} has no meaning")
        return height * np.exp(-t / lifetime)


def test_no_step_spoils_a_model_that_keeps_its_parameters():
    y = 3 * np.exp(-T / 0.3) + 0.02 * NOISE
    params, _ = lm.curve_fit(Transient(), T, y, [1, 5], bounds=POSITIVE, method="trf")
    assert params == pytest.approx([3, 0.3], rel=0.1)


def test_no_probe_of_an_idle_parameter_spoils_it_either():
    transient, y = Transient(), 2 * T - 0.3 + 0.01 * NOISE

    def model(t, slope, height, lifetime):
        return slope * t + transient(t, height, lifetime)

    params, _ = lm.curve_fit(model, T, y, [1, 1, 1], bounds=POSITIVE, method="trf")
    assert params[0] == pytest.approx(T @ y / (T @ T), rel=1e-4)
