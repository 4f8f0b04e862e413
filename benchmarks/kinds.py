"""The kinds of job, by which the chart and the table of speeds are grouped."""

from fnmatch import fnmatch

from benchmarks.results import series

FLOORS = "Floors, which solve less"
# A benchmark is of the first kind that matches its path.
_PATTERNS = {
    "Fits": "fits/* small_fits/* accuracy/nist workloads/decay workloads/blend",
    "Nonlinear constraints": (
        "models/predator_prey* models/parking* models/drone_path models/reactor models/cable "
        "accuracy/nonlinear"
    ),
    "Nonlinear models": "models/* workloads/cave",
    "Bounds and linear constraints": (
        "*/polytope */unmixing */membrane */dense_row */radiography */deblur */spectrum */markov "
        "*/control_horizon */fixed_margins */survey_weights"
    ),
    "Projections": "projections/* accuracy/polyhedra",
    "Cones, norms and matrices": "*",
}
_FLOORS = "workloads/cave_* workloads/obstacle workloads/import fits/shared"


def _matches(name, patterns):
    return any(fnmatch(name, pattern) for pattern in patterns.split())


def kind(name):
    if _matches(name, _FLOORS):
        return FLOORS
    return next(title for title, patterns in _PATTERNS.items() if _matches(name, patterns))


def races(results):
    """Return the races of each kind that has any, from the best ratio to the worst."""
    rows = [row for row in series(results) if row.table == "speed"]
    rows.sort(key=lambda row: -row.median if row.values and not row.faults else 0)
    groups = {title: [r for r in rows if kind(r.name) == title] for title in [*_PATTERNS, FLOORS]}
    return {title: group for title, group in groups.items() if group}
