"""The plot of a `Fit`."""

from typing import Any

import numpy as np

from lmsolve._types import Array

_GRID = 400
_PARTS: list[Any] = [(np.real, "C0", ", real"), (np.imag, "C1", ", imaginary")]


def draw(fit: Any, axes: Any, band: str | None, level: float) -> Any:
    parts = np.broadcast_arrays(np.ma.filled(fit.ydata, np.nan), fit.predict())
    y, fitted = (part.ravel() for part in parts)
    y = np.where(np.isnan(y), y * np.nan, y)  # A masked point has neither part.
    x = np.asarray(fit.xdata)
    is_curve = x.shape == y.shape and x.dtype.kind in "iuf"
    if not is_curve:  # With several predictors, the points are shown in their order.
        x = np.arange(len(y))
    grid, rows = _curve(fit, x, is_curve, band, level)
    top, bottom = _panels(axes)
    sigma: Any = (
        None if fit.sigma is None else fit.noise_scale * np.ma.filled(fit.sigma, 0.0).ravel()
    )
    is_counts, sigma_x, _ = fit._record
    if is_counts:
        sigma = np.sqrt(np.maximum(fitted, 0.0))
    elif sigma is None and sigma_x is not None:
        sigma = fit.noise_scale
    across = fit.noise_scale * sigma_x if is_curve and sigma_x is not None else None
    dots = {
        "xerr": across,
        "fmt": "o",
        "markersize": 3,
        "color": "0.25",
        "elinewidth": 0.6,
        "ecolor": "0.6",
    }
    for part, color, suffix in _PARTS if np.iscomplexobj(y) else [(np.real, "C0", "")]:
        curve, *ends = part(rows)
        errors = part(sigma) if np.iscomplexobj(sigma) else sigma
        top.errorbar(x, part(y), errors, label=f"data{suffix}", **dots)
        top.plot(grid, curve, color=color, label=f"fit{suffix}", zorder=3)
        bottom.errorbar(x, part(y - fitted), errors, **dots)
        if ends:
            shade = {"color": color, "alpha": 0.25, "linewidth": 0}
            top.fill_between(grid, *ends, label=f"{100 * level:g}% {band} band{suffix}", **shade)
            bottom.fill_between(grid, ends[0] - curve, ends[1] - curve, **shade)
    bottom.axhline(0.0, color="C0")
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
            "`Fit.plot` needs matplotlib, from the extra `lmsolve[plot]`: `pip install matplotlib`."
        ) from error
    return pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]


def _curve(
    fit: Any, x: Array, is_curve: bool, band: str | None, level: float
) -> tuple[Array, Array]:
    """Return sorted abscissae, and a row each for the curve and the ends of its band."""
    knows_noise = band != "prediction" or np.ndim(fit.sigma) == 0
    if is_curve and knows_noise and isinstance(fit.xdata, np.ndarray):
        grid = np.union1d(np.linspace(np.nanmin(x), np.nanmax(x), _GRID), x)
        try:
            rows = np.atleast_2d(fit.predict(grid, band=band, level=level))
            if rows.shape[1] == len(grid):
                return grid, rows
        except (ValueError, IndexError):
            pass  # The model holds arrays of the data's length, so it serves only at the data.
    order = x.argsort()
    rows = np.reshape(fit.predict(band=band, level=level), (3 if band else 1, -1))
    return x[order], np.broadcast_to(rows, (len(rows), len(x)))[:, order]
