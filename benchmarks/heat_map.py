"""The map of sets against Jacobians: in each cell, the fastest peer's time over lmsolve's."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from benchmarks import grid
from benchmarks.chart import FASTER, SLOWER
from benchmarks.report import ratio
from benchmarks.results import series

_COLOURS = LinearSegmentedColormap.from_list("speed", [SLOWER, "white", FASTER])
_SCALE = LogNorm(0.1, 10, clip=True)


def _draw_panel(axes, size, cells):
    values = np.full((len(grid.SETS), len(grid.JACOBIANS)), np.nan)
    for i, set_name in enumerate(grid.SETS):
        for j, jacobian in enumerate(grid.JACOBIANS):
            row = cells.get(f"{set_name}/{jacobian}/{size}")
            if row and (row.faults or row.values):
                values[i, j] = _SCALE.vmin if row.faults else row.median
                axes.text(j, i, "failed" if row.faults else ratio(row), ha="center", va="center")
    image = axes.imshow(values, cmap=_COLOURS, norm=_SCALE, aspect="auto")
    across = [name.replace("-", " ") for name in grid.JACOBIANS]
    axes.set_xticks(range(len(across)), across, rotation=35, ha="right")
    axes.set_yticks(range(len(grid.SETS)), [name.replace("-", " ") for name in grid.SETS])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    dense, sparse = grid.DENSE_UNKNOWNS[size], grid.SPARSE_UNKNOWNS[size]
    axes.set_title(f"n = {dense:,} if J is dense, else {sparse:,}", size=10)
    return image


def draw(results, path):
    cells = {row.name.removeprefix("map/"): row for row in series(results) if row.table == "map"}
    if not cells:
        path.unlink(missing_ok=True)
        return
    figure = Figure(figsize=(13, 4), layout="constrained")
    panels = figure.subplots(1, len(grid.SIZES), sharey=True)
    for axes, size in zip(panels, grid.SIZES, strict=True):
        image = _draw_panel(axes, size, cells)
    figure.colorbar(image, ax=panels, format="{x:g}x", pad=0.01)
    figure.suptitle(
        "The fastest peer's time over lmsolve's, by set and Jacobian. "
        "Red is a loss; > marks a cell where every peer was stopped."
    )
    figure.savefig(path, dpi=100)
