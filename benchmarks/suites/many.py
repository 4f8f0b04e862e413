"""Small fits: one at a time, many at once, and many targets with one matrix."""

from functools import cache, partial

import numpy as np
from scipy import optimize

import lmsolve
from benchmarks import checks
from benchmarks.data import optional
from benchmarks.measuring import timed, traced
from benchmarks.race import Peer
from benchmarks.records import Entry, Figure
from benchmarks.suites.growth import time_growth

SPOT_BOUNDS = [0, 0, 0, 0.5, 0], [np.inf, 8, 8, 3, np.inf]
TIME = np.linspace(0, 5, 64)


def spot(xy, height, row, column, width, background):
    squares = (xy[0] - row) ** 2 + (xy[1] - column) ** 2
    return height * np.exp(-squares / (2 * width**2)) + background


def spots(count, seed):
    """Return xdata, ydata and p0 for single molecules, each in 9 by 9 pixels."""
    rng = np.random.default_rng(seed)
    xy = np.indices((9, 9), float).reshape(2, -1)
    truth = rng.uniform([200, 3, 3, 1, 5], [800, 5, 5, 1.6, 20], (count, 5))
    images = rng.poisson(spot(xy, *truth.T[:, :, None])).astype(float)
    middle = np.full(count, 4.0)
    starts = np.ptp(images, axis=1), middle, middle, middle / 3, images.min(axis=1)
    return xy, images, np.column_stack(starts)


def decays(t, slow, fast, slow_rate, fast_rate):
    return slow * np.exp(-slow_rate * t) + fast * np.exp(-fast_rate * t)


def cube(pixels, seed, materials=6):
    """Return the materials' spectra in 156 bands, and a mixed spectrum for each pixel."""
    rng = np.random.default_rng(seed)
    X = np.abs(np.cumsum(rng.standard_normal((156, materials)), axis=0)) / 10 + 0.1
    shares = rng.dirichlet(np.full(materials, 0.3), pixels)
    return X, X @ shares.T + 0.01 * rng.standard_normal((156, pixels))


class EachCostJudge:
    """Holds every fit to the least cost that any feasible answer has given it."""

    def __init__(self, residuals, excess=lambda params: 0.0):
        self._residuals, self._excess, self._best = residuals, excess, np.inf

    def __call__(self, params, tolerance=checks.FEASIBILITY_TOLERANCE):
        params = np.asarray(params)
        costs, excess = np.sum(self._residuals(params) ** 2, axis=1), np.max(self._excess(params))
        if excess <= checks.RECORD_TOLERANCE:
            self._best = np.fmin(self._best, costs)
        error = np.abs(costs / self._best - 1).max()
        fault = checks.above("violation", excess, tolerance)
        return fault or checks.above("relative error in cost", error, checks.COST_TOLERANCE)

    def of_peer(self, params):
        return self(params, checks.PEER_FEASIBILITY_TOLERANCE)


def _spot_judge(xy, images, bounds=(-np.inf, np.inf)):
    return EachCostJudge(
        lambda params: spot(xy, *params.T[:, :, None]) - images,
        lambda params: np.maximum(bounds[0] - params, params - bounds[1]),
    )


def _loop(curve_fit, model, xy, images, starts, **arguments):
    pairs = zip(images, starts, strict=True)
    return [curve_fit(model, xy, y, p0, **arguments)[0] for y, p0 in pairs]


def _by_lmfit(xy, images, starts, bounds=None):
    model, found = optional("lmfit", "lmfit").Model(spot), []
    params = model.make_params()
    limits = np.transpose(bounds or [[-np.inf] * 5, [np.inf] * 5])
    for y, p0 in zip(images, starts, strict=True):
        for param, value, (low, high) in zip(params.values(), p0, limits, strict=True):
            param.set(value=value, min=low, max=high)
        found.append([param.value for param in model.fit(y, params, xy=xy).params.values()])
    return found


@cache
def _optimistix_solver():
    jax, optx = optional("jax", "optimistix"), optional("optimistix", "optimistix")
    jax.config.update("jax_enable_x64", True)

    def residuals(p, data):
        xy, y = data
        squares = (xy[0] - p[1]) ** 2 + (xy[1] - p[2]) ** 2
        return p[0] * jax.numpy.exp(-squares / (2 * p[3] ** 2)) + p[4] - y

    def solve(xy, y, p0, tol):
        method = optx.LevenbergMarquardt(rtol=tol, atol=tol)
        return optx.least_squares(residuals, method, p0, (xy, y), throw=False).value

    return jax.jit(jax.vmap(solve, (None, 0, 0, None)))


def _by_optimistix(xy, images, starts, tol):
    return np.asarray(_optimistix_solver()(xy, images, starts, tol))


def one_at_a_time(title, bounds, at_least, track, seed, count=200):
    data, arguments = spots(count, seed), {"bounds": bounds} if bounds else {}
    peers = [
        Peer("lmfit", partial(_by_lmfit, *data, **arguments), aside=True),
        Peer("SciPy's curve_fit", partial(_loop, optimize.curve_fit, spot, *data, **arguments)),
    ]

    def ours(watch):  # Watching would cost as much as so small a model.
        return _loop(lmsolve.curve_fit, spot, *data, **arguments)

    return [track.race(title, ours, peers, _spot_judge(*data[:2], **arguments), at_least)]


