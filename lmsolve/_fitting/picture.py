"""A fit's plot."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lmsolve._types import Array

if TYPE_CHECKING:
    from lmsolve._fitting.result import Fit

_GRID = 400


def draw(fit: "Fit", axes: Any, band: str | None, level: float) -> Any:
    fitted = fit.predict()
    y, fitted = (part.ravel() for part in np.broadcast_arrays(fit.ydata, fitted))
    x = np.asarray(fit.xdata)
    is_curve = x.shape == y.shape and x.dtype.kind in "iuf"
    if not is_curve:  # With several predictors, the points are shown in their order.
        x = np.arange(len(y))
    grid, (curve, *ends) = _curve(fit, x, is_curve, band, level)
    top, bottom = _panels(axes)
    errors = None if fit.sigma is None else fit.noise_scale * fit.sigma
    dots = {"fmt": "o", "markersize": 3, "color": "0.25", "elinewidth": 0.6, "ecolor": "0.6"}
    top.errorbar(x, y, errors, label="data", **dots)
    top.plot(grid, curve, color="C0", label="fit", zorder=3)
    bottom.errorbar(x, y - fitted, errors, **dots)
    bottom.axhline(0.0, color="C0")
    if ends:
        shade = {"color": "C0", "alpha": 0.25, "linewidth": 0}
        top.fill_between(grid, *ends, label=f"{100 * level:g}% {band} band", **shade)
        bottom.fill_between(grid, ends[0] - curve, ends[1] - curve, **shade)
    top.set_ylabel("y")
    top.legend()
    bottom.set(xlabel="x" if is_curve else "point", ylabel="data - fit")
    return top.figure


def _panels(axes: Any) -> Any:
    if axes is not None:
        if np.shape(axes) != (2,):
            raise ValueError("`axes` must be a pair of Axes: for the fit, and for the residuals.")
        return axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`Fit.plot` needs matplotlib; install it with `pip install 'lmsolve[plot]'`."
        ) from error
    return pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]


def _curve(
    fit: "Fit", x: Array, is_curve: bool, band: str | None, level: float
) -> tuple[Array, Array]:
    """Return sorted abscissae, and a row each for the curve and the ends of its band."""
    knows_noise = band != "prediction" or np.ndim(fit.sigma) == 0  # type: ignore[arg-type]
    if is_curve and knows_noise and isinstance(fit.xdata, np.ndarray):
        grid = np.union1d(np.linspace(x.min(), x.max(), _GRID), x)
        try:
            rows = np.atleast_2d(fit.predict(grid, band=band, level=level))
            if rows.shape[1] == len(grid):
                return grid, rows
        except (ValueError, IndexError):
            pass  # The model holds arrays of the data's length, so it serves only at the data.
    order = x.argsort()
    rows = np.reshape(fit.predict(band=band, level=level), (3 if band else 1, -1))
    return x[order], np.broadcast_to(rows, (len(rows), len(x)))[:, order]
