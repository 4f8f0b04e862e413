"""Results in words and in Markdown."""

from statistics import median

from benchmarks.markdown import table
from benchmarks.records import AS_FAST
from benchmarks.results import Series, series

_METHOD = """\
Contenders run in turn, each in its own process, under limits on time and memory. lmsolve is at
its defaults, and declaring its constraints is part of its time. All get exact derivatives unless
the job is one without them. A peer's tolerance is tightened tenfold until its answer counts, and
the fastest peer is timed on one BLAS thread and on all, and gets the better time. A peer is
stopped once it has taken twice as long as another. A ratio marked > is a bound, since every peer
was stopped.

An answer counts if its cost is within 1e-6 of the best, or its residual is within `fatol`, and
if it is feasible to 1e-7. A peer may be infeasible by 1e-5, if that does not lower its cost.
A large nonlinear model may set its own tolerance on the cost, and its peers keep fixed settings.
Values are medians over the seeds, with their range. A floor solves nothing: it is a yardstick."""


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1000 * seconds)} ms"


def ratio(row):
    """Return the median to two digits, marked if it is only a bound."""
    mark = ">" if row.first.unit == AS_FAST else "<"
    return mark * any(one.is_bound for one in row.figures) + number(float(f"{row.median:.2g}"))


def _distinct(words):
    return "; ".join(dict.fromkeys(filter(None, words)))


def _time(entries):
    times = [entry.seconds for entry in entries if entry.seconds is not None]
    return duration(median(times)) if times else ""


def _our_time(row):
    return _time([figure.entries[0] for figure in row.figures if figure.entries])


def _their_time(row):
    return _time([e for figure in row.figures for e in figure.entries if e.name == figure.against])


def _share(entries):
    shares = [entry.share for entry in entries if entry.share is not None]
    return f"{median(shares):.0%}" if shares else ""


def _notes(row):
    return _distinct(figure.note for figure in row.figures)


def _target(row):
    if row.target is None or not row.values:
        return ""
    missed, seeds = sum(not figure.met for figure in row.figures), len(row.figures)
    verdict = "MISSED" + f" on {missed} of {seeds} seeds" * (missed < seeds) if missed else "met"
    return f"{'at most' if row.first.at_least is None else 'at least'} {row.target:g}: {verdict}"


def _measured(row):
    if row.faults:
        return f"FAILED: {_distinct(row.faults)}"
    if not row.values:
        return "not measured"
    low, high = number(min(row.values)), number(max(row.values))
    value = ratio(row) if row.against else number(row.median)
    return f"{value}{row.first.unit}" + f" ({low} to {high})" * (low != high)


def line(name, figure):
    """Return one figure for the terminal."""
    row = Series(name, [figure])
    times = row.against and f"{_our_time(row) or '-'} against {_their_time(row) or '-'}"
    parts = [_measured(row), times, row.against or figure.title, _target(row), figure.note]
    return f"{name:40} " + " | ".join(filter(None, parts))


def _speed(rows):
    cells = [
        [row.first.title, row.against, _our_time(row), _their_time(row), _measured(row)]
        for row in rows
    ]
    return table(["Job", "Fastest peer, or floor", "lmsolve", "Peer", "Ratio"], cells)


def _plain(rows):
    cells = [[row.first.title, _measured(row), _notes(row)] for row in rows]
    return table(["Measure", "lmsolve", "Notes"], cells)


def _conditions(results):
    suites = {}
    for name, result in results.items():
        suites.setdefault((result.machine, str(result.seeds)), []).append(name.partition("/")[0])
    return [
        f"{machine} Seeds {seeds}: {', '.join(dict.fromkeys(names))}."
        for (machine, seeds), names in suites.items()
    ]


def summary(results):
    """Return the short tables that the documentation shows."""
    parts = []
    for name, layout in ("speed", _speed), ("accuracy", _plain), ("growth", _plain):
        if rows := [row for row in series(results) if row.table == name]:
            parts += [f"## {name.capitalize()}", layout(rows)]
    return "\n\n".join([*parts, "## Method", _METHOD, *_conditions(results)]) + "\n"


def targets(results):
    rows = [[r.name, r.first.title, _measured(r), _target(r), _notes(r)] for r in series(results)]
    return table(["Benchmark", "Measure", "lmsolve", "Target", "Notes"], rows)


def _contenders(results):
    rows = []
    for row in series(results):
        for entries in zip(*(one.entries for one in row.figures if one.entries), strict=True):
            counted = f"{sum(not entry.fault for entry in entries)} of {len(entries)}"
            notes = _distinct(words for entry in entries for words in (entry.note, entry.fault))
            rows.append(
                [row.name, entries[0].name, _time(entries), _share(entries), counted, notes]
            )
    header = ["Benchmark", "Contender", "Time", "In fun and jac", "Seeds that count", "Notes"]
    return table(header, rows)


def page(results):
    """Return everything that was measured. Values are medians over the seeds, with their range."""
    parts = [
        "# Benchmarks",
        targets(results),
        "## Every contender",
        _contenders(results),
        *(row.first.appendix for row in series(results) if row.first.appendix),
        "## Hardware and versions",
        *_conditions(results),
    ]
    return "\n\n".join(parts) + "\n"
