"""Mend a robot's map: odometry drifts, and places that it sees twice pull the laps together."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from lmsolve import Box, solve_constrained

LAP, POSES = 40, 120
SIGMA = np.array([0.03, 0.03, 0.025])  # Metres ahead, metres to the left, and radians.

# A pose is (x, y, heading). The robot drives three laps of a figure of eight.
angle = 2 * np.pi * np.arange(POSES) / LAP
route = 10 * np.sin(angle) + 5j * np.sin(2 * angle)
truth = np.c_[route.real, route.imag, np.unwrap(np.angle(np.gradient(route)))]

# Each edge measures one pose from another: the next one, or the same place a lap later.
loops = np.array([(i, i + LAP) for i in range(0, POSES - LAP, 4)])
first, second = np.r_[[(i, i + 1) for i in range(POSES - 1)], loops].T


def relative(poses):
    """Return each edge's second pose, as its first one sees it."""
    dx, dy, turn = (poses[second] - poses[first]).T
    shift = (dx + 1j * dy) * np.exp(-1j * poses[first, 2])
    return np.c_[shift.real, shift.imag, turn]


def residuals(poses):
    error = relative(poses) - measured
    error[:, 2] = (error[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return error / SIGMA


measured = relative(truth) + SIGMA * np.random.default_rng(0).standard_normal((len(first), 3))
odometry = truth.copy()
for i, (ahead, left, turn) in enumerate(measured[: POSES - 1]):
    shift = (ahead + 1j * left) * np.exp(1j * odometry[i, 2])
    odometry[i + 1] = odometry[i] + [shift.real, shift.imag, turn]

anchor = Box(truth[0], truth[0]).on([0, 1, 2])
result = solve_constrained(residuals, odometry, constraints=anchor)
before, after = (
    np.sqrt(np.mean(np.abs(p[:, 0] + 1j * p[:, 1] - route) ** 2)) for p in (odometry, result.x)
)
print(f"{before:.2f} m from the true route before the loops close, and {after:.2f} m after")
print(result.route)

# SciPy solves for all the poses but the first.
reference = least_squares(
    lambda x: residuals(np.r_[truth[0], x].reshape(-1, 3)).ravel(), odometry[1:].ravel()
)
assert result.success, result.message
np.testing.assert_allclose(result.x[1:].ravel(), reference.x, atol=1e-4)
assert after < before / 4

figure = Figure(figsize=(9, 3.4), layout="constrained")
maps = {"Odometry alone": odometry, "With the loops closed": result.x}
panels = figure.subplots(1, 2, sharex=True, sharey=True)
for axes, (title, poses) in zip(panels, maps.items(), strict=True):
    true = axes.plot(*truth[: LAP + 1, :2].T, color="0.85", linewidth=6)
    path = axes.plot(*poses[:, :2].T, color="C0", linewidth=1)
    links = axes.plot(*poses[loops, :2].T, ".-", color="C1", linewidth=1)
    axes.set(title=title, xlabel="Metres", aspect="equal")
labels = "true route", "estimate", "same place, a lap apart"
figure.legend([*true, *path, links[0]], labels, loc="outside lower center", ncols=3)
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "robot_map.png", dpi=120)
