"""Fits to counts, with errors in x, with a shared parameter, and to series that are empty."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import optimize
from scipy.special import kl_div

import lmsolve
from benchmarks import checks
from benchmarks.data import Unavailable, optional
from benchmarks.measuring import timed, traced
from benchmarks.race import Peer, unjudged
from benchmarks.records import Entry, Figure
from benchmarks.suites.growth import time_growth
from benchmarks.suites.many import EachCostJudge, spot, spots


def deviance_residuals(means, counts):
    """Return the signed roots of the terms of Poisson's deviance."""
    terms = kl_div(counts, np.maximum(means, 1e-300))
    return np.copysign(np.sqrt(2 * np.abs(terms)), means - counts)


def counts(track, seed, count=2000):
    xy, images, starts = spots(count, seed)
    judge = EachCostJudge(lambda p: deviance_residuals(spot(xy, *p.T[:, :, None]), images))
    starts[:, -1] += 0.5  # No mean may be zero under a positive count.

    def residuals(params, y):
        return deviance_residuals(spot(xy, *params), y)

    def loop(tol):
        pairs = zip(starts, images, strict=True)
        return [optimize.leastsq(residuals, p0, (y,), ftol=tol)[0] for p0, y in pairs]

    def ours(watch):
        return lmsolve.fit_many(watch(spot), xy, images, starts, noise="poisson").params

    peer = Peer("a loop of MINPACK", loop, 6, note="on deviance residuals")
    return [track.race(f"{count:,} spots as Poisson counts", ours, [peer], judge, 5)]


def relaxation(echoes, signal, lifetime):
    return signal * np.exp(-echoes / lifetime)


def empty_series(track, seed, count=2000):
    """Five echoes in each voxel. Those of noise alone may have no minimum, and are not judged."""
    rng, echoes, start = np.random.default_rng(seed), np.arange(12.0, 80, 16), [1000.0, 40.0]
    is_tissue = np.arange(count) % 5 > 0
    signals = rng.uniform(500, 1500, (count, 1)) * is_tissue[:, None]
    noise = 15 * rng.standard_normal((count, 5, 2)) @ [1, 1j]
    voxels = np.abs(relaxation(echoes, signals, rng.uniform(20, 80, (count, 1))) + noise)
    judge = EachCostJudge(lambda p: relaxation(echoes, *p.T[:, :, None]) - voxels[is_tissue])

    def loop():
        found = np.full((count, 2), np.nan)
        for params, y in zip(found, voxels, strict=True):
            with suppress(RuntimeError):
                params[:] = optimize.curve_fit(relaxation, echoes, y, start)[0]
        return found[is_tissue]

    def ours(watch):
        return lmsolve.fit_many(watch(relaxation), echoes, voxels, start).params[is_tissue]

    title = f"{count:,} decays, a fifth only noise"
    return [track.race(title, ours, [Peer("a loop of SciPy's curve_fit", loop)], judge, 1)]


class _ReducedJob:
    """A large fit, whose least cost MINPACK finds on the few unknowns that decide the rest.

    A subclass gives `start`, `complete(few)` and `residuals(answer)`.
    """

    def reference(self):
        def reduced(few):
            return self.residuals(self.complete(few))

        return self.complete(optimize.leastsq(reduced, self.start, ftol=1e-13, xtol=1e-13)[0])

    def judge(self, answer):
        cost, least = (np.sum(self.residuals(x) ** 2) for x in (answer, self.reference()))
        return checks.above("relative error in cost", abs(cost / least - 1), checks.COST_TOLERANCE)


def saturation(x, height, half, base):
    return height * x / (half + x) + base


