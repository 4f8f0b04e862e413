"""Results in words and in Markdown."""

from collections import Counter
from statistics import median

from benchmarks import kinds
from benchmarks.markdown import compact_table, table
from benchmarks.records import AS_FAST, REWRITE, Figure
from benchmarks.results import Series, series

_COLUMNS = "time", "memory"


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds):
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1000 * seconds)} ms"


def _two_digits(value):
    return number(float(f"{value:.2g}"))


def ratio(row):
    """Return the median to two digits, marked if it is only a bound."""
    return ">" * any(one.is_bound for one in row.figures) + _two_digits(row.median)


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


def _median_note(row):
    """Return the note of the seed that gave the median, so that peers' counts match it."""
    figures = sorted(row.figures, key=lambda figure: figure.value or 0)
    return figures[len(figures) // 2].note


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


def _median(row):
    """Return a value without its range, and a loss or a failure in bold."""
    if row.faults:
        return "**failed**"
    if not row.values:
        return "not measured"
    if row.first.unit != AS_FAST:
        return number(row.median) + row.first.unit
    return f"**{ratio(row)}x**" if is_loss(row.median) else f"{ratio(row)}x"


def is_loss(speed_up):
    """Judge a ratio as it is shown, so that 1x is never marked as a loss."""
    return float(f"{speed_up:.2g}") < 1


def _speed(results):
    return "\n\n".join(
        compact_table(
            [kind, "Floor" if kind == kinds.FLOORS else "Peer", "lmsolve", "Ratio"],
            [[row.first.title, row.against, _our_time(row), _median(row)] for row in rows],
        )
        for kind, rows in kinds.races(results).items()
    )


def _rewrites(rows):
    found = {}
    for row in rows:
        for figure in row.figures:
            for entry in figure.entries:
                if entry.note.startswith(REWRITE) and not (entry.fault or figure.fault):
                    value = entry.seconds / figure.entries[0].seconds
                    key = figure.title, entry.name
                    found.setdefault(key, []).append(Figure(figure.title, value, AS_FAST))
    cells = [[*key, _median(Series("", figures))] for key, figures in found.items()]
    return compact_table(["Job", "Peer", "Ratio"], cells)


def _growth(rows):
    """Give each job a line. Its figures have titles such as "job: time at 10x the size"."""
    jobs = {}
    for row in rows:
        job, _, measure = row.first.title.partition(": ")
        cells = jobs.setdefault(job, ([], []))
        words = [word for word in measure.partition(" at 10x")[0].split() if word not in _COLUMNS]
        cells["memory" in measure].append(" ".join([_median(row), *words]))
    lines = [[job, *map("; ".join, cells)] for job, cells in jobs.items()]
    return compact_table(["Job", "Time", "Memory"], lines)


def _conditions(results):
    """Return the machine and the seeds, and their suites if they were not all the same."""
    suites = {}
    for name, result in results.items():
        seeds = suites.setdefault(result.machine, {}).setdefault(name.partition("/")[0], set())
        seeds.update(result.seeds)
    lines = []
    for machine, seeds_of in suites.items():
        groups = {}
        for suite, seeds in seeds_of.items():
            groups.setdefault(", ".join(map(str, sorted(seeds))), []).append(suite)
        is_mixed = len(suites) > 1 or len(groups) > 1
        lines += [
            f"{machine} Seeds: {seeds}" + f" ({', '.join(names)})" * is_mixed + "."
            for seeds, names in groups.items()
        ]
    return lines


def sections(results):
    """Return the parts of the manual's page that are measured. Values are medians over seeds."""
    rows = series(results)
    accuracy = [[r.first.title, _median(r), _median_note(r)] for r in rows if r.table == "accuracy"]
    return {
        "speed": _speed(results),
        "rewrites": _rewrites(rows),
        "accuracy": compact_table(["Measure", "lmsolve", "Peers"], accuracy),
        "growth": _growth([row for row in rows if row.table == "growth"]),
        "machine": "\n\n".join(_conditions(results)),
    }


def summary(results):
    parts = (f"## {name.capitalize()}\n\n{text}\n" for name, text in sections(results).items())
    return "\n".join(parts)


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


def _durations(results):
    seconds = Counter()
    for name, result in results.items():
        seconds[name.partition("/")[0]] += result.seconds
    return table(["Suite", "Minutes"], [[name, f"{s / 60:.1f}"] for name, s in seconds.items()])


def page(results):
    """Return everything that was measured. Values are medians over the seeds, with their range."""
    parts = [
        "# Benchmarks",
        targets(results),
        "## Every contender",
        _contenders(results),
        *(row.first.appendix for row in series(results) if row.first.appendix),
        "## Time spent measuring",
        _durations(results),
        "## Hardware and versions",
        *_conditions(results),
    ]
    return "\n\n".join(parts) + "\n"
