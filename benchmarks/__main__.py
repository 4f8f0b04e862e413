"""Run lmsolve beside its peers, and write results.md, results.png and results.json."""

import argparse
import sys
import traceback
import warnings
from pathlib import Path

from tqdm import tqdm

from benchmarks import chart, report, results
from benchmarks.data import Unavailable
from benchmarks.race import Track
from benchmarks.records import Figure
from benchmarks.suites import BENCHMARKS, EVERY_SEED


def _parse(arguments):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=BENCHMARKS,
        default=list(BENCHMARKS),
        metavar="NAME",
        help=f"run these, and keep the other results in the folder: {', '.join(BENCHMARKS)}",
    )
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help="growth uses the first alone"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), metavar="DIR")
    parser.add_argument("--slow-peers", action="store_true", help="add those that take over 20 s")
    return parser.parse_args(arguments)


def _run(name, track, seed):
    try:
        with warnings.catch_warnings(action="ignore"):
            return BENCHMARKS[name](track, seed)
    except Unavailable as reason:
        return [Figure(name, None, note=f"skipped: {reason}")]
    except Exception as error:  # One crash should not cost the minutes spent on the rest.
        tqdm.write(traceback.format_exc(), sys.stderr)
        return [Figure(name, None, fault=f"raised {type(error).__name__}")]


def main(arguments=None):
    """Return 1 if an answer of lmsolve's was wrong or a benchmark crashed; slowness is no error."""
    options = _parse(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    store = options.output / "results.json"
    saved, fresh = results.load(store), {}
    track, machine = Track(options.slow_peers), results.describe_machine()
    plan = {name: options.seeds[: None if name in EVERY_SEED else 1] for name in options.only}
    with tqdm(total=sum(map(len, plan.values())), unit="run") as progress:
        for name, seeds in plan.items():
            fresh[name] = results.Result(machine, seeds, [])
            for seed in seeds:
                progress.set_description(f"{name}, seed {seed}")
                fresh[name].figures += _run(name, track, seed)
                progress.update()
            results.save(saved | fresh, store)
    merged = saved | fresh
    ordered = {name: merged[name] for name in BENCHMARKS if name in merged}
    (options.output / "results.md").write_text(report.page(ordered), encoding="utf-8")
    chart.draw(ordered, options.output / "results.png")
    print(report.contenders(fresh), report.summary(fresh), machine, sep="\n\n")
    print(f"\nWritten to {options.output}")
    return int(any(figure.fault for result in fresh.values() for figure in result.figures))


if __name__ == "__main__":
    sys.exit(main())
