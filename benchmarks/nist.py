"""NIST's Statistical Reference Datasets for nonlinear regression.

The files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin

from benchmarks.data import Unavailable, data_folder
from benchmarks.derivatives import complex_step

CERTIFIED_DIGITS = 11


def _rise(x, b1, b2):
    return b1 * (1 - exp(-b2 * x))


def _chwirut(x, b1, b2, b3):
    return exp(-b1 * x) / (b2 + b3 * x)


def _enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    def cycle(period, even, odd):
        return even * cos(2 * pi * x / period) + odd * sin(2 * pi * x / period)

    return b1 + cycle(12, b2, b3) + cycle(b4, b5, b6) + cycle(b7, b8, b9)


def _gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
    peaks = b3 * exp(-(((x - b4) / b5) ** 2)) + b6 * exp(-(((x - b7) / b8) ** 2))
    return b1 * exp(-b2 * x) + peaks


def _cubic_ratio(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + x * (b2 + x * (b3 + x * b4))) / (1 + x * (b5 + x * (b6 + x * b7)))


def _lanczos(x, b1, b2, b3, b4, b5, b6):
    return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)


MODELS = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "ENSO": _enso,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * exp(-0.5 * ((x - b3) / b2) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + x * (b2 + x * b3)) / (1 + x * (b4 + x * b5)),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1a": _rise,
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x, b1, b2, b3: b1 - b2 * x[0] * exp(-b3 * x[1]),
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - arctan(b3 / (x - b4)) / pi,
    "Thurber": _cubic_ratio,
}


@dataclass(frozen=True, eq=False)
class Regression:
    """One file. For Nelson, `x` has a row a predictor and `y` is the log of the response."""

    name: str
    model: Callable[..., np.ndarray]
    x: np.ndarray
    y: np.ndarray
    starts: tuple[np.ndarray, np.ndarray]
    certified: np.ndarray
    stderr: np.ndarray
    rss: float

    def fun(self, params):
        return self.model(self.x, *params) - self.y

    def jac(self, params):
        return complex_step(self.fun, params)


def _read(path):
    text = path.read_text()
    table = np.loadtxt(re.findall(r"^ *b\d+ =(.*)", text, re.MULTILINE))
    first, second, certified, stderr = table.T.copy()
    rss = float(re.search(r"Residual Sum of Squares:(.*)", text)[1])
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y.copy()
    model = MODELS[path.stem]
    return Regression(path.stem, model, np.squeeze(x), y, (first, second), certified, stderr, rss)


def load(folder=None):
    """Return the 27 problems from `folder` (by default LMSOLVE_DATA) or from its nist/."""
    folder = Path(folder or data_folder())
    if (folder / "nist").is_dir():
        folder /= "nist"
    paths = [folder / f"{name}.dat" for name in MODELS]
    if missing := [path.name for path in paths if not path.exists()]:
        raise Unavailable(f"{folder} lacks {len(missing)} of NIST's files, such as {missing[0]}")
    return [_read(path) for path in paths]


def digits(found, certified):
    """Return the correct digits of the worst entry, from 0 to the 11 that NIST certifies."""
    error = np.max(np.abs(np.subtract(found, certified) / certified))
    if not error < 1:
        return 0.0
    return float(-np.log10(max(error, 10.0**-CERTIFIED_DIGITS)))
