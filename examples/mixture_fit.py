"""Unmix a spectrum: shares that sum to one, a common line width, and error bars for them all."""

from pathlib import Path

import numpy as np
import scipy.optimize

from lmsolve import Simplex, fit


def spectrum(wavelength, first, second, third, impurity, width):
    lines = np.exp(-0.5 * (np.subtract.outer(wavelength, [480, 520, 575, 630]) / width) ** 2)
    return lines @ [first, second, third, impurity]


wavelength = np.linspace(420, 680, 60)
noise = 0.03 * np.random.default_rng(4).standard_normal(len(wavelength))
measured = spectrum(wavelength, 0.5, 0.3, 0.2, 0.0, 16.0) + noise

shares = Simplex().on([0, 1, 2, 3])
found = fit(spectrum, wavelength, measured, [0.25, 0.25, 0.25, 0.25, 10], constraints=shares)
print(found)

# The impurity ends on its bound, so this is SciPy's fit with it and one more share eliminated.
_, covariance = scipy.optimize.curve_fit(
    lambda x, a, b, width: spectrum(x, a, b, 1 - a - b, 0, width), wavelength, measured, [0, 0, 10]
)
assert found.flags[3] == "at bound"
np.testing.assert_allclose(found.stderr[[0, 1, 4]], np.sqrt(covariance.diagonal()), rtol=1e-3)

figure = found.plot()
figure.axes[0].set_ylabel("absorbance")
figure.axes[1].set_xlabel("wavelength (nm)")
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "mixture_fit.png", dpi=120)
