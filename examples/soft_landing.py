"""Land a rocket through drag, with the least effort, by an engine of limited thrust."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint, minimize

from lmsolve import Ball, solve_constrained

STEPS, DT, DRAG, LIMIT = 24, 0.25, 0.08, 1.55  # In units where gravity is 1.


def flight(x):
    """Return the place and the velocity after each step, given the thrusts in a flat array."""
    place, velocity = np.array([-4.0, 7.0]), np.array([-1.5, -1.0])
    states = [np.r_[place, velocity]]
    for thrust in x.reshape(STEPS, 2):
        velocity = velocity + DT * (thrust - [0, 1] - DRAG * np.hypot(*velocity) * velocity)
        place = place + DT * velocity
        states.append(np.r_[place, velocity])
    return np.array(states)


def residuals(x):  # End at rest on the pad, and spare the engine.
    return np.r_[flight(x)[-1], 0.02 * x]


limits = [Ball(LIMIT).on([2 * step, 2 * step + 1]) for step in range(STEPS)]
hover = np.tile([0.0, 1.0], STEPS)
result = solve_constrained(residuals, hover, constraints=limits)
thrusts, path = result.x.reshape(STEPS, 2), flight(result.x)
size = np.hypot(*thrusts.T)
miss, speed = np.hypot(*path[-1, :2]), np.hypot(*path[-1, 2:])
print(f"misses the pad by {miss:.4f}, at a speed of {speed:.4f}")
print(f"full thrust in {np.isclose(size, LIMIT).sum()} of {STEPS} steps")

# SLSQP, started from the answer, must find nothing better.
reference = minimize(
    lambda x: np.sum(residuals(x) ** 2) / 2,
    result.x,
    method="SLSQP",
    constraints=NonlinearConstraint(lambda x: x[::2] ** 2 + x[1::2] ** 2, -np.inf, LIMIT**2),
    tol=1e-12,
)
assert result.success, result.message
assert size.max() <= LIMIT * (1 + 1e-12)
np.testing.assert_allclose(result.cost, reference.fun, rtol=1e-6)

figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.quiver(*path[:-1, :2].T, *-thrusts.T, color="C1", angles="xy", scale_units="xy", scale=1.5)
left.plot(*path[:, :2].T, ".-")
left.set(title="Path and exhaust", xlabel="Range", ylabel="Height", xlim=(-7, 2), ylim=(-1.5, 8))
right.stairs(size, DT * np.arange(STEPS + 1), fill=True, color="C1")
right.axhline(LIMIT, color="0.3", linestyle=":", label="limit")
right.set(title="Thrust", xlabel="Time")
right.legend(loc="lower right")
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "soft_landing.png", dpi=120)
