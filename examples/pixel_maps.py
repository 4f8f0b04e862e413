"""Map the strain in a crystal: fit a rocking curve in every pixel of a stack of X-ray images."""

from pathlib import Path

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

from lmsolve import NonNegative, fit_many


def rocking_curve(angle, height, centre, width, floor):
    return height * np.exp(-0.5 * ((angle - centre) / width) ** 2) + floor


# A bent wafer with a scratch, which dims and broadens the reflection.
u, v = np.meshgrid(*[np.linspace(-1, 1, 96)] * 2)
scratch = np.exp(-(((v - 0.4 * u - 0.15 * np.sin(4 * u)) / 0.08) ** 2))
height = 1200 * (1 - 0.3 * (u**2 + v**2)) * (1 - 0.5 * scratch)
truth = np.stack([height, 6 * u * v + 2 * u, 3.5 + 3 * scratch, 40 + 15 * v], axis=-1)
angle = np.linspace(-30, 30, 61)
stack = np.random.default_rng(0).poisson(rocking_curve(angle, *truth.T[..., None])).swapaxes(0, 1)

start = {"height": np.ptp(stack, axis=-1), "centre": angle[stack.argmax(axis=-1)], "width": 5}
sigma = np.sqrt(np.maximum(stack, 1))
fits = fit_many(
    rocking_curve,
    angle,
    stack,
    start,
    constraints=NonNegative().on(["height", "width", "floor"]),
    sigma=sigma,
    absolute_sigma=True,
    progress=True,
)
print(fits)

assert fits.success.all()
for k in range(0, 96, 8):
    params, _ = scipy.optimize.curve_fit(
        rocking_curve, angle, stack[k, k], truth[k, k], sigma[k, k]
    )
    assert (np.abs(fits.params[k, k] - params) < 0.01 * fits.stderr[k, k]).all()
covered = np.mean(np.abs(fits.params - truth)[..., 1] < 2 * fits.stderr[..., 1])
print(f"{covered:.0%} of the planted centres are within two standard errors")
assert 0.93 < covered < 0.97

figure = Figure(figsize=(7.5, 6), layout="constrained")
axes = figure.subplots(2, 2)
units = "counts", "arcsec", "arcsec", "counts"
for j, (axis, name, unit) in enumerate(zip(axes.flat, fits.names, units, strict=True)):
    image = axis.imshow(fits.params[..., j], "RdBu_r" if name == "centre" else "viridis")
    axis.set(title=name, xticks=[], yticks=[])
    figure.colorbar(image, label=unit)
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "pixel_maps.png", dpi=120)