def spots_together(track, seed, count=2000):
    data = spots(count, seed)
    peers = [
        # Its first tolerance is too loose to count, so that compiling is not timed.
        Peer("optimistix under jax.vmap", partial(_by_optimistix, *data), 0, aside=True),
        Peer("a loop of SciPy's curve_fit", partial(_loop, optimize.curve_fit, spot, *data)),
    ]

    def ours(watch):
        return lmsolve.fit_many(watch(spot), *data).params

    return [track.race(f"{count:,} spots by fit_many", ours, peers, _spot_judge(*data[:2]), 6)]


def _by_slsqp(y, start, upper, tol):
    def cost_and_gradient(p):
        slow, fast = np.exp(-p[2] * TIME), np.exp(-p[3] * TIME)
        f = p[0] * slow + p[1] * fast - y
        slopes = slow, fast, -p[0] * TIME * slow, -p[1] * TIME * fast
        return 0.5 * f @ f, np.dot(slopes, f)

    total, order = np.array([1.0, 1, 0, 0]), np.array([0.0, 0, -1, 1])
    constraints = [
        {"type": "eq", "fun": lambda p: total @ p - 1, "jac": lambda p: total},
        {"type": "ineq", "fun": lambda p: order @ p, "jac": lambda p: order},
    ]
    settings = {"bounds": [(0, upper)] * 4, "constraints": constraints, "options": {"ftol": tol}}
    return optimize.minimize(cost_and_gradient, start, jac=True, method="SLSQP", **settings).x


def decays_together(track, seed, count=2000):
    rng, start, upper = np.random.default_rng(seed), [0.5, 0.5, 1.0, 2.0], 5.0
    share, slow, fast = rng.uniform([0.2, 0.2, 2], [0.8, 0.6, 6], (count, 3)).T[:, :, None]
    curves = decays(TIME, share, 1 - share, slow, fast) + rng.normal(0, 0.01, (count, len(TIME)))
    sets = [lmsolve.Simplex().on([0, 1]), lmsolve.Monotone().on([2, 3])]
    judge = EachCostJudge(
        lambda p: decays(TIME, *p.T[:, :, None]) - curves,
        lambda p: np.c_[-p, p - upper, np.abs(p[:, 0] + p[:, 1] - 1), p[:, 2] - p[:, 3]],
    )

    def ours(watch):
        model = watch(decays)
        return lmsolve.fit_many(
            model, TIME, curves, start, constraints=sets, bounds=(0, upper)
        ).params

    def loop(tol):
        return [_by_slsqp(y, start, upper, tol) for y in curves]

    title = f"{count:,} fits under a sum, an order and bounds"
    return [track.race(title, ours, [Peer("a loop of SLSQP", loop, 9, judge.of_peer)], judge, 20)]


def unmix_cube(track, seed, pixels=10_000):
    X, Y = cube(pixels, seed)
    judge = EachCostJudge(lambda c: c @ X.T - Y.T, lambda c: np.c_[-c, np.abs(c.sum(axis=1) - 1)])

    def ours(watch):
        return lmsolve.CAVERegressor(lmsolve.Simplex(), fit_intercept=False).fit(X, Y).coef_

    def loop(weight=1e5):
        matrix = np.vstack([np.full(X.shape[1], weight), X])
        targets = np.column_stack([np.full(pixels, weight), Y.T])
        return [optimize.nnls(matrix, y)[0] for y in targets]

    peer = Peer("a loop of nnls with a heavy row", loop, judge=judge.of_peer)
    return [track.race(f"Unmix {pixels:,} pixels on the simplex", ours, [peer], judge, 2)]


def _time_and_memory(count, seed):
    xy, images, starts = spots(count, seed)
    call = partial(lmsolve.fit_many, spot, xy, images, starts)
    seconds, _ = timed(call)
    peak, fits = traced(call)
    sample = xy, images[:100], starts[:100]
    judge = _spot_judge(*sample[:2])
    judge(_loop(optimize.curve_fit, spot, *sample))
    fault = judge(fits.params[:100]) if fits.success.all() else "some fits failed"
    kept = sum(array.nbytes for array in vars(fits).values() if isinstance(array, np.ndarray))
    return Entry(f"lmsolve, {count:,} fits", seconds, fault), peak - kept


def growth(track, seed, count=10_000):
    (small, less), (large, more) = _time_and_memory(count, seed), _time_and_memory(10 * count, seed)
    title, note = (
        "fit_many: working memory at 10x the fits",
        f"{more / 1e6:.0f} MB beside the result",
    )
    return [
        time_growth("fit_many", small, large, at_most=12),
        Figure(title, more / less, "x", at_most=1.2, fault=large.fault, note=note),
    ]


SMALL_FITS = {
    "spots_singly": partial(one_at_a_time, "Spots, one curve_fit each", None, 0.6),
    "spots_bounded": partial(
        one_at_a_time, "Spots with bounds, one curve_fit each", SPOT_BOUNDS, 3
    ),
    "spots": spots_together,
    "decays": decays_together,
    "cube": unmix_cube,
}
