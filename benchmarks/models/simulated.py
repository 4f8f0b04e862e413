"""Models of simulated data, under bounds at most."""

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from scipy.spatial import KDTree

from benchmarks.data import optional
from benchmarks.models.model import Model, block_pattern, newton, trf


def global_fit(curves=300, seed=0):
    """Binding curves with two rates in common, and a height and a baseline each. No derivatives."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 60, 100)
    dose = np.geomspace(0.05, 5, curves)[:, None]

    def model(x):
        on, off, (height, base) = x[0], x[1], x[2:].reshape(2, -1, 1)
        return height * on * dose / (on * dose + off) * (1 - np.exp(-(on * dose + off) * t)) + base

    y = model(np.r_[0.08, 0.02, rng.uniform(5, 15, curves), rng.normal(0, 1, curves)])
    y += 0.1 * rng.standard_normal(y.shape)
    x0, own = np.r_[0.2, 0.05, np.full(curves, 8.0), np.zeros(curves)], 2 + np.arange(curves)
    pattern = block_pattern(np.c_[0 * own, 0 * own + 1, own, own + curves], len(t), len(x0))
    fun, bounds = (
        lambda x: (model(x) - y).ravel(),
        (np.r_[np.zeros(2 + curves), np.full(curves, -np.inf)], np.inf),
    )
    peers = {"trf, given the pattern": lambda: trf(fun, x0, bounds=bounds, jac_sparsity=pattern)}
    return Model(fun, x0, {"bounds": bounds}, peers, pattern=pattern)


def kinetics(wavelengths=200, seed=0):
    """Time-resolved spectra: three rates, and a spectrum for each. The spectra enter linearly."""
    rng, t, w = (
        np.random.default_rng(seed),
        np.geomspace(0.02, 40, 150)[:, None],
        np.linspace(0, 1, wavelengths),
    )
    spectra = np.exp(-(((w - np.array([[0.25], [0.5], [0.7]])) / 0.15) ** 2))
    y = np.exp(-t * [3, 0.6, 0.1]) @ spectra + 0.01 * rng.standard_normal((len(t), wavelengths))
    x0, own = np.r_[5, 1, 0.03, np.full(3 * wavelengths, 0.3)], 3 + np.arange(wavelengths)[:, None]
    columns = np.c_[np.tile(range(3), (wavelengths, 1)), own + wavelengths * np.arange(3)]
    pattern = block_pattern(columns, len(t), len(x0))

    def fun(x):
        return (np.exp(-t * x[:3]) @ x[3:].reshape(3, -1) - y).T.ravel()

    def variable_projection():
        def best(rates):
            return np.r_[rates, (np.linalg.pinv(np.exp(-t * rates)) @ y).ravel()]

        return best(optimize.least_squares(lambda rates: fun(best(rates)), x0[:3], method="lm").x)

    peers = {"trf, given the pattern": lambda: trf(fun, x0, jac_sparsity=pattern)}
    return Model(
        fun, x0, {}, peers, pattern=pattern, floors={"variable projection": variable_projection}
    )


def errors_in_x(points=5000, seed=0):
    """A saturation curve with errors in both coordinates: three parameters, and a shift a point."""
    rng, curve = np.random.default_rng(seed), lambda u, p: p[0] * u / (p[1] + u) + p[2]
    true = rng.uniform(0.5, 20, points)
    u, y = (
        true + 0.1 * rng.standard_normal(points),
        curve(true, [10, 3, 1]) + 0.1 * rng.standard_normal(points),
    )
    x0, own = np.r_[8, 2, 0.5, np.zeros(points)], 3 + np.arange(points)
    pattern = block_pattern(np.c_[np.tile(range(3), (points, 1)), own], 1, len(x0))
    pattern = sp.vstack([pattern, block_pattern(own[:, None], 1, len(x0))], format="csr")

    def fun(x):
        return np.r_[curve(u + x[3:], x) - y, x[3:]] / 0.1

    def by_odrpack():
        odr_fit = optional("odrpack", "odrpack").odr_fit

        found = odr_fit(curve, u, y, x0[:3], weight_x=100.0, weight_y=100.0)
        return np.r_[found.beta, found.delta]

    return Model(fun, x0, {"jac_sparsity": pattern}, {"ODRPACK": by_odrpack}, pattern=pattern)


def combustion(side=200, seed=0):
    """Bratu's equation on a square, with no Jacobian and no pattern."""
    h = 1 / (side + 1)
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, x0 = sp.kronsum(line, line, format="csr"), np.zeros(side**2)
    fun, jac = (
        lambda u: laplacian @ u - 6 * h * h * np.exp(u),
        lambda u: laplacian - sp.diags_array(6 * h * h * np.exp(u)),
    )
    peers = {"Newton by hand, exact Jacobian": lambda: newton(fun, jac, x0, 1e-9, "MMD_AT_PLUS_A")}
    return Model(fun, x0, {"fatol": 1e-9}, peers, pattern=laplacian != 0)


