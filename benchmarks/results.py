"""Keep results in JSON, so that a partial run updates the rest in place."""

import json
import os
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from statistics import median

from threadpoolctl import threadpool_info

from benchmarks.records import Figure

_PACKAGES = "lmsolve numpy scipy scikit-learn cvxpy clarabel scs daqp qdldl cyipopt pounce-solver"


def _processor():
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe_machine():
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES.split():
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    threads = max((pool["num_threads"] for pool in threadpool_info()), default="unknown")
    hardware = f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}"
    return f"{hardware}; BLAS threads: {threads}. {', '.join(versions)}."


@dataclass
class Result:
    """One benchmark's figures over its seeds, and where they were measured."""

    machine: str
    seeds: list[int]
    figures: list[Figure]


@dataclass
class Series:
    """One figure on each seed."""

    figures: list[Figure]

    @property
    def first(self):
        return self.figures[0]

    @property
    def values(self):
        return [figure.value for figure in self.figures if figure.value is not None]

    @property
    def median(self):
        return median(self.values)

    @property
    def target(self):
        return self.first.at_most if self.first.at_least is None else self.first.at_least


def series(results):
    by_title = {}
    for result in results.values():
        for figure in result.figures:
            by_title.setdefault(figure.title, []).append(figure)
    return [Series(figures) for figures in by_title.values()]


def load(path):
    saved = json.loads(path.read_text()) if path.exists() else {}
    return {
        name: Result(**fields | {"figures": list(map(Figure.from_dict, fields["figures"]))})
        for name, fields in saved.items()
    }


def save(results, path):
    path.write_text(json.dumps({name: asdict(one) for name, one in results.items()}, indent=1))
