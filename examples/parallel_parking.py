"""Reverse a car into a parking space with the least effort, clear of the cars on either side."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint, minimize

from lmsolve import solve_constrained

STEPS, DT, WHEELBASE, LOCK = 24, 0.4, 2.5, 0.6  # Metres, seconds and radians.
START, GOAL = [7.0, 2.6, 0, 0], [0.0, 0, 0, 0]  # The rear axle's x and y, heading and speed.
PARKED = np.array([-5.2, 5.7])  # The other cars' rear axles, along the kerb.
DISCS, RADIUS = np.array([-0.25, 0.75, 1.75, 2.75]), 1.0  # Discs that cover a 4 by 1.7 m car.


def rates(state, push, wheel):
    _, _, heading, speed = state
    turn = speed * np.tan(wheel) / WHEELBASE
    return np.array([speed * np.cos(heading), speed * np.sin(heading), turn, push])


def defects(plan):
    """Return how far each state is from a Runge-Kutta step out of the one before."""
    states, controls = np.split(plan.reshape(-1, 6).T, [4])
    state, control = states[:, :-1], controls[:, :-1]
    a = rates(state, *control)
    b = rates(state + DT / 2 * a, *control)
    c = rates(state + DT / 2 * b, *control)
    d = rates(state + DT * c, *control)
    return (np.diff(states) - DT / 6 * (a + 2 * b + 2 * c + d)).ravel()


def gaps(plan):
    """Return the gaps, at each step, from the car's discs to each parked car's nearest."""
    x, y, heading = plan.reshape(-1, 6).T[:3, :, None]
    centres = x + 1j * y + DISCS * np.exp(1j * heading)
    return np.abs(np.subtract.outer(centres, PARKED + DISCS[[-1, 0]])).ravel() - 2 * RADIUS


def effort(plan):
    return plan.reshape(-1, 6)[:, 4:].ravel()


# Each row of the plan is a state and two controls. The guess slides sideways, as no car can.
guess = np.c_[np.linspace(START, GOAL, STEPS + 1), np.zeros((STEPS + 1, 2))]
guess[1:-1, 3] = -1
high = np.tile([np.inf, np.inf, np.inf, 2, 1, LOCK], (STEPS + 1, 1))
low = -high
low[[0, -1], :4] = high[[0, -1], :4] = START, GOAL
rules = [NonlinearConstraint(defects, 0, 0), NonlinearConstraint(gaps, 0, np.inf)]
result = solve_constrained(effort, guess, bounds=(low, high), constraints=rules)
plan = result.x
assert result.success, result.message

# An ODE solver drives the controls, and must arrive in the space.
state = START
for control in plan[:-1, 4:]:
    state = solve_ivp(lambda t, s, *u: rates(s, *u), (0, DT), state, args=control, rtol=1e-9).y[
        :, -1
    ]
print(f"effort {result.cost:.4f}, ends {np.hypot(*state[:2]):.0e} m from the goal\n{result.route}")
np.testing.assert_allclose(state, GOAL, atol=1e-4)
assert gaps(plan).min() > -1e-8

# SLSQP, started from the answer, must find nothing better.
reference = minimize(
    lambda x: np.sum(effort(x) ** 2) / 2,
    plan.ravel(),
    method="SLSQP",
    bounds=np.c_[low.ravel(), high.ravel()],
    constraints=rules,
    tol=1e-10,
)
assert reference.success, reference.message
np.testing.assert_allclose(result.cost, reference.fun, rtol=1e-6)

figure = Figure(figsize=(8, 4.4), layout="constrained")
street, below = figure.subplots(2, 1, height_ratios=[2.2, 1])
body = np.array([-0.75, 3.25, 3.25, -0.75, -0.75]) + 0.85j * np.array([-1, -1, 1, 1, -1])
for x in PARKED:
    street.fill(x + body.real, body.imag, color="0.75")
for x, y, heading in plan[::2, :3]:
    outline = x + 1j * y + body * np.exp(1j * heading)
    street.plot(outline.real, outline.imag, color="C0", linewidth=0.8, alpha=0.6)
street.fill(body.real, body.imag, color="C0", alpha=0.3)
street.plot(*plan[:, :2].T, ".-", color="C1")
street.set(title="The car, and the path of its rear axle", xlabel="Metres", aspect="equal")
time = DT * np.arange(STEPS + 1)
below.plot(time, plan[:, 3], label="speed (m/s)")
below.stairs(plan[:-1, 5], time, baseline=None, color="C1", linewidth=1.5, label="steering (rad)")
below.hlines([-LOCK, LOCK], 0, time[-1], color="0.3", linestyle=":", label="full lock")
below.set(xlabel="Seconds")
below.legend(loc="center left", bbox_to_anchor=(1, 0.5))
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "parallel_parking.png", dpi=120)