def arm(seed=0):
    """One tick of a controller: seven joints with limits reach a pose nearby, and move little."""
    rng, twists = np.random.default_rng(seed), np.pi / 2 * np.array([-1, 1, 1, -1, -1, 1, 0])

    def pose(angles):
        frame = np.eye(4)
        for c, s, ca, sa, d in zip(
            np.cos(angles),
            np.sin(angles),
            np.cos(twists),
            np.sin(twists),
            [0.34, 0, 0.4, 0, 0.4, 0, 0.13],
            strict=True,
        ):
            frame = frame @ np.array(
                [[c, -s * ca, s * sa, 0], [s, c * ca, -c * sa, 0], [0, sa, ca, d], [0, 0, 0, 1]]
            )
        return frame[:3].ravel()

    x0 = rng.uniform(0.5, 1.5, 7) * rng.choice([-1, 1], 7)
    target, bounds = pose(x0 + rng.normal(0, 0.1, 7)), (x0 - 0.1, x0 + 0.1)

    def fun(q):
        return np.r_[pose(q) - target, 0.05 * (q - x0)]

    peers = {
        m: lambda m=m: optimize.least_squares(fun, x0, bounds=bounds, method=m, gtol=1e-10).x
        for m in ("trf", "dogbox")
    }
    return Model(fun, x0, {"bounds": bounds}, peers)


def dense_layer(n=300, seed=0):
    """The inputs of a saturating layer, of which every output depends on all. No derivatives."""
    rng = np.random.default_rng(seed)
    weights, x0 = rng.standard_normal((2 * n, n)) / np.sqrt(n), np.zeros(n)
    y = np.tanh(weights @ rng.uniform(-1, 1, n)) + 0.01 * rng.standard_normal(2 * n)

    def fun(x):
        return np.tanh(weights @ x) - y

    return Model(fun, x0, {}, {"trf": lambda: trf(fun, x0)})


def sensor_network(sensors=2000, seed=0):
    """Positions in the plane from ranges to neighbours, in a free frame, with no derivatives."""
    rng = np.random.default_rng(seed)
    places = rng.random((sensors, 2))
    pairs = np.c_[np.arange(sensors).repeat(10), KDTree(places).query(places, 11)[1][:, 1:].ravel()]
    pairs, spacing = np.unique(np.sort(pairs), axis=0), sensors**-0.5

    def ranges(x):
        ends = x.reshape(-1, 2)[pairs]
        return np.hypot(*(ends[:, 0] - ends[:, 1]).T)

    y = ranges(places) + 0.002 * spacing * rng.standard_normal(len(pairs))
    x0 = places.ravel() + 0.03 * spacing * rng.standard_normal(2 * sensors)
    pattern = block_pattern((2 * pairs[:, :, None] + range(2)).reshape(-1, 4), 1, len(x0))

    def fun(x):
        return ranges(x) - y

    peers = {"trf, given the pattern": lambda: trf(fun, x0, jac_sparsity=pattern, gtol=1e-14)}
    return Model(fun, x0, {}, peers, tolerance=1e-4, pattern=pattern)


