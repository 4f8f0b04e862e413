"""The ratios of times as bars on a log scale, with a mark at each target."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.report import number
from benchmarks.results import series

_MET, _MISSED, _UNSET, _INK = "#2b7bba", "#e08a2e", "#a9b4bd", "#222222"
_MARK = {"marker": "|", "markersize": 17, "markeredgewidth": 2, "linestyle": "", "color": _INK}


def _speed_up(row, value):
    return value if row.first.at_most is None else 1 / value


def _draw_bar(axes, place, row):
    value = _speed_up(row, row.median)
    colour = _MET if all(figure.met for figure in row.figures) else _MISSED
    axes.barh(place, value - 1, 0.6, left=1, color=_UNSET if row.target is None else colour)
    if row.target is not None:
        axes.plot(_speed_up(row, row.target), place, **_MARK)
    beside = {"transform": axes.get_yaxis_transform(), "va": "center"}
    axes.text(1.02, place, f"{number(float(f'{value:.2g}'))}x", weight="bold", **beside)
    axes.text(1.13, place, row.first.against, color="#666666", size=9, **beside)


def draw(results, path):
    """Write the chart, unless no race has a result. A wrong answer gets no bar."""
    rows = [
        row
        for row in series(results)
        if row.first.against and not any(figure.fault for figure in row.figures)
    ]
    if not rows:
        path.unlink(missing_ok=True)
        return
    figure = Figure(figsize=(10, 1.5 + 0.36 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.set_xscale("log")
    axes.use_sticky_edges = False
    for place, row in enumerate(rows):
        _draw_bar(axes, place, row)
    axes.axvline(1, color="#888888", linewidth=0.8)
    low, high = axes.get_xlim()
    axes.set(xlim=(min(low, 0.5), max(high, 12)), ylim=(len(rows) - 0.4, -0.6), axisbelow=True)
    axes.set_yticks(range(len(rows)), [row.first.title for row in rows])
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="#e6e6e6")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_title("Speed of lmsolve over the peer or floor named at the right", loc="left")
    key = [
        Patch(color=_MET, label="target met"),
        Patch(color=_MISSED, label="target missed"),
        Patch(color=_UNSET, label="no target"),
        Line2D([], [], label="target", **_MARK | {"markersize": 11}),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False)
    figure.savefig(path, dpi=130)
