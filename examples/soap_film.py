"""Span a bent wire with a soap film: a nonlinear PDE, given no Jacobian and no pattern."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lmsolve import solve_constrained

HALF_WIDTH = 1.3


def scherk(cells):
    """Return a grid and Scherk's exact minimal surface on it, whose edge is the wire."""
    x, y = np.meshgrid(*[np.linspace(-HALF_WIDTH, HALF_WIDTH, cells + 1)] * 2, indexing="ij")
    return x, y, np.log(np.cos(y) / np.cos(x))


def curvature(inside, wire):
    """Return the left side of the minimal surface equation, by central differences."""
    u, h = wire.copy(), 2 * HALF_WIDTH / (len(wire) - 1)
    u[1:-1, 1:-1] = inside
    east, west, north, south = u[2:, 1:-1], u[:-2, 1:-1], u[1:-1, 2:], u[1:-1, :-2]
    ux, uy = (east - west) / (2 * h), (north - south) / (2 * h)
    uxx, uyy = (east - 2 * inside + west) / h**2, (north - 2 * inside + south) / h**2
    uxy = (u[2:, 2:] - u[2:, :-2] - u[:-2, 2:] + u[:-2, :-2]) / (4 * h**2)
    return (1 + uy**2) * uxx - 2 * ux * uy * uxy + (1 + ux**2) * uyy


errors = []
for cells in 32, 64:
    x, y, exact = scherk(cells)
    flat = np.zeros((cells - 1, cells - 1))
    result = solve_constrained(curvature, flat, args=(exact,), fatol=1e-8)
    assert result.success, result.message
    film = exact.copy()
    film[1:-1, 1:-1] = result.x
    errors.append(np.abs(film - exact).max())
    print(f"{flat.size} unknowns, {result.nit} iterations, largest error {errors[-1]:.1e}")
print(result.route)

# The differences are of second order, so half the spacing must leave a quarter of the error.
assert errors[1] < 1e-3
np.testing.assert_allclose(errors[0] / errors[1], 4, rtol=0.05)

figure = Figure(figsize=(8, 3.4), layout="constrained")
left, right = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
left.plot_surface(x, y, film, cmap="viridis", rcount=32, ccount=32)
for edge in np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]:
    left.plot(x[edge], y[edge], film[edge], color="0.2", zorder=3)
left.set(title="The film on its wire", xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])
figure.colorbar(right.contourf(x, y, film - exact, 12, cmap="RdBu_r"))
right.set(
    title="Height above Scherk's surface", aspect="equal", xticks=[-1, 0, 1], yticks=[-1, 0, 1]
)
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "soap_film.png", dpi=120)
