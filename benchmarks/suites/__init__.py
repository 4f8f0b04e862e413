"""The benchmarks. Each takes a `Track` and a seed, and returns a list of `Figure`."""

from benchmarks.suites import accuracy, growth, projections, speed

EVERY_SEED = {
    "cave": speed.cave,
    "cave_dense": speed.cave_dense,
    "cave_sparse": speed.cave_sparse,
    "decay": speed.decay,
    "polytope": speed.polytope,
    "unmixing": speed.unmixing,
    "membrane": speed.membrane,
    "dense_row": speed.dense_row,
    "tomography": speed.tomography,
    "total_variation": speed.total_variation,
    "blend": speed.blend,
    "obstacle": speed.obstacle,
    "projection": projections.inexact,
}
# These are long, or have nothing random in them.
FIRST_SEED = {
    "import": speed.import_time,
    "nist": accuracy.nist_runs,
    "robustness": accuracy.classic_runs,
    "membrane_growth": growth.membrane,
    "dense_row_memory": growth.dense_row,
    "blend_growth": growth.blend,
    "matrix_free": growth.matrix_free,
    "projector_growth": projections.closed_form,
}
BENCHMARKS = EVERY_SEED | FIRST_SEED
