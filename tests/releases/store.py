"""Store one of each public object, and the public signatures, as a release writes them.

With that release installed: `python -m tests.releases.store tests/releases/version_N`.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.optimize import NonlinearConstraint

import lmsolve as lm

V = np.array([2.0, -1.0, 0.5, 1.5])
T = np.linspace(0, 4, 12)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.sin(9 * T)
X = np.column_stack([np.sin(T), np.cos(T), T / 4])


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def onto_disc(v):
    return v / max(1.0, np.linalg.norm(v))


def few_jumps(x):
    return [cp.tv(x) <= 1]


def squared_length(x):
    return x @ x


def two_wells(x):
    return [x[0] ** 2 - 1, 0.1 * (x[0] - 2), x[1] - 3]


def sets():
    return {
        "Box": lm.Box(0, [1, 2, 3, 1]),
        "NonNegative": lm.NonNegative().on([1, 2]),
        "Linear": lm.Linear([[1, 1, 0, 0], [0, 1, 1, 1]], ub=[0.5, 0.2]),
        "Simplex": lm.Simplex(2, equality=False).on(slice(3)),
        "Monotone": lm.Monotone(increasing=False),
        "Ball": lm.Ball(1.5, 0.1, ord=1).on([True, True, False, True]),
        "SecondOrderCone": lm.SecondOrderCone().on([2, 0, 1]),
        "PSD": lm.PSD(trace=1),
        "Oracle": lm.Oracle(project=onto_disc),
        "Convex": lm.Convex(few_jumps),
        "Convex of constraints": lm.Convex([cp.norm(cp.Variable(4)) <= 1]),
    }


def objects():
    projector = lm.Projector([lm.Ball(), lm.NonNegative(), few_jumps], 4)
    return {
        "sets": sets(),
        "projections": {name: lm.project(V, each) for name, each in sets().items()},
        "Projector": projector,
        "Projection": projector(V),
        "result": lm.solve_constrained(lambda x: x - V, np.zeros(4), constraints=lm.Simplex()),
        "Fit": lm.fit(decay, T, Y, constraints=lm.NonNegative()),
        "CAVERegressor": lm.CAVERegressor(lm.Simplex()).fit(X, Y),
        # From version 2 on.
        "Fits": lm.fit_many(decay, T, [Y, 2 * Y], bounds=(0, [3, 1])),
        "named selection": lm.Box(0, 0.5).on(["rate"]),
        "result with multipliers and minima": lm.solve_constrained(
            two_wells,
            [0.5, 0.0],
            bounds=(-2, 2),
            constraints=lm.Linear([1, 1], ub=10),
            options={"multipliers": True, "starts": 8},
        ),
        "CAVERegressor on a sphere": lm.CAVERegressor(
            NonlinearConstraint(squared_length, 1, 1)
        ).fit(X, Y),
    }


def signatures():
    """Return the name, kind and default of each parameter of each public callable."""
    found = {}
    for name in lm.__all__:
        public = getattr(lm, name)
        members = {name: public} if name not in ("InfeasibleError", "Status") else {}
        if inspect.isclass(public):
            for member, value in inspect.getmembers(public, inspect.isfunction):
                is_ours = value.__module__.startswith("lmsolve")
                if is_ours and (member == "__call__" or not member.startswith("_")):
                    members[f"{name}.{member}"] = value
        for label, value in members.items():
            parameters = inspect.signature(value).parameters.values()
            found[label] = [[each.name, each.kind.name, repr(each.default)] for each in parameters]
    return found


if __name__ == "__main__":
    from tests.releases import store  # So that the functions pickle under this module's name.

    stem = Path(sys.argv[1])
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(store.objects(), protocol=5))
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in signatures().items())
    stem.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
