"""Large nonlinear models, each beside what a specialist in its field would run."""

import tracemalloc
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

import lmsolve
from benchmarks import checks
from benchmarks.data import Unavailable, optional
from benchmarks.measuring import timed, timed_with_share, traced
from benchmarks.models import constrained, constrained_more, measured, simulated
from benchmarks.peers import ceres
from benchmarks.race import Peer, unjudged
from benchmarks.records import REWRITE, Entry, Figure
from benchmarks.suites.growth import time_growth

LADYBUG_COST = 13_346
DENSE_CALLS = 2108  # On `dense_layer(seed=0)`, by release 3604d22, which sought no pattern.
_MODULES = {"IPOPT": "cyipopt", "CasADi": "casadi", "ODRPACK": "odrpack"}


def solve(model, watch=lambda function: function, **changes):
    if "jac" in model.stated:
        changes["jac"] = watch(model.stated["jac"])
    return replace(model, fun=watch(model.fun)).solve(lmsolve, **changes).x


def judges(model):
    """Return the judge of lmsolve's answer, and that of its peers'."""
    problem = SimpleNamespace(
        fun=model.fun,
        x0=model.x0,
        fatol=model.stated.get("fatol"),
        bounds=Bounds(*model.stated.get("bounds", ())),
        linear=None,
        convex=lambda x: [model.outside(x)],
    )
    if problem.fatol is not None:
        return (partial(checks.root_fault, problem),) * 2
    judge = checks.CostJudge(problem, tolerance=model.tolerance)
    return judge, judge.of_peer


def _import_peers(model):
    """Load their libraries before the clock starts."""
    for prefix, module in _MODULES.items():
        if any(name.startswith(prefix) for name in model.peers | model.floors):
            with suppress(Unavailable):
                optional(module, module)


def race(build, title, at_least, track, seed, **size):
    model = build(seed=seed, **size)
    _import_peers(model)
    judge, of_peer = judges(model)

    def by_own_cost(cost, x):
        return checks.above(
            "relative error in cost", abs(cost(x) / judge.best - 1), model.tolerance
        )

    own = {name: partial(by_own_cost, cost) for name, cost in model.own_costs.items()}
    peers = [Peer(name, run, judge=own.get(name, of_peer)) for name, run in model.peers.items()]
    peers += [
        Peer(name, run, judge=of_peer, note=REWRITE, aside=True)
        for name, run in model.floors.items()
    ]
    return [track.race(title, partial(solve, model), peers, judge, at_least)]


def without_constraints_jac(build, **settings):
    """Return the model with the constraints' Jacobian kept from lmsolve. Its peers have it."""
    model = build(**settings)
    given = model.stated["constraints"]
    bare = NonlinearConstraint(given.fun, given.lb, given.ub)
    return replace(model, stated=model.stated | {"constraints": bare})


def ladybug(track, seed):
    model = measured.ladybug()

    def judge(x):
        cost = model.cost(x)
        return "" if cost <= LADYBUG_COST else f"cost {cost:,.1f} exceeds {LADYBUG_COST:,}"

    with suppress(Unavailable):
        ceres.build()
    note = "it ends 0.5% above the minimum"
    peers = [
        Peer("Ceres", model.peers["Ceres"], loosest=5),
        Peer("trf", model.peers["trf"], judge=unjudged, note=note, slow=True, aside=True),
    ]
    race = track.race("Bundle adjustment of 49 photographs", partial(solve, model), peers, judge)
    calls = Figure("Bundle adjustment: time, in calls of fun", None, at_most=1300, fault=race.fault)
    if not race.fault:
        calls.value = race.entries[0].seconds / timed(partial(model.fun, model.x0))[0]
    return [race, calls]


def dense_calls(track, seed):
    """What the search for a pattern costs where there is none. The data ignore the seed."""
    model, calls = simulated.dense_layer(), 0

    def counted(x):
        nonlocal calls
        calls += 1
        return model.fun(x)

    x = solve(replace(model, fun=counted))
    title = "Dense model of 300 unknowns: calls of fun"
    return [Figure(title, calls, at_most=1.1 * DENSE_CALLS, fault=_fault(model, x))]


def _fault(model, x):
    """Judge x outside a race. A least cost comes from the last peer, if that is installed."""
    judge, of_peer = judges(model)
    if "fatol" not in model.stated:
        with suppress(Unavailable):
            of_peer([*model.peers.values()][-1]())
    return judge(x)


