"""Reproduce Table 1 of de Oliveira and Oliveira, then try sets that are costly to project on.

Each cell is the median over the seeds. Every answer is checked against the planted root.
"""

import argparse
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # The checkout holds `benchmarks`.

import lmsolve as lm
from benchmarks.markdown import table
from benchmarks.workloads import cave

METHODS = ("ilmm-ep", "ilmm-ip", "lm")
PAPERS_ITERATIONS = {100: "6, 7", 500: "6, 6", 1000: "7, 7", 5000: "8, 8"}


def measure(A, b, constraints, x0, root, fatol, method, options):
    """Return the iterations, the inner iterations and the seconds of one checked solve."""
    options = None if method == "lm" else options
    began = time.perf_counter()
    result = lm.solve_cave(A, b, constraints, x0=x0, fatol=fatol, method=method, options=options)
    seconds = time.perf_counter() - began
    # In all these problems the residuals exceed the distance to the root.
    if not result.success or np.linalg.norm(result.x - root) > fatol:
        raise SystemExit(f"{method} missed the root: {result.message}")
    return result.nit, sum(record["inner_iterations"] for record in result.history), seconds


def papers_problem(n, seed):
    problem = cave(n, seed)
    A, b, root = (problem.data[name] for name in ("A", "b", "root"))
    return A, b, problem.declare(lm), problem.x0, root, problem.fatol


def nuclear_ball_problem(order, seed):
    """A root of low rank on the edge of a nuclear-norm ball, which is known by its vertices."""

    def vertex(c):
        left, _, right = np.linalg.svd(c.reshape(order, order))
        return -np.outer(left[:, 0], right[0]).ravel()

    rng = np.random.default_rng(seed)
    root = rng.standard_normal((order, 3)) @ rng.standard_normal((3, order))
    root /= np.linalg.norm(root, "nuc")
    return equation_for(root.ravel(), lm.Oracle(minimize_linear=vertex), rng)


def spectrahedron_problem(order, seed):
    """A root of low rank among the density matrices, which are stated in cvxpy."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((order, 3))
    X = cp.Variable((order, order), PSD=True)
    return equation_for((factor @ factor.T).ravel() / np.sum(factor**2), cp.trace(X) == 1, rng)


def entropy_problem(n, seed):
    """A root whose entropy is at the floor that is set for it."""
    rng = np.random.default_rng(seed)
    root = rng.dirichlet(np.full(n, 3.0))
    floor = -root @ np.log(root)
    return equation_for(root, [lm.Simplex(), lambda x: [cp.sum(cp.entr(x)) >= floor]], rng)


def equation_for(root, constraints, rng):
    n = len(root)
    A = 10 * np.eye(n) + 2 * rng.standard_normal((n, n)) / np.sqrt(n)
    fatol = 1e-5  # Conditional gradients resolve a curved edge to only about 1e-7.
    return A, A @ root - np.abs(root), constraints, np.zeros(n), root, fatol


def medians(make, size, seeds, runs, progress):
    """Return a row of medians for each (method, options) in `runs`."""
    figures = []
    for seed in range(seeds):
        problem = make(size, seed)
        figures.append([])
        for method, options in runs:
            progress.set_description(f"{make.__name__}({size}), {method}")
            figures[-1].append(measure(*problem, method, options))
            progress.update()
    return np.median(figures, axis=0)


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=list(PAPERS_ITERATIONS))
    parser.add_argument("--seeds", type=int, default=3, help="instances of each problem")
    parser.add_argument("--linear-solver", default="auto", help="the paper's is bicgstab")
    parser.add_argument("--quick", action="store_true", help="one small instance of each")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.sizes, arguments.seeds = [100], 1
    if arguments.seeds < 1 or min(arguments.sizes) < 1:
        parser.error("--seeds and --sizes must be positive")
    return arguments


def main():
    arguments = parse_arguments()
    sizes, seeds = arguments.sizes, arguments.seeds
    papers_runs = [(method, {"linear_solver": arguments.linear_solver}) for method in METHODS]
    costly_runs = [("ilmm-ep", {}), ("ilmm-ip", {"theta": 0.01}), ("ilmm-ip", {"theta": 0.1})]
    order, n, side = (4, 10, 3) if arguments.quick else (15, 200, 6)
    costly_sets = {
        f"Spectrahedron of order {order}, by Clarabel": (spectrahedron_problem, order, "cvxpy"),
        f"Entropy floor, n = {n}, by Clarabel": (entropy_problem, n, "cvxpy"),
        f"Nuclear-norm ball, {side} by {side}, by an Oracle": (nuclear_ball_problem, side, "auto"),
    }
    total = seeds * (len(sizes) * len(papers_runs) + len(costly_sets) * len(costly_runs))
    papers_rows, costly_rows = [], []
    with tqdm(total=total, unit="solve", leave=False) as progress:
        for size in sizes:
            row = [size, PAPERS_ITERATIONS.get(size, "")]
            for nit, _, seconds in medians(papers_problem, size, seeds, papers_runs, progress):
                row += [f"{nit:g}", f"{seconds:.3g}"]
            papers_rows.append(row)
        for name, (make, size, backend) in costly_sets.items():
            runs = [(method, {**options, "projection": backend}) for method, options in costly_runs]
            found = medians(make, size, seeds, runs, progress)
            for (method, options), (nit, inner, seconds) in zip(costly_runs, found, strict=True):
                theta = options.get("theta", 0)
                costly_rows.append(
                    [name, method, theta, f"{nit:g}", f"{inner:g}", f"{seconds:.3g}"]
                )

    columns = [f"{method}: {figure}" for method in METHODS for figure in ("iterations", "s")]
    print(f"The paper's equation; medians over {seeds} seed(s).\n")
    print(table(["n", "Paper's iterations (EP, IP)", *columns], papers_rows))
    print(f"\nSets that are costly to project on; medians over {seeds} seed(s).\n")
    print(table(["Set", "Method", "theta", "Iterations", "Projection steps", "s"], costly_rows))


if __name__ == "__main__":
    main()