class ErrorsInX(_ReducedJob):
    """A saturation curve. An answer is its three parameters, and then the adjusted x."""

    start, sigma = (8.0, 2.0, 0.5), 0.1

    def __init__(self, points, seed):
        rng = np.random.default_rng(seed)
        true = rng.uniform(0.5, 20, points)
        self.x, self.y = rng.normal([true, saturation(true, 10, 3, 1)], self.sigma)

    def residuals(self, answer):
        params, x = answer[:3], answer[3:]
        return np.r_[saturation(x, *params) - self.y, x - self.x]

    def complete(self, params):
        """Add the curve's nearest point to each reading, by Gauss-Newton steps."""
        (height, half, _), x = params, self.x
        for _ in range(20):
            slope = height * half / (half + x) ** 2
            x = x - (slope * (saturation(x, *params) - self.y) + x - self.x) / (1 + slope**2)
        return np.r_[params, x]

    def ours(self, watch=lambda function: function):
        errors = {"sigma": np.full(len(self.y), self.sigma), "sigma_x": self.sigma}
        found = lmsolve.fit(watch(saturation), self.x, self.y, self.start, **errors)
        return np.r_[found.params, found.x_fitted]

    def by_odrpack(self):
        weights = dict.fromkeys(["weight_x", "weight_y"], self.sigma**-2)
        found = optional("odrpack", "odrpack").odr_fit(
            lambda x, params: saturation(x, *params), self.x, self.y, self.start, **weights
        )
        return np.r_[found.beta, self.x + found.delta]


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


class SharedRate(_ReducedJob):
    """Decays with one rate, and a height and a base each. An answer has a row for each."""

    start, t = (1.0,), np.linspace(0, 5, 50)

    def __init__(self, count, seed):
        rng = np.random.default_rng(seed)
        height, base = rng.uniform([2, 0], [10, 1], (count, 2)).T[:, :, None]
        self.y = rng.normal(decay(self.t, height, 0.7, base), 0.1)

    def residuals(self, answer):
        return (decay(self.t, *answer.T[:, :, None]) - self.y).ravel()

    def complete(self, rate):
        """Add the heights and bases, which enter linearly."""
        basis = np.column_stack([np.exp(-rate[0] * self.t), np.ones_like(self.t)])
        return np.insert(self.y @ np.linalg.pinv(basis).T, 1, rate[0], axis=1)

    def judge(self, answer):
        return checks.above("spread of the rate", np.ptp(answer[:, 1]), 0) or super().judge(answer)

    def ours(self, watch=lambda function: function):
        return lmsolve.fit_many(watch(decay), self.t, self.y, [5, 1, 0.5], shared=["rate"]).params

    def separately(self):
        return lmsolve.fit_many(decay, self.t, self.y, [5, 1, 0.5]).params


def errors_in_x(track, seed, points=5000):
    job = ErrorsInX(points, seed)
    with suppress(Unavailable):
        optional("odrpack", "odrpack")  # Before the clock starts.
    peers = [Peer("ODRPACK", job.by_odrpack)]
    return [track.race(f"fit with sigma_x, {points:,} points", job.ours, peers, job.judge, 0.5)]


def shared(track, seed, count=20_000):
    job = SharedRate(count, seed)
    floor = Peer("fit_many without shared", job.separately, judge=unjudged, note="a floor")
    return [track.race(f"{count:,} decays with a shared rate", job.ours, [floor], job.judge, 1 / 4)]


def _time_and_memory(build, size, seed):
    job = build(size, seed)
    seconds, answer = timed(job.ours)
    return Entry(f"lmsolve, size {size:,}", seconds, job.judge(answer)), traced(job.ours)[0]


def growth(build, title, track, seed, size=5000):
    (small, less), (large, more) = (_time_and_memory(build, n, seed) for n in (size, 10 * size))
    time = time_growth(title, small, large, at_most=15)
    memory = Figure(f"{title}: memory at 10x the size", more / less, "x", None, 15, time.fault)
    return [time, memory]


RACES = {"counts": counts, "sigma_x": errors_in_x, "shared": shared, "empty_series": empty_series}
GROWTH = {
    "sigma_x": partial(growth, ErrorsInX, "sigma_x"),
    "shared": partial(growth, SharedRate, "shared"),
}
