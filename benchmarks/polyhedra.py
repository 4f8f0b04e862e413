"""Right answers and speed on real polyhedra.

`python -m benchmarks.polyhedra [NAME ...]` prints a line for each set as it goes.
"""

import argparse
import warnings
from contextlib import closing
from functools import partial
from statistics import geometric_mean

import numpy as np
import scipy.sparse as sp

import lmsolve
from benchmarks import checks, maros_meszaros
from benchmarks.markdown import table
from benchmarks.peers import quadratic
from benchmarks.race import Contender, thread_pools
from benchmarks.records import AS_FAST, Entry, Figure
from benchmarks.report import duration

TIME_LIMIT = 2.0
TIMED_FOR = 0.01  # A mean over many sets needs few repeats of each.


def _by_lmsolve(problem):
    identity = sp.eye_array(len(problem.v), format="csr")
    return lmsolve.solve_constrained(
        lambda x: x - problem.v,
        np.zeros(len(problem.v)),
        lambda x: identity,
        constraints=[problem.bounds, problem.linear],
    ).x


SOLVERS = {"lmsolve": _by_lmsolve, "Clarabel": quadratic.by_clarabel, "PIQP": quadratic.by_piqp}


def _entry(name, given, fault_of, is_timed):
    with closing(Contender(name, partial(SOLVERS[name], given), TIME_LIMIT, 1)) as one:
        if one.attempt():
            one.entry.fault = fault_of(one.answer)
        if is_timed and not one.entry.fault:
            one.warm(TIMED_FOR)
        return one.entry


def compete(name, seed):
    """Return each solver's entry on one set as it is published, and on the set in disguise."""
    thread_pools()  # Found once, before the forks.
    problem = maros_meszaros.load(name, seed)
    disguised, order = problem.disguised(seed)
    least = quadratic.least_cost(problem)

    def fault_of(x):
        outside = checks.above("violation", problem.violation(x), maros_meszaros.FEASIBLE)
        excess = problem.cost(x) / least - 1
        return outside or checks.above("relative excess cost", excess, checks.COST_TOLERANCE)

    if least == np.inf:
        return [[Entry(solver, fault="no reference") for solver in SOLVERS]] * 2
    return (
        [_entry(solver, problem, fault_of, True) for solver in SOLVERS],
        [_entry(s, disguised, lambda x: fault_of(x[np.argsort(order)]), False) for s in SOLVERS],
    )


def _cells(name, plain, disguised):
    return [name, *(entry.fault or duration(entry.seconds) for entry in (*plain, *disguised))]


def _right(title, runs):
    counts = {name: sum(not run[i].fault for run in runs) for i, name in enumerate(SOLVERS)}
    ours = counts.pop("lmsolve")
    note = "; ".join(f"{name}: {count}" for name, count in counts.items())
    return Figure(f"{title}: right in {TIME_LIMIT:g} s, of {len(runs)}", ours, "", 94, note=note)


def _speed(runs, peer, at_least=None):
    pairs = [(run[0], run[list(SOLVERS).index(peer)]) for run in runs]
    times = [[e.seconds for e in pair] for pair in pairs if not any(e.fault for e in pair)]
    figure = Figure(f"Project on real polyhedra ({peer})", None, AS_FAST, at_least)
    if times:
        ours, theirs = map(geometric_mean, zip(*times, strict=True))
        figure.value, figure.against = theirs / ours, peer
        figure.entries = [Entry("lmsolve", ours), Entry(peer, theirs)]
        figure.note = f"geometric means over the {len(times)} sets that both get right"
    return figure


def figures(results):
    plain, disguised = zip(*results.values(), strict=True)
    empty = sum("InfeasibleError" in run[0].fault for run in plain + disguised)
    header = ["Set", *SOLVERS, *(f"{name}, disguised" for name in SOLVERS)]
    every_set = table(header, [_cells(name, *runs) for name, runs in results.items()])
    return [
        _speed(plain, "Clarabel", at_least=0.8),
        _speed(plain, "PIQP"),
        _right("Real polyhedra", plain),
        _right("Real polyhedra, rescaled and permuted", disguised),
        Figure(
            "Real polyhedra: called empty",
            empty,
            at_most=0,
            appendix=f"## Real polyhedra\n\n{every_set}",
        ),
    ]


def nearest_points(track, seed):
    return figures({name: compete(name, seed) for name in maros_meszaros.names()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    options, results = parser.parse_args(), {}
    print("set", *SOLVERS, "the same in disguise", sep=" | ")
    for name in options.names or maros_meszaros.names():
        with warnings.catch_warnings(action="ignore"):
            results[name] = compete(name, options.seed)
        print(*_cells(name, *results[name]), sep=" | ", flush=True)
    for figure in figures(results):
        print(f"{figure.title}: {figure.value or 0:.3g}{figure.unit}  {figure.note}")


if __name__ == "__main__":
    main()
