"""One bar for each job: how fast lmsolve is beside the fastest peer, on a log scale."""

from matplotlib.figure import Figure

from benchmarks.records import AS_FAST
from benchmarks.report import ratio
from benchmarks.results import series

FASTER, SLOWER, _GREY = "#2b7bba", "#d1452b", "#666666"


def _draw_bar(axes, place, row):
    beside = {
        "xy": (1, place),
        "xycoords": axes.get_yaxis_transform(),
        "textcoords": "offset points",
        "va": "center",
    }
    if row.faults:
        axes.annotate("failed", xytext=(8, 0), weight="bold", color=SLOWER, **beside)
    else:
        colour = FASTER if row.median >= 1 else SLOWER
        axes.barh(place, row.median - 1, 0.66, left=1, color=colour)
        axes.annotate(f"{ratio(row)}x", xytext=(8, 0), weight="bold", color=colour, **beside)
    axes.annotate(row.against, xytext=(56, 0), color=_GREY, size=9, **beside)


def draw(results, path):
    """Write the chart, unless no race has a result. A wrong answer on any seed is a failure."""
    rows = [
        row
        for row in series(results)
        if row.table == "speed" and row.first.unit == AS_FAST and (row.values or row.faults)
    ]
    if not rows:
        path.unlink(missing_ok=True)
        return
    rows.sort(key=lambda row: 0 if row.faults else -row.median)
    figure = Figure(figsize=(10, 1.1 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.set_xscale("log")
    axes.use_sticky_edges = False
    for place, row in enumerate(rows):
        _draw_bar(axes, place, row)
    axes.axvline(1, color=_GREY, linewidth=0.8)
    low, high = axes.get_xlim()
    axes.set(xlim=(min(low, 0.3), max(high, 12)), ylim=(len(rows) - 0.4, -0.6), axisbelow=True)
    axes.set_yticks(range(len(rows)), [row.first.title for row in rows])
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="#e6e6e6")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_xlabel("The peer's time over lmsolve's. Left of 1x, lmsolve is slower.")
    figure.suptitle("lmsolve beside the fastest peer on each job")
    figure.savefig(path, dpi=110)
