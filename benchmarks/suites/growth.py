"""Time and memory at ten times the size."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import jobs, workloads
from benchmarks.checks import infeasibility, optimality_fault
from benchmarks.measuring import in_fresh_process, peak_resident, timed, timed_with_share, traced
from benchmarks.records import Entry, Figure
from benchmarks.suites.calls import blend_judge, fit_blend, solve
from benchmarks.suites.everyday import job


def time_growth(title, small, large, at_most=None, note=""):
    """Return the figure that compares two entries, the second at ten times the size."""
    return Figure(
        f"{title}: time at 10x the size",
        large.seconds / small.seconds,
        "x",
        at_most=at_most,
        fault=small.fault or large.fault,
        note=note,
        entries=[large, small],
    )


def _entry(workload, seconds, share, x):
    return Entry(f"lmsolve, n = {len(x):,}", seconds, optimality_fault(workload, x), share=share)


def _solve_sparse(build, n, seed):
    solve(build(400, seed), lambda function: function)  # Loads what lmsolve imports late.
    workload = build(n, seed)
    run = timed_with_share(partial(solve, workload))
    peak = peak_resident()  # Read before the check, which factorises too.
    return peak / 1e9, _entry(workload, *run)


def membrane(track, seed, n=10_000):
    _, small = in_fresh_process(_solve_sparse, workloads.membrane, n, seed)
    peak, large = in_fresh_process(_solve_sparse, workloads.membrane, 10 * n, seed)
    title, note = f"membrane({10 * n:_}): peak memory", "the whole process"
    return [
        time_growth("membrane", small, large, at_most=40),
        Figure(title, peak, " GB", at_most=2, fault=large.fault, note=note),
    ]


def dense_row(track, seed, n=10_000):
    peak, entry = in_fresh_process(_solve_sparse, workloads.membrane_with_mass, n, seed)
    title, note = "membrane with a sum: peak memory", "the whole process, against one dense matrix"
    return [Figure(title, peak, " GB", at_most=8 * n * n / 1e9, fault=entry.fault, note=note)]


def _fit_saved(folder):
    X, y = np.load(folder / "X.npy"), np.load(folder / "y.npy")
    fit_blend(X[:1000], y[:1000])
    before = peak_resident()
    seconds, weights = timed(partial(fit_blend, X, y))
    copies = (peak_resident() - before) / X.nbytes
    return copies, Entry(f"lmsolve, {len(X):,} rows", seconds, blend_judge(X, y)(weights))


def _fit_blend(n_samples, seed):
    # Building X takes several times its size, which would hide a copy. So it comes by file.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, array in zip("Xy", workloads.blend(n_samples, seed=seed), strict=True):
            np.save(folder / label, array)
        return in_fresh_process(_fit_saved, folder)


def blend(track, seed, n_samples=100_000):
    (_, small), (copies, large) = _fit_blend(n_samples, seed), _fit_blend(10 * n_samples, seed)
    title = f"blend({10 * n_samples:_}): extra memory"
    return [
        time_growth("blend", small, large, at_most=12),
        Figure(title, copies, " copies of X", at_most=1, fault=large.fault),
    ]


def _solve_matrix_free(n, seed, simplex):
    # All the memory is NumPy's, and tracing costs little beside operations on arrays this long.
    workload = workloads.matrix_free(n, seed, simplex)
    seconds, share, (peak, x) = timed_with_share(
        lambda watch: traced(partial(solve, workload, watch))
    )
    return peak, _entry(workload, seconds, share, x)


def matrix_free(track, seed, n=100_000):
    figures, seconds = [], []
    for title, simplex in ("matrix-free, box", False), ("matrix-free, simplex", True):
        low, small = _solve_matrix_free(n, seed, simplex)
        high, large = _solve_matrix_free(10 * n, seed, simplex)
        time = time_growth(title, small, large)
        memory = Figure(f"{title}: memory at 10x the size", high / low, "x", at_most=11)
        memory.fault = time.fault
        memory.note = f"{high / (80 * n):.0f} vectors of length n; linear growth gives 10x"
        figures += [time, memory]
        seconds.append(large.seconds)
    title = "matrix-free, simplex: time over a box's"
    return [*figures, Figure(title, seconds[1] / seconds[0], "x", at_most=2)]


def _solve_traced(build, side, seed):
    """Return the peak bytes that a solve allocates in arrays, over those of one Jacobian."""
    workload = build(side, seed)
    J = workload.jac(workload.x0)
    peak, x = traced(partial(solve, workload, lambda function: function))
    return peak / (J.data.nbytes + J.indices.nbytes + J.indptr.nbytes), infeasibility(workload, x)


def _linear_memory(title, build, sides, seed):
    """Compare two sizes, of which the second has about ten times the data."""
    (low, small), (high, large) = (_solve_traced(build, side, seed) for side in sides)
    note = f"{low:.0f} and {high:.0f} times the bytes of J; linear growth gives 1x"
    title = f"{title}: memory per byte at 10x the data"
    return [Figure(title, high / low, "x", at_most=1.5, fault=small or large, note=note)]


def radiography(track, seed, sides=(45, 96)):
    return _linear_memory("radiography", jobs.radiography, sides, seed)


def denoise(track, seed, sides=(32, 100)):
    return _linear_memory("denoise", jobs.denoise, sides, seed)


def _peak_of_correlation(k, seed):
    workload = jobs.correlation(k, seed)
    x = solve(workload, lambda function: function)
    return peak_resident() / 1e9, infeasibility(workload, x)


def correlation(track, seed, k=300):
    peak, fault = in_fresh_process(_peak_of_correlation, k, seed)
    title, note = f"correlation({k}): peak memory", "the whole process"
    return [
        *job(
            jobs.correlation,
            f"Nearest correlation matrix, {k} by {k}",
            ["SCS"],
            1,
            track,
            seed,
            k=k,
        ),
        Figure(title, peak, " GB", at_most=1, fault=fault, note=note),
    ]
