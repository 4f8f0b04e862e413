"""Right answers on NIST's regressions and on the classic problems."""

from functools import partial

import numpy as np
from scipy.optimize import least_squares

import lmsolve
from benchmarks import classics, nist, robustness
from benchmarks.race import Peer, unjudged
from benchmarks.records import Figure

_TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
_PEERS = {"least_squares": least_squares, "MINPACK": partial(least_squares, method="lm")}


def _differences(runs, solver, watch=lambda function: function):
    return [solver(watch(problem.fun), start).x for problem, start in runs]


def _exact(runs, solver):
    return [solver(problem.fun, start, problem.jac, **_TIGHT).x for problem, start in runs]


def nist_runs(track, seed):
    runs = [(problem, start) for problem in nist.load() for start in problem.starts]

    def digits(answers):
        pairs = zip(answers, runs, strict=True)
        return np.array([nist.digits(x, problem.certified) for x, (problem, _) in pairs])

    def reached(solver):
        return int(np.sum(digits(_differences(runs, solver)) >= 4))

    def mean_digits(solver):
        return float(digits(_exact(runs, solver)).mean())

    def figure(title, score, at_least):
        note = "; ".join(f"{name}: {score(peer):.3g}" for name, peer in _PEERS.items())
        return Figure(title, score(lmsolve.solve_constrained), at_least=at_least, note=note)

    def judge(answers):
        short = np.sum(digits(answers) < 4)
        return f"{short} runs fall short of 4 digits" if short else ""

    note = "at its defaults, and not held to 4 digits"
    peers = [
        Peer(name, partial(_differences, runs, peer), None, unjudged, note)
        for name, peer in _PEERS.items()
    ]
    ours = partial(_differences, runs, lmsolve.solve_constrained)
    return [
        track.race("NIST's 54 regressions", ours, peers, judge, at_least=1.5),
        figure("NIST: runs with 4 digits, defaults and differences", reached, len(runs)),
        figure("NIST: mean digits, tight and exact Jacobians", mean_digits, 10),
    ]


def classic_runs(track, seed):
    counts = robustness.count(robustness.compete(classics.runs()))
    ours = counts["solvers"]["lmsolve"]

    def ahead(title, key):
        scores = {name: counts["solvers"][name][key] for name in robustness.PEERS}
        best = max(scores, key=scores.get)
        note = f"{best}: {scores[best]}"
        return Figure(title, ours[key], at_least=scores[best] + 1, note=note)

    share = 100 * counts["share_of_all_peers"]
    return [
        ahead(f"classics: solved, of {counts['runs']}", "solved"),
        ahead(f"classics: solved, of the {counts['common']} that all accept", "solved_of_common"),
        Figure("classics: solved, of those that any peer solves", share, "%", at_least=95),
        Figure(
            "classics: false successes",
            ours["false_successes"],
            at_most=0,
            appendix=f"## Classic problems\n\n{robustness.describe(counts)}",
        ),
    ]
