"""One bar for each job, by kind: how fast lmsolve is beside the fastest peer, on a log scale."""

from matplotlib.figure import Figure

from benchmarks import kinds
from benchmarks.report import is_loss, ratio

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
        colour = SLOWER if is_loss(row.median) else FASTER
        axes.barh(place, row.median - 1, 0.66, left=1, color=colour)
        axes.annotate(f"{ratio(row)}x", xytext=(8, 0), weight="bold", color=colour, **beside)
    axes.annotate(row.against, xytext=(56, 0), color=_GREY, size=9, **beside)


def _draw_kind(axes, title, rows, reach):
    axes.set_xscale("log")
    for place, row in enumerate(rows):
        _draw_bar(axes, place, row)
    axes.axvline(1, color=_GREY, linewidth=0.8)
    axes.set(xlim=(1 / reach, reach), ylim=(len(rows) - 0.4, -0.6), axisbelow=True)
    axes.set_yticks(range(len(rows)), [row.first.title for row in rows])
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(which="minor", bottom=False, labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize=8, colors=_GREY)
    axes.grid(axis="x", color="#e6e6e6")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_title(title, size=11, weight="bold", pad=3)


def draw(results, path):
    """Write the chart, unless no race has a result. A wrong answer on any seed is a failure."""
    groups = {
        title: shown
        for title, rows in kinds.races(results).items()
        if (shown := [row for row in rows if row.values or row.faults])
    }
    if not groups:
        path.unlink(missing_ok=True)
        return
    # One scale, centred on 1x, so that a loss is as long as a win by the same factor.
    medians = [row.median for rows in groups.values() for row in rows if not row.faults]
    reach = 1.2 * max([10, *medians, *(1 / value for value in medians)])
    heights = [len(rows) + 0.2 for rows in groups.values()]
    size = 10, 0.7 + 0.5 * len(groups) + 0.19 * sum(heights)
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(len(groups), height_ratios=heights, squeeze=False)
    for axes, (title, rows) in zip(panels.flat, groups.items(), strict=True):
        _draw_kind(axes, title, rows, reach)
    figure.suptitle(
        "The fastest peer's time over lmsolve's. Left of 1x, in red, lmsolve is slower."
    )
    figure.savefig(path, dpi=100)
