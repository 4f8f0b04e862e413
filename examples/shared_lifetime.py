"""Find one lifetime from four faint decays, counted photon by photon, with a profile interval."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.special import chdtri, kl_div

from lmsolve import fit, fit_many

LIFETIME, HEIGHTS, FLOORS = 3.0, [12, 8, 5, 3], [1.0, 0.6, 1.2, 0.8]


def decay(t, lifetime, height, floor):
    return height * np.exp(-t / lifetime) + floor


def all_decays(t, lifetime, *own):
    """Return the series end to end, given a height and a floor for each."""
    return decay(t, lifetime, *np.reshape(own, (-1, 2)).T[..., None]).ravel()


t = np.linspace(0, 16, 50)
means = all_decays(t, LIFETIME, *np.c_[HEIGHTS, FLOORS].flat).reshape(4, -1)
counts = np.random.default_rng(1).poisson(means)
fits = fit_many(
    decay, t, counts, [2, 5, 1], bounds=(0, np.inf), noise="poisson", shared=["lifetime"]
)
assert fits.success.all()

# A profile interval is a method of `Fit`, so state the same problem as one model.
params = np.r_[fits.params[0, 0], fits.params[:, 1:].ravel()]
joint = fit(all_decays, t, counts.ravel(), params, bounds=(0, np.inf), noise="poisson")
linear, profile = joint.conf_int()[0], joint.conf_int(method="profile")[0]
print(f"lifetime {params[0]:.2f} ns from {counts.sum()} photons; {LIFETIME} was planted")
print(f"95% intervals: linear {linear.round(2)}, profile {profile.round(2)}")
np.testing.assert_allclose(joint.params, params, rtol=1e-4)
np.testing.assert_allclose(joint.stderr[0], fits.stderr[0, 0], rtol=1e-4)


def deviance(lifetime):
    """Return the least deviance at this lifetime, by SciPy alone."""
    return minimize(
        lambda own: 2 * kl_div(counts.ravel(), all_decays(t, lifetime, *own)).sum(),
        np.tile([5.0, 1.0], 4),
        bounds=[(1e-9, None)] * 8,
        tol=1e-12,
    ).fun


# At each end of the interval, the deviance must have risen by chi-squared's quantile.
least, quantile = deviance(params[0]), chdtri(1, 0.05)
np.testing.assert_allclose(2 * fits.cost.sum(), least, rtol=1e-7)
np.testing.assert_allclose([deviance(end) - least for end in profile], quantile, rtol=1e-3)

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
for k, (series, found) in enumerate(zip(counts, fits.params, strict=True)):
    left.plot(t, series, ".", color=f"C{k}", markersize=4)
    left.plot(t, decay(t, *found), color=f"C{k}")
left.set(title="Four decays, one lifetime", xlabel="Time (ns)", ylabel="Photons")
grid = np.linspace(profile[0] - 0.3, profile[1] + 0.3, 20)
right.axvspan(*profile, color="0.9", label="95% profile interval")
right.plot(grid, [deviance(value) - least for value in grid], label="profile, by SciPy")
right.plot(grid, ((grid - params[0]) / joint.stderr[0]) ** 2, "--", label="linearised")
right.axhline(quantile, color="0.3", linestyle=":")
right.set(title="Rise in the deviance", xlabel="Lifetime (ns)", ylim=(0, 7.5))
right.legend(loc="upper center")
folder = Path("build/examples")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "shared_lifetime.png", dpi=120)