def diode_mesh(side=100, seed=0):
    """The bounded voltages of a solar cell's resistive sheet, with a diode at each node."""
    rng = np.random.default_rng(seed)
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    contact = 5.0 * (np.arange(side**2) % (10 * side) < side)
    sheet = sp.kronsum(steps.T @ steps, steps.T @ steps, format="csr") + sp.diags_array(contact)
    light, x0 = 0.02 * rng.uniform(0.5, 1.5, side**2), np.full(side**2, 0.5)

    def fun(v):
        return sheet @ v - 0.5 * contact - light + 1e-12 * np.expm1(v / 0.026)

    def jac(v):
        return sheet + sp.diags_array(1e-12 / 0.026 * np.exp(v / 0.026))

    peers = {"clipped Newton": lambda: newton(fun, jac, x0, 1e-9, "MMD_AT_PLUS_A", (0, 0.7))}
    stated = {"jac": jac, "bounds": (0, 0.7), "fatol": 1e-9}
    return Model(fun, x0, stated, peers, pattern=sheet != 0)


def exam_marks(pupils=3000, seed=0):
    """Abilities, and each question's difficulty and slope, from a few marks for each pupil."""
    rng, questions = np.random.default_rng(seed), 60
    asked = np.argsort(rng.random((pupils, questions)))[:, :12].ravel()
    columns = np.c_[asked, questions + asked, 2 * questions + np.arange(pupils).repeat(12)]
    x0 = np.r_[np.ones(questions), np.zeros(questions + pupils)]
    truth = x0 + np.r_[rng.uniform(-0.4, 0.8, questions), rng.standard_normal(questions + pupils)]

    def marks(x):
        slope, difficulty, ability = x[columns].T
        return 1 / (1 + np.exp(slope * (difficulty - ability)))

    y = marks(truth) + 0.05 * rng.standard_normal(len(asked))
    pattern = sp.vstack([block_pattern(columns, 1, len(x0)), sp.eye_array(len(x0))], format="csr")
    bounds = np.r_[np.full(questions, 0.2), np.full(questions + pupils, -2.5)], 2.5

    def fun(x):
        return np.r_[(marks(x) - y) / 0.05, x - x0]

    peers = {"trf, given the pattern": lambda: trf(fun, x0, bounds=bounds, jac_sparsity=pattern)}
    return Model(fun, x0, {"bounds": bounds}, peers, pattern=pattern)


def river_plume(side=100, seed=0):
    """A pollutant that is carried, mixed and consumed. Upwinding gives kinks. No derivatives."""
    h, rng = 1 / side, np.random.default_rng(seed)
    source = 40 * (np.hypot(*(np.mgrid[:side, :side] * h - rng.uniform(0.2, 0.5))) < 0.1)
    x0, line = np.zeros(side**2), sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side))

    def fun(x):
        c = np.pad(x.reshape(side, side), 1)
        here, speed = c[1:-1, 1:-1], c[1:-1, 1:-1] - 0.3
        carried = np.maximum(speed, 0) * (here - c[:-2, 1:-1])
        carried += np.minimum(speed, 0) * (c[2:, 1:-1] - here)
        mixed = c[:-2, 1:-1] + c[2:, 1:-1] + c[1:-1, :-2] + c[1:-1, 2:] - 4 * here
        return (h * carried - 0.05 * mixed + h * h * (5 * here**2 - source)).ravel()

    def differences(x):
        # A five-point stencil has five colours.
        colour = (np.arange(side)[:, None] + 2 * np.arange(side)).ravel() % 5
        changes = np.array([fun(x + 1e-7 * (colour == k)) for k in range(5)]) - fun(x)
        return sp.csr_array((changes[colour[pattern.col], pattern.row] / 1e-7, pattern.coords))

    pattern = sp.coo_array(sp.kronsum(line, line) != 0)
    peers = {"clipped Newton": lambda: newton(fun, differences, x0, 1e-10, bounds=(0, np.inf))}
    return Model(fun, x0, {"bounds": (0, np.inf), "fatol": 1e-10}, peers, pattern=pattern.tocsr())
