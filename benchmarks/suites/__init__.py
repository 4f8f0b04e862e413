"""The benchmarks. Each takes a `Track` and a seed, and returns a list of `Figure`."""

from benchmarks import polyhedra
from benchmarks.suites import (
    accuracy,
    everyday,
    fits,
    growth,
    many,
    models,
    nonlinear,
    projections,
    speed,
)

SUITES = {
    "workloads": {
        "cave": speed.cave,
        "cave_dense": speed.cave_dense,
        "cave_sparse": speed.cave_sparse,
        "decay": speed.decay,
        "black_box": speed.black_box,
        "polytope": speed.polytope,
        "unmixing": speed.unmixing,
        "membrane": speed.membrane,
        "dense_row": speed.dense_row,
        "tomography": speed.tomography,
        "total_variation": speed.total_variation,
        "blend": speed.blend,
        "obstacle": speed.obstacle,
        "import": speed.import_time,
    },
    "jobs": everyday.JOBS,
    "applications": everyday.APPLICATIONS,
    "models": models.RACES,
    "small_fits": many.SMALL_FITS,
    "fits": fits.RACES,
    "projections": projections.INEXACT,
    "accuracy": {
        "polyhedra": polyhedra.nearest_points,
        "nist": accuracy.nist_runs,
        "classics": accuracy.classic_runs,
        "nonlinear": nonlinear.hock_schittkowski,
    },
    "map": everyday.MAP,
    "growth": {
        "membrane": growth.membrane,
        "dense_row": growth.dense_row,
        "blend": growth.blend,
        "matrix_free": growth.matrix_free,
        "radiography": growth.radiography,
        "denoise": growth.denoise,
        "correlation": growth.correlation,
        "fit_many": many.growth,
        "projectors": projections.closed_form,
        **models.GROWTH,
        **fits.GROWTH,
    },
}
SEEDLESS = {"accuracy/classics", "models/dense_calls"}  # Counts that no seed would change.
BENCHMARKS = {
    f"{suite}/{name}": run for suite, members in SUITES.items() for name, run in members.items()
}
