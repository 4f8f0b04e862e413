"""Models and seeded data for many fits."""

import numpy as np

ANGLE = np.linspace(-30, 30, 41)
TIME = np.linspace(0, 5, 40)


def peak(angle, height, centre, width, floor):
    return height * np.exp(-0.5 * ((angle - centre) / width) ** 2) + floor


def decays(t, slow, fast, slow_rate, fast_rate):
    return slow * np.exp(-slow_rate * t) + fast * np.exp(-fast_rate * t)


def waves(t, a, b, c, d):
    return a + b * np.sin(t) + c * np.cos(2 * t) + d * t / 5


def curves(model, x, params):
    return model(x, *np.moveaxis(params, -1, 0)[..., None])


def peaks(count, seed=0):
    """Return counts of photons, and a start for each series."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([500, -8, 3, 20], [1500, 8, 6, 60], (count, 4))
    y = rng.poisson(curves(peak, ANGLE, truth)).astype(float)
    width = np.full(count, 5.0)
    return y, np.column_stack([np.ptp(y, axis=1), ANGLE[y.argmax(axis=1)], width, y.min(axis=1)])


def mixtures(count, seed=0):
    rng = np.random.default_rng(seed)
    share, slow, fast = rng.uniform([0.2, 0.2, 2], [0.8, 0.6, 6], (count, 3)).T
    clean = curves(decays, TIME, np.column_stack([share, 1 - share, slow, fast]))
    return clean + 0.01 * rng.standard_normal(clean.shape)


def wave_data(count, seed=0):
    rng = np.random.default_rng(seed)
    clean = curves(waves, TIME, rng.standard_normal((count, 4)))
    return clean + 0.1 * rng.standard_normal(clean.shape)
