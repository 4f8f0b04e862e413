"""Hock and Schittkowski's problems with nonlinear constraints, beside SLSQP."""

from collections import Counter
from functools import cache, partial
from statistics import geometric_mean
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

import lmsolve
from benchmarks import markdown
from benchmarks.classics.smooth import PROBLEMS, Smooth
from benchmarks.derivatives import complex_step
from benchmarks.records import AS_FAST, Figure

_PROMISE, _FEASIBLE = 1e-9, 1e-6  # Of a constraint's terms, for a call and for an answer.
_REPEATS = 5


class Case(NamedTuple):
    problem: Smooth
    x0: np.ndarray
    has_derivatives: bool


def _array(function):
    return lambda x: np.asarray(function(x))


def _exact_jacobian(function):
    """Remember each result, so that a repeated solve pays what it would for a written formula."""
    at = cache(lambda key: complex_step(_array(function), np.frombuffer(key)))
    return lambda x: at(x.tobytes())


def _limits(problem, x):
    """Return the values and gradients of all the constraints, as inequalities `>= 0`."""
    lb, ub = problem.bounds

    def values(x):
        equal, unequal = (np.asarray(f(x) if f else []) for f in (problem.eq, problem.ineq))
        return np.r_[equal, -equal, unequal, x - lb, ub - x]

    return values(x), complex_step(values, x)


def violation(problem, x):
    """Return the worst violation, relative to the constraint's terms."""
    values, rows = _limits(problem, x)
    return np.max(-values / (np.abs(rows) @ np.abs(x) + 1e-3), initial=0.0)


def is_right(problem, x):
    total = np.sum(np.square(problem.fun(x)))
    return violation(problem, x) <= _FEASIBLE and total <= problem.least * (1 + 1e-6) + 1e-8


def is_stationary(problem, x):
    values, rows = _limits(problem, x)
    f, jacobian = np.asarray(problem.fun(x)), complex_step(_array(problem.fun), x)
    normals = np.vstack([rows[values <= 1e-6 * (1 + np.abs(rows) @ np.abs(x))], 0 * x])
    unbalanced = nnls(normals.T, f @ jacobian)[1]
    is_balanced = unbalanced <= 1e-4 * np.linalg.norm(f) * np.linalg.norm(jacobian)
    return violation(problem, x) <= _FEASIBLE and is_balanced


def cases(seed):
    """Each problem from its own start, from a scattered one, and from a feasible one near that."""
    rng, found = np.random.default_rng(seed), []
    for problem in PROBLEMS:
        x0 = np.clip(np.array(problem.x0, float), *problem.bounds)
        scattered = np.clip(x0 + rng.standard_normal(len(x0)) * (1 + np.abs(x0)), *problem.bounds)
        nearest = Case(problem._replace(fun=partial(np.subtract, scattered)), scattered, True)
        feasible = slsqp(nearest, tolerance=1e-14)().x
        starts = [x0, scattered, feasible][: 3 if violation(problem, feasible) <= _PROMISE else 2]
        found += [Case(problem, x, has) for x in starts for has in (True, False)]
    return found


def _stated(case):
    """Return the Jacobian, and the constraints as both solvers take them."""
    problem = case.problem
    derivative = _exact_jacobian if case.has_derivatives else lambda function: None
    kinds = {"eq": problem.eq, "ineq": problem.ineq}
    dicts = [{"type": k, "fun": _array(f), "jac": derivative(f)} for k, f in kinds.items() if f]
    bounds = Bounds(*problem.bounds) if problem.bounds != (-np.inf, np.inf) else None
    return derivative(problem.fun), {"constraints": dicts, "bounds": bounds}


def ours(case, watch=lambda function: function):
    jac, limits = _stated(case)
    fun, jac = watch(_array(case.problem.fun)), watch(jac) if jac else "2-point"
    return partial(lmsolve.solve_constrained, fun, case.x0, jac, **limits)


def slsqp(case, watch=lambda function: function, tolerance=1e-10):
    """At its default tolerance of 1e-6, SLSQP would often stop short of a right answer."""
    jac, limits = _stated(case)
    fun = watch(_array(case.problem.fun))

    def cost(x):
        f = fun(x)
        return (0.5 * f @ f, f @ jac(x)) if jac else 0.5 * f @ f

    settings = {"method": "SLSQP", "tol": tolerance, "options": {"maxiter": 1000}}
    return partial(minimize, cost, case.x0, jac=bool(jac), **limits, **settings)


def outcome(solver, case):
    problem, points = case.problem, []

    def watch(function):
        return lambda x: points.append(x.copy()) or function(x)

    try:
        result = solver(case, watch)()
    except lmsolve.InfeasibleError:
        return Counter(runs=1)
    right = is_right(problem, result.x)
    return Counter({
        "runs": 1,
        "right": int(right),
        "other local minima": int(not right and is_stationary(problem, result.x)),
        "false successes": int(result.success and not (right or is_stationary(problem, result.x))),
        "calls outside": sum(int(violation(problem, x) > _PROMISE) for x in points),
    })  # fmt: skip


def _table(runs, outcomes):
    columns = ["runs", "right", "other local minima", "false successes", "calls outside"]
    totals = {}
    for name, counts in outcomes.items():
        for case, count in zip(runs, counts, strict=True):
            start = "feasible" if violation(case.problem, case.x0) <= _PROMISE else "infeasible"
            key = start, "given" if case.has_derivatives else "differences", name
            totals.setdefault(key, Counter()).update(count)
    rows = [[*key, *(str(totals[key][column]) for column in columns)] for key in sorted(totals)]
    return markdown.table(["start", "derivatives", "solver", *columns], rows)


def _outcomes(runs):
    solvers = {"lmsolve": ours, "SLSQP": slsqp}
    return {name: [outcome(solver, case) for case in runs] for name, solver in solvers.items()}


def _seconds(call):
    def once():
        start = perf_counter()
        call()
        return perf_counter() - start

    return min(once() for _ in range(_REPEATS))


def hock_schittkowski(track, seed):
    runs = cases(seed)
    outcomes = _outcomes(runs)
    mine, theirs = (sum(counts, Counter()) for counts in outcomes.values())
    pairs = zip(runs, *outcomes.values(), strict=True)
    both = [case for case, first, second in pairs if first["right"] and second["right"]]
    ratio = geometric_mean(_seconds(slsqp(case)) / _seconds(ours(case)) for case in both)

    def figure(key, **target):
        return Figure(f"nonlinear: {key}", mine[key], note=f"SLSQP: {theirs[key]}", **target)

    note = "the geometric mean where both are right"
    appendix = f"## Nonlinear constraints\n\n{_table(runs, outcomes)}"
    return [
        figure("right", at_least=theirs["right"] + 1, appendix=appendix),
        figure("false successes", at_most=0),
        figure("calls outside", at_most=0),
        Figure("Hock-Schittkowski problems", ratio, AS_FAST, 1 / 3, note=note, against="SLSQP"),
    ]
