"""A sample of the planted problems, and the judge and the soak themselves."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from tests.planted.judge import judge, kind_of
from tests.planted.problems import problem

if sys.platform != "win32":
    import resource

    from tests.planted import soak

posix = pytest.mark.skipif(sys.platform == "win32", reason="the limits need a POSIX system")

# Up to 100 unknowns, with every kind of set and every form of Jacobian among them.
SMALL = [
    *(0, 2, 3, 6, 11, 20, 22, 24, 25, 26, 27, 29, 30, 32, 33, 34, 35, 36, 43, 44, 45, 53),
    *(54, 56, 57, 60, 65, 67, 75, 81, 83, 85, 86, 88, 92, 94, 97, 102, 103, 107, 111, 112),
    *(113, 114, 116, 121, 123, 126, 127, 128, 130, 132, 135, 136, 142, 145, 149, 150, 166, 193),
]
HARD = {
    "shares that are only rounding still get probes": 920438,
    "the lightest damping hides a flat direction": 920264,
    "a small row is no reason to leave a better fit": 701912,
    "nor to leave an exact one": 702070,
    "huber by differences under rows and an ellipsoid": 38,
    "noise below the accuracy of a conic step": 435,
    "exact data and a wide operator on two curved sets": 1213,
}
# Only so that a solve without end cannot hold up the suite.
AMPLE_SECONDS = None if sys.platform == "win32" else 60
IN_A_BOX = 81  # With noise, and no other constraint.


@pytest.mark.parametrize("seed", [*SMALL, *HARD.values()], ids=[*map(str, SMALL), *HARD])
def test_the_planted_optimum_is_found(seed):
    assert judge(seed, AMPLE_SECONDS) == "right", problem(seed).label


def fake(answer, success, calls=()):
    def solver(fun, x0, **_):
        for x in calls:
            fun(x)
        return OptimizeResult(x=answer, success=success, status=success, route="", message="")

    return solver


@pytest.mark.parametrize(
    ("is_optimal", "success", "kind"),
    [
        (True, True, "right"),
        (False, True, "false success"),
        (True, False, "false failure"),
        (False, False, "gave up"),
    ],
)
def test_the_judge_holds_the_claim_against_the_cost(is_optimal, success, kind):
    best = problem(IN_A_BOX).x
    answer = best if is_optimal else 0.999 * best
    assert kind_of(judge(IN_A_BOX, solver=fake(answer, success, [answer]))) == kind


def test_the_judge_catches_a_call_outside_the_set():
    best = problem(IN_A_BOX).x
    assert kind_of(judge(IN_A_BOX, solver=fake(best, True, [1.000001 * best, best]))) == "outside"


def test_the_judge_doubts_the_plant_if_an_answer_is_lower():
    p = problem(IN_A_BOX)
    free = np.linalg.lstsq(p.J, p.b)[0]
    assert kind_of(judge(IN_A_BOX, solver=fake(free, True))) == "bad plant"


def test_the_judge_reports_an_exception():
    assert judge(IN_A_BOX, solver=lambda *_, **__: 1 / 0).startswith("crash: ZeroDivisionError")


@posix
def test_the_judge_interrupts_a_solver_that_never_ends():
    def endless(*_, **__):
        while True:
            pass

    assert kind_of(judge(IN_A_BOX, 0.01, solver=endless)) == "slow"


def troubled_judge(seed, seconds):
    """Run in a worker of the soak."""
    if seed == 1:
        os._exit(3)
    if seed == 2:
        signal.raise_signal(signal.SIGALRM)  # As the worker's timer would, without the wait.
    is_timed = signal.getitimer(signal.ITIMER_REAL)[0] > 0
    is_capped = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    return "right" if is_timed and (is_capped or sys.platform != "linux") else "no limits"


@posix
def test_the_soak_outlives_a_worker_that_dies_or_is_stuck():
    judged = soak.verdicts([1, 0, 2], 60, jobs=1, judge=troubled_judge)
    assert {seed: kind_of(each) for seed, each in judged} == {1: "crash", 0: "right", 2: "slow"}


@posix
@pytest.mark.parametrize(
    ("kind", "status"),
    [
        *((kind, 0) for kind in ("slow", "gave up")),
        *(
            (kind, 1)
            for kind in ("false success", "false failure", "crash", "outside", "bad plant")
        ),
    ],
)
def test_the_soak_prints_what_is_not_right_and_fails_on_a_fault(kind, status, capsys):
    assert soak.report([(0, "right"), (3, f"{kind}: figures"), (2, "right")]) == status
    lines = [f"3 {problem(3).label}", f"    {kind}: figures", f"2 right, 1 {kind}"]
    assert capsys.readouterr().out.splitlines() == lines


@posix
def test_the_soak_runs_from_the_command_line():
    command = [sys.executable, "-m", "tests.planted", "--first=24", "--count=2", "--jobs=1"]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert output.splitlines() == ["Seeds 24 to 25", "2 right"]
