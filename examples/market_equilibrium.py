"""Five firms compete on quantity, and a rising tax on the dirtiest drives it out of the market."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

from lmsolve import solve_complementarity

UNIT_COST = np.array([10.0, 8.0, 6.0, 4.0, 2.0])
POWER = 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])
CAPACITY = 47.0
ELASTICITY = 1.1


def price(total):
    return (5000 / total) ** (1 / ELASTICITY)


def marginal_loss(output, unit_cost):
    """Marginal cost less marginal revenue. The powers are undefined for a negative output."""
    total = output.sum()
    revenue = price(total) * (1 - output / (ELASTICITY * total))
    return unit_cost + (output / 5) ** POWER - revenue


def best_reply(firm, output, unit_cost):
    others, power = output.sum() - output[firm], POWER[firm] + 1

    def loss(own):
        return own * (unit_cost[firm] - price(others + own)) + 5 * (own / 5) ** power / power

    return minimize_scalar(loss, bounds=(0, CAPACITY)).x


taxes, outputs, output = np.linspace(0, 16, 33), [], np.ones(5)
for tax in taxes:
    costs = UNIT_COST + tax * np.eye(5)[0]
    result = solve_complementarity(marginal_loss, output, bounds=(0, CAPACITY), args=(costs,))
    assert result.success, result.message
    outputs.append(output := result.x)
    # At a Nash equilibrium, no firm gains by changing its own output.
    assert np.allclose([best_reply(firm, output, costs) for firm in range(5)], output, atol=1e-3)
    if tax % 4 == 0:
        print(f"tax {tax:4.1f}: price {price(output.sum()):.2f}, outputs {output.round(2)}")

figure = Figure(figsize=(6.5, 4), layout="constrained")
axes = figure.subplots()
axes.plot(taxes, outputs, label=[f"firm {firm}" for firm in range(1, 6)])
axes.axhline(CAPACITY, color="grey", linestyle=":", label="capacity")
axes.set(xlabel="Tax on each unit from firm 1", ylabel="Output", title="Nash-Cournot equilibrium")
axes.legend(loc="lower left")
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "market_equilibrium.png", dpi=120)
