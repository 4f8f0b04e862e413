"""Keep results in JSON, so that a partial run updates the rest in place."""

import json
import os
import platform
import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from statistics import median, mode

from threadpoolctl import threadpool_info

from benchmarks.records import AS_FAST, Figure

_PACKAGES = (
    "lmsolve numpy scipy scikit-learn cvxpy clarabel scs osqp piqp daqp qdldl cyipopt "
    "pounce-solver DFO-LS lmfit gtsam odrpack casadi"
)


def _processor():
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _ceres():
    with suppress(OSError):
        header = Path("/usr/include/ceres/version.h").read_text()
        return "Ceres " + ".".join(re.findall(r"#define CERES_VERSION_\w+ (\d+)", header))
    return "no Ceres"


def describe_machine():
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES.split():
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    versions.append(_ceres())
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
    seconds: float = 0.0  # That the measuring took.


@dataclass
class Series:
    """One figure on each seed."""

    name: str  # The benchmark's path.
    figures: list[Figure]

    @property
    def table(self):
        """Where it is shown: "speed", "accuracy", "growth" or "map"."""
        suite = self.name.partition("/")[0]
        if suite == "map":
            return suite
        if self.first.unit == AS_FAST:
            return "speed"
        if suite in ("accuracy", "growth"):
            return suite
        return "accuracy" if self.values else "speed"

    @property
    def against(self):
        """The peer that was the fastest on most seeds."""
        return mode([figure.against for figure in self.figures if figure.against] or [""])

    @property
    def faults(self):
        return [figure.fault for figure in self.figures if figure.fault]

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
    for name, result in results.items():
        for figure in result.figures:
            by_title.setdefault((name, figure.title), []).append(figure)
    return [Series(name, figures) for (name, _), figures in by_title.items()]


def load(path):
    saved = json.loads(path.read_text()) if path.exists() else {}
    return {
        name: Result(**fields | {"figures": list(map(Figure.from_dict, fields["figures"]))})
        for name, fields in saved.items()
    }


def save(results, path):
    draft = path.with_suffix(".part")  # An interruption must not leave half a file.
    draft.write_text(json.dumps({name: asdict(one) for name, one in results.items()}, indent=1))
    draft.replace(path)
