"""Count the classic problems that each solver solves: `python -m benchmarks.robustness [-v]`.

Every solver forms its own differences. Each peer runs twice: at its defaults, as lmsolve does,
and "tight", with tolerances near rounding error and a large budget.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares, minimize
from tqdm import tqdm

import lmsolve
from benchmarks import checks, classics
from benchmarks.markdown import table
from benchmarks.peers.slsqp import slsqp_constraints
from benchmarks.stationarity import cost_nearby

ZERO_COST = 1e-10
PUBLISHED_PRECISION = 2e-5
CLEAR_DESCENT = 1e-4
RULES = (
    f"A run is solved if it ends feasible, with a cost within {checks.COST_TOLERANCE:g} relative "
    f"of the least published or found from any start, or below {ZERO_COST:g}. A false success is "
    "a claim of success at a point that is infeasible, or from which a step of at most 1% in "
    f"each variable lowers the cost by {CLEAR_DESCENT:.2%}. All use difference Jacobians; "
    '"tight" peers have tolerances near rounding error and a large budget.'
)


def _lmsolve(problem):
    return lmsolve.solve_constrained(problem.fun, problem.x0, constraints=problem.declare(lmsolve))


def _least_squares(problem, **settings):
    if not problem.bounds_only:
        return None
    box = problem.bounds
    bounds = np.broadcast_arrays(box.lb, box.ub, problem.x0)[:2] if box else (-np.inf, np.inf)
    return least_squares(problem.fun, problem.x0, bounds=bounds, **settings)


def _slsqp(problem, **options):
    return minimize(
        problem.cost,
        problem.x0,
        method="SLSQP",
        bounds=problem.bounds,
        constraints=slsqp_constraints(problem.linear, problem.convex),
        options=options,
    )


_TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 2000}
DEFAULT_PEERS = {
    "trf": partial(_least_squares, method="trf"),
    "dogbox": partial(_least_squares, method="dogbox"),
    "SLSQP": _slsqp,
}
PEERS = DEFAULT_PEERS | {
    "trf, tight": partial(_least_squares, method="trf", **_TIGHT),
    "dogbox, tight": partial(_least_squares, method="dogbox", **_TIGHT),
    "SLSQP, tight": partial(_slsqp, ftol=1e-14, maxiter=2000),
}
SOLVERS = {"lmsolve": _lmsolve} | PEERS


@dataclass
class Outcome:
    cost: float  # Infinite unless the point is feasible.
    note: str
    strictly_feasible: bool = False
    false_success: bool = False
    solved: bool = False


def attempt(solver, problem):
    """Return how a solver fares, or None where it does not take such constraints."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            result = solver(problem)
        except Exception as error:  # A crash is a miss like any other, and -v shows it.
            return Outcome(np.inf, repr(error))
        if result is None:
            return None
        note = f"status {result.status}, {result.nfev} evaluations"
        cost, outside = problem.cost(result.x), problem.violation(result.x)
        if not (outside <= checks.FEASIBILITY_TOLERANCE and np.isfinite(cost)):
            return Outcome(np.inf, note, false_success=bool(result.success))
        doubtful = bool(result.success) and cost > ZERO_COST
        descends = doubtful and cost_nearby(problem, result.x) < cost * (1 - CLEAR_DESCENT)
        return Outcome(cost, note, outside <= checks.ROUNDING, descends)


def best_cost(problem, found):
    """Prefer the least cost found, unless it misses the published one, which is rounded."""
    if problem.best is not None and found > problem.best * (1 + PUBLISHED_PRECISION):
        return problem.best
    return found


def compete(problems):
    """Return (problem, best cost, outcomes by solver) for each run."""
    outcomes, least = [], {}
    for problem in tqdm(problems, desc="classics", leave=False, disable=None):
        tried = {name: attempt(solver, problem) for name, solver in SOLVERS.items()}
        outcomes.append({name: outcome for name, outcome in tried.items() if outcome})
        # A point just outside the set can undercut the true minimum, so it sets no record.
        costs = [outcome.cost for outcome in outcomes[-1].values() if outcome.strictly_feasible]
        least[problem.name] = min([least.get(problem.name, np.inf), *costs])
    bests = [best_cost(problem, least[problem.name]) for problem in problems]
    for best, tried in zip(bests, outcomes, strict=True):
        for outcome in tried.values():
            enough = max(best * (1 + checks.COST_TOLERANCE), ZERO_COST)
            outcome.solved = bool(np.isfinite(outcome.cost) and outcome.cost <= enough)
    return list(zip(problems, bests, outcomes, strict=True))


def _solvers_of(outcomes):
    return {name for name, outcome in outcomes.items() if outcome.solved}


def count(results):
    """Return the totals of `compete` as plain data."""
    runs = [outcomes for *_, outcomes in results]
    common = [outcomes for outcomes in runs if len(outcomes) == len(SOLVERS)]

    def totals(name):
        taken = [outcomes[name] for outcomes in runs if name in outcomes]
        return {
            "accepted": len(taken),
            "solved": sum(outcome.solved for outcome in taken),
            "solved_of_common": sum(outcomes[name].solved for outcomes in common),
            "false_successes": sum(outcome.false_success for outcome in taken),
        }

    def share(peers):
        solvable = [solvers for solvers in map(_solvers_of, runs) if solvers & peers.keys()]
        return sum("lmsolve" in solvers for solvers in solvable) / len(solvable)

    return {
        "runs": len(runs),
        "common": len(common),
        "solvers": {name: totals(name) for name in SOLVERS},
        "share_of_default_peers": share(DEFAULT_PEERS),
        "share_of_all_peers": share(PEERS),
    }


def describe(counts):
    """Return the totals of `count` in Markdown."""
    header = [
        "Solver",
        "Runs it accepts",
        f"Solved, of {counts['runs']}",
        f"Solved, of the {counts['common']} that all accept",
        "False successes",
    ]
    rows = [[name, *totals.values()] for name, totals in counts["solvers"].items()]
    return (
        f"{table(header, rows)}\n\nlmsolve solves {counts['share_of_default_peers']:.1%} of the "
        f"runs that some peer solves at its defaults, and {counts['share_of_all_peers']:.1%} of "
        f"those that some peer solves either way.\n\n{RULES}"
    )


def _misses(results):
    rows = []
    for problem, best, outcomes in results:
        ours = outcomes["lmsolve"]
        if ours.false_success or not ours.solved:
            note = ours.note + ", FALSE SUCCESS" * ours.false_success
            others = "; ".join(sorted(_solvers_of(outcomes)))
            rows.append([problem.label, f"{ours.cost:.8g}", f"{best:.8g}", note, others])
    return table(["Missed by lmsolve", "Cost", "Best", "Ending", "Solved by"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-v", "--verbose", action="store_true", help="list lmsolve's misses")
    verbose = parser.parse_args().verbose
    results = compete(classics.runs())
    if verbose:
        print(_misses(results), end="\n\n")
    print(describe(count(results)))


if __name__ == "__main__":
    main()
