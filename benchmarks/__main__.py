"""Run lmsolve beside its peers, print each result as it comes, and write tables and charts."""

import argparse
import importlib
import pkgutil
import sys
import warnings
from fnmatch import fnmatch
from pathlib import Path
from time import perf_counter

from tqdm import tqdm

import lmsolve
from benchmarks import chart, heat_map, manual, report, results
from benchmarks.data import Unavailable
from benchmarks.limits import Failed, limited
from benchmarks.peers import conic
from benchmarks.race import Track
from benchmarks.records import Figure
from benchmarks.suites import BENCHMARKS, SEEDLESS, SUITES

TIME_LIMIT = 300.0  # For one benchmark on one seed, with its set-up and its checks.
SEEDS = 21, 22, 23  # Tune the solver on others.


def _parse(arguments):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="run only these, and keep the folder's other results. A name is any run of the parts "
        "of a path, with wildcards: jobs, correlation, map/simplex, 'map/*/mesh/large'. "
        f"The suites are {', '.join(SUITES)}",
    )
    parser.add_argument("--list", action="store_true", help="print the paths, and run nothing")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, help=f"default: {SEEDS}")
    parser.add_argument("--resume", action="store_true", help="run only what the folder lacks")
    parser.add_argument(
        "--docs", action="store_true", help="put the folder's results into docs/benchmarks.md"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), metavar="DIR")
    parser.add_argument("--slow-peers", action="store_true", help="stop no peer before the limit")
    options = parser.parse_args(arguments)
    for name in options.names:
        if not _matching([name]):
            parser.error(f"no benchmark matches {name!r}; see --list")
    return options


def _matching(names):
    patterns = [f"*/{name}/*" for name in names or ["*"]]
    return [path for path in BENCHMARKS if any(fnmatch(f"/{path}/", each) for each in patterns)]


def _run(name, track, seed):
    try:
        with warnings.catch_warnings(action="ignore"):
            return limited(TIME_LIMIT, BENCHMARKS[name], track, seed)
    except Unavailable as reason:
        return [Figure(name, None, note=f"skipped: {reason}")]
    except Failed as reason:  # One crash should not cost the minutes spent on the rest.
        return [Figure(name, None, fault=str(reason))]


def _import_all_of_lmsolve():
    """Load what lmsolve imports on first use, which each fork would otherwise load again."""
    for module in pkgutil.walk_packages(lmsolve.__path__, "lmsolve."):
        importlib.import_module(module.name)


def _measure(name, result, options):
    """Add to a result the seeds that it lacks, and yield after each."""
    for seed in options.seeds:
        if seed in result.seeds or (name in SEEDLESS and result.seeds):
            continue
        start = perf_counter()
        figures = _run(name, Track(options.slow_peers, result.figures), seed)
        result.seeds.append(seed)
        result.figures += figures
        result.seconds += perf_counter() - start
        for figure in figures:
            tqdm.write(report.line(name, figure))
        sys.stdout.flush()
        yield


def _write(measured, options):
    ordered = {name: measured[name] for name in BENCHMARKS if name in measured}
    folder = options.output
    (folder / "summary.md").write_text(report.summary(ordered), encoding="utf-8")
    (folder / "results.md").write_text(report.page(ordered), encoding="utf-8")
    chart.draw(ordered, folder / "benchmarks.png")
    heat_map.draw(ordered, folder / "map.png")
    if options.docs:
        manual.update(ordered, folder)
        print(f"The manual now shows {len(ordered)} of the {len(BENCHMARKS)} benchmarks.")


def main(arguments=None):
    """Return 1 if an answer of lmsolve's was wrong or a benchmark crashed; slowness is no error."""
    options = _parse(arguments)
    names = _matching(options.names)
    if options.list:
        print(*names, sep="\n")
        return 0
    _import_all_of_lmsolve()
    conic.warm_up()
    options.output.mkdir(parents=True, exist_ok=True)
    store = options.output / "results.json"
    measured, machine = results.load(store), results.describe_machine()
    tqdm.monitor_interval = 0  # Its thread must not hold a lock across a fork.
    for name in (progress := tqdm(names, unit="benchmark", leave=False, disable=None)):
        progress.set_description(name)
        if not (options.resume and name in measured):
            measured[name] = results.Result(machine, [], [])
        for _ in _measure(name, measured[name], options):
            results.save(measured, store)
    _write(measured, options)
    print(f"\n{machine}\nWritten to {options.output}")
    return int(any(figure.fault for name in names for figure in measured[name].figures))


if __name__ == "__main__":
    sys.exit(main())
