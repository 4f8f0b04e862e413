"""Recover an image from a noisy, saturating detector, under a budget on its total variation."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

from lmsolve import solve_constrained

SIDE = 40
u, v = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
disc, square = np.hypot(u + 0.25, v + 0.2) < 0.55, np.maximum(abs(u - 0.3), abs(v - 0.3)) < 0.45
truth = 0.5 * disc + 0.3 * square
seen = np.tanh(truth) + 0.12 * np.random.default_rng(0).standard_normal(truth.shape)
budget = 0.95 * cp.tv(truth).value


def residuals(image):
    return np.tanh(image) - seen


def jacobian(image):
    return sp.diags_array(1 / np.cosh(image.ravel()) ** 2)


def few_edges(image):
    return [cp.tv(image) <= budget]


result = solve_constrained(residuals, np.zeros_like(seen), jacobian, constraints=few_edges)
recovered = result.x
errors = [np.sqrt(np.mean((image - truth) ** 2)) for image in (seen, recovered)]
print("root mean squared error {:.3f} before, and {:.3f} after".format(*errors))
print(result.route)

# At a minimum, no point of the set lowers the linearised cost. cvxpy looks for one.
x = cp.Variable(truth.shape)
linearised = residuals(recovered) + cp.multiply(np.cosh(recovered) ** -2, x - recovered)
least = cp.Problem(cp.Minimize(cp.sum_squares(linearised) / 2), few_edges(x)).solve("CLARABEL")
assert result.success, result.message
assert cp.tv(recovered).value <= budget * (1 + 1e-12)
np.testing.assert_allclose(result.cost, least, rtol=1e-6)

figure = Figure(figsize=(9, 3.4), layout="constrained")
images = {"True image": truth, "Readings": seen, "Recovered": recovered}
for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    axes.imshow(image, cmap="magma", vmin=-0.15, vmax=0.9)
    axes.set(title=title, xticks=[], yticks=[])
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "denoise_image.png", dpi=120)
