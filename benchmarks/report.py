"""Results in Markdown."""

from statistics import median

from benchmarks.markdown import table
from benchmarks.results import series

_METHOD = (
    "Contenders run in turn in one process, with exact derivatives except on NIST and the "
    "classics. lmsolve is at its defaults; each peer's tolerance is tightened tenfold until its "
    "answer counts. An answer counts if it is feasible to 1e-7 and its cost is within 1e-6 of the "
    "best, or its residual is within `fatol`. A ratio is to the fastest peer that counts, "
    "less those marked as not in the ratio; short runs of the two are timed in alternation. Values "
    "are medians over the seeds, with their range; a target is met only if every seed meets it."
)


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _distinct(words):
    return "; ".join(dict.fromkeys(filter(None, words)))


def _time(entries):
    times = [entry.seconds for entry in entries if entry.seconds is not None]
    if not times:
        return ""
    seconds = median(times)
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1000 * seconds)} ms"


def _share(entries):
    shares = [entry.share for entry in entries if entry.share is not None]
    return f"{median(shares):.0%}" if shares else ""


def _verdict(row):
    if faults := _distinct(figure.fault for figure in row.figures):
        return f"NO: {faults}"
    if not row.values:
        return "not measured"
    if row.target is None:
        return ""
    met = sum(figure.met for figure in row.figures)
    if met == len(row.figures):
        return "yes"
    return f"NO: only on {met} of {len(row.figures)} seeds" if met else "NO"


def _target(row):
    if row.target is None:
        return ""
    return f"{'at most' if row.first.at_least is None else 'at least'} {number(row.target)}"


def _measured(row):
    if not row.values:
        return ""
    low, high = number(min(row.values)), number(max(row.values))
    return f"{number(row.median)}{row.first.unit}" + f" ({low} to {high})" * (low != high)


def _summary_row(row):
    ours = [figure.entries[0] for figure in row.figures if figure.entries]
    theirs = [e for figure in row.figures for e in figure.entries if e.name == figure.against]
    against = theirs and f"{_distinct(entry.name for entry in theirs)}: {_time(theirs)}"
    note = _distinct([against, *(figure.note for figure in row.figures)])
    cells = [_target(row), _measured(row), _verdict(row), _time(ours), _share(ours), note]
    return [row.first.title, *cells]


def summary(results):
    header = ["Benchmark", "Target", "Measured", "Met", "lmsolve", "In fun and jac", "Beside"]
    return table(header, map(_summary_row, series(results)))


def contenders(results):
    rows = []
    for row in series(results):
        for entries in zip(*(one.entries for one in row.figures if one.entries), strict=True):
            counted = f"{sum(not entry.fault for entry in entries)} of {len(entries)}"
            notes = _distinct(words for entry in entries for words in (entry.note, entry.fault))
            rows.append([row.first.title, entries[0].name, _time(entries), counted, notes])
    return table(["Benchmark", "Contender", "Time", "Seeds that count", "Notes"], rows)


def _conditions(results):
    names = {}
    for name, result in results.items():
        names.setdefault(result.machine, {}).setdefault(str(result.seeds), []).append(name)
    return [
        f"{machine}\n\n"
        + "\n".join(f"- Seeds {seeds}: {', '.join(run)}" for seeds, run in by_seeds.items())
        for machine, by_seeds in names.items()
    ]


def page(results):
    parts = [
        "# Benchmarks",
        f"From `python -m benchmarks`. {_METHOD}",
        summary(results),
        "## Every contender",
        contenders(results),
        *(row.first.appendix for row in series(results) if row.first.appendix),
        "## Hardware and versions",
        *_conditions(results),
    ]
    return "\n\n".join(parts) + "\n"
