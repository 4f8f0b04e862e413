"""Large nonlinear fits take one factorisation a step, keep off plateaus, and stop when told to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, nnls
from scipy.spatial.transform import Rotation
from scipy.special import expit, logit

import lmsolve as lm
from benchmarks.models.model import block_pattern
from lmsolve._linalg import factorisers


def bundle(seed=0, cameras=6, points=150):
    """Return the arguments of a bundle adjustment. No camera is held, so 7 directions are free."""
    rng = np.random.default_rng(seed)
    views = [rng.choice(cameras, rng.integers(2, 5), replace=False) for _ in range(points)]
    camera, point = np.concatenate(views), np.repeat(np.arange(points), list(map(len, views)))
    columns = np.c_[8 * camera[:, None] + range(8), 8 * cameras + 3 * point[:, None] + range(3)]

    def pixels(x):  # A row is a rotation, a shift, a focal length, a distortion and a point.
        c = x[columns]
        local = Rotation.from_rotvec(c[:, :3]).apply(c[:, 8:]) + c[:, 3:6]
        u = local[:, :2] / local[:, 2:]
        return (u * c[:, 6:7] * (1 + c[:, 7:8] * np.sum(u**2, axis=1, keepdims=True))).ravel()

    poses = [[0, turn, 0, 0, 0, 5, 800, 0] for turn in np.linspace(-0.8, 0.8, cameras)]
    truth = np.r_[np.ravel(poses), rng.uniform(-1, 1, 3 * points)]
    seen = pixels(truth) + 0.5 * rng.standard_normal(2 * len(camera))
    doubt = np.r_[np.tile([0.02] * 3 + [0.05] * 3 + [20, 0], cameras), np.full(3 * points, 0.05)]
    return {
        "fun": lambda x: pixels(x) - seen,
        "x0": truth + doubt * rng.standard_normal(len(truth)),
        "jac_sparsity": block_pattern(columns, 2, len(truth)),
        "x_scale": "jac",
    }


@pytest.fixture
def factorisations(monkeypatch):
    made, ldl = [], factorisers.ldl
    monkeypatch.setattr(factorisers, "ldl", lambda *given: made.append(None) or ldl(*given))
    return made


@pytest.mark.parametrize("seed", range(2))
def test_a_bundle_with_a_free_frame_reaches_scipys_cost(seed):
    call = bundle(seed) | {"ftol": 1e-4}
    result = lm.solve_constrained(**call)
    assert result.success
    assert result.cost < 1.001 * least_squares(**call).cost


@pytest.mark.parametrize("limits", ["none", "far bounds", "a fixed variable"])
def test_a_step_takes_one_factorisation(limits, factorisations):
    call = bundle()
    room = np.full(len(call["x0"]), np.inf if limits != "far bounds" else 1e4)
    if limits == "a fixed variable":
        room[3] = 0
    result = lm.solve_constrained(**call, bounds=(call["x0"] - room, call["x0"] + room))
    assert result.success
    assert result.nit <= len(factorisations) <= result.nfev + 2


def test_a_loose_ftol_stops_early():
    loose, tight = (lm.solve_constrained(**bundle(), ftol=ftol) for ftol in (1e-2, 1e-12))
    assert loose.status is lm.Status.FTOL
    assert loose.nit < tight.nit
    assert tight.cost <= loose.cost <= 1.02 * tight.cost


@pytest.mark.parametrize("seed", range(4))
def test_lifetimes_shared_by_all_pixels_are_not_thrown_onto_a_plateau(seed):
    rng, k, t = np.random.default_rng(seed), 120, np.linspace(0, 10, 48)

    def decays(lifetimes):
        return np.exp(-t / lifetimes[:, None])

    def projected(lifetimes):
        basis = decays(lifetimes).T
        return np.concatenate([basis @ nnls(basis, y)[0] - y for y in image])

    amounts = rng.uniform(20, 200, (k, 2)) * (rng.random((k, 2)) < 0.8)
    image = amounts @ decays(rng.uniform(0.95, 1.05, 2) * [0.7, 3.0])
    image += 3 * rng.standard_normal(image.shape)
    columns = np.c_[np.tile([0, 1], (k, 1)), 2 + np.arange(2 * k).reshape(k, 2)]
    result = lm.solve_constrained(
        lambda p: (p[2:].reshape(k, 2) @ decays(p[:2]) - image).ravel(),
        np.r_[1.0, 2.0, np.full(2 * k, 50.0)],
        bounds=(0, np.inf),
        jac_sparsity=block_pattern(columns, len(t), 2 + 2 * k),
    )
    assert result.success
    assert result.cost == pytest.approx(least_squares(projected, [1, 2], ftol=1e-12).cost, rel=1e-6)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_a_robust_loss_with_a_found_pattern_agrees_with_scipy(loss, rng):
    k, t = 250, np.linspace(0, 3, 12)
    y = rng.uniform(1, 2, (k, 1)) * np.exp(-0.7 * t) + 0.02 * rng.standard_normal((k, len(t)))
    y += 3.0 * (rng.random(y.shape) < 0.05)
    call = {
        "fun": lambda p: (p[1:, None] * np.exp(-p[0] * t) - y).ravel(),
        "x0": np.r_[1.0, np.full(k, 1.5)],
        "loss": loss,
        "f_scale": 0.1,
    }
    result = lm.solve_constrained(**call)
    pattern = block_pattern(np.c_[np.zeros(k, int), 1 + np.arange(k)], len(t), k + 1)
    polished = least_squares(**call | {"x0": result.x}, jac_sparsity=pattern, ftol=1e-12)
    assert result.success
    assert "sparsity found" in result.route
    assert result.cost == pytest.approx(polished.cost, rel=1e-6)
    assert_allclose(result.x[0], 0.7, atol=0.02)
    assert result.nit <= 40


@pytest.mark.parametrize("start", [4.0, 5.0, 6.0])
def test_a_few_sigmoids_that_start_high_are_not_thrown_onto_the_far_plateau(start):
    levels = 0.5 + 0.3 * np.sin(np.linspace(0, 6, 150))
    result = lm.solve_constrained(lambda x: expit(x) - levels, np.r_[[start] * 5, np.zeros(145)])
    assert result.success
    assert_allclose(result.x, logit(levels), atol=1e-8)


def test_a_large_constant_residual_does_not_end_the_walk_along_a_valley():
    identity = np.eye(101)
    result = lm.solve_constrained(
        lambda x: np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1], 1e4],
        np.full(101, -1.0),
        lambda x: np.vstack(
            [10 * identity[1:] - 20 * x[:-1, None] * identity[:-1], -identity[:-1], 0 * x]
        ),
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)