def _entry(model):
    seconds, share, x = timed_with_share(partial(solve, model))
    return Entry(f"lmsolve, n = {len(x):,}", seconds, _fault(model, x), share=share)


def _peak(model):
    """Return the peak bytes in arrays up to the last iteration, so without `result.jac`."""
    peaks = [np.nan]

    def record(x):
        peaks.append(tracemalloc.get_traced_memory()[1])

    traced(partial(solve, model, callback=record))
    return peaks[-1]


def growth(build, sizes, at_most, track, seed, most_memory=None):
    small, large = (build(size, seed) for size in sizes)
    time = time_growth(build.__name__, _entry(small), _entry(large), at_most)
    title, note = f"{build.__name__}: memory at 10x the size", "linear growth gives 10x"
    ratio = _peak(large) / _peak(small)
    return [time, Figure(title, ratio, "x", at_most=most_memory, fault=time.fault, note=note)]


def _grid(buses):
    title = f"Power flow on {buses:,} buses"
    return partial(race, measured.power_flow, title, 0.7, name=f"case{buses}pegase")


def _bare(build, title):
    title = f"{title}, no constraint jac"
    return partial(race, partial(without_constraints_jac, build), title, 0.4)


def _bare_growth(build, sizes, at_most):
    def bare(steps, seed):
        return without_constraints_jac(build, steps=steps, seed=seed)

    bare.__name__ = f"{build.__name__}_no_jac"
    return partial(growth, bare, sizes, at_most, most_memory=at_most)


RACES = {
    "ladybug": ladybug,
    "manhattan": partial(race, measured.pose_graph, "Pose graph of 3,500 poses", 1),
    "city10000": partial(
        race, measured.pose_graph, "Pose graph of 10,000 poses", 0.8, name="city10000"
    ),
    **{f"power_flow/{buses}": _grid(buses) for buses in (1354, 2869, 9241)},
    "global_fit": partial(race, simulated.global_fit, "Global fit of 300 curves", 3),
    "kinetics": partial(race, simulated.kinetics, "Kinetics at 200 wavelengths", 1.3),
    "errors_in_x": partial(race, simulated.errors_in_x, "Errors in x at 5,000 points", 0.5),
    "combustion": partial(race, simulated.combustion, "Combustion on 40,000 nodes", 0.6),
    "arm": partial(race, simulated.arm, "One tick of a robot arm", 1.2),
    "sensor_network": partial(race, simulated.sensor_network, "Locate 2,000 sensors", None),
    "diode_mesh": partial(race, simulated.diode_mesh, "Solar cell of 10,000 diodes", None),
    "exam_marks": partial(race, simulated.exam_marks, "Abilities of 3,000 pupils", None),
    "river_plume": partial(race, simulated.river_plume, "River plume on 10,000 nodes", None),
    "dense_calls": dense_calls,
    "predator_prey": partial(race, constrained.predator_prey, "Predator and prey", 0.8),
    "predator_prey_no_jac": _bare(constrained.predator_prey, "Predator and prey"),
    "parking": partial(race, constrained.parking, "Park a car", 0.8),
    "parking_no_jac": _bare(constrained.parking, "Park a car"),
    "drone_path": partial(race, constrained_more.drone_path, "Fly a drone past towers", None),
    "reactor": partial(race, constrained_more.reactor, "Rates of a batch reactor", None),
    "cable": partial(race, constrained_more.cable, "Survey a cable of 1,000 links", None),
}
GROWTH = {
    "global_fit": partial(growth, simulated.global_fit, (300, 3000), 15, most_memory=15),
    "kinetics": partial(growth, simulated.kinetics, (200, 2000), 15, most_memory=15),
    "errors_in_x": partial(growth, simulated.errors_in_x, (5000, 50_000), 15, most_memory=15),
    "predator_prey": partial(growth, constrained.predator_prey, (1000, 10_000), 15, most_memory=15),
    "predator_prey_no_jac": _bare_growth(constrained.predator_prey, (1000, 10_000), 15),
    "parking": partial(growth, constrained.parking, (200, 2000), None),
    "parking_no_jac": _bare_growth(constrained.parking, (200, 2000), None),
    "combustion": partial(growth, simulated.combustion, (100, 316), 40),
}
