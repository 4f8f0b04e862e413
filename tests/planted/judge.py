"""Solve a planted problem, and say whether the answer and the claim made for it are right."""

import signal
import warnings
from contextlib import contextmanager, nullcontext

import lmsolve as lm
from tests.planted.problems import problem

RELATIVE = 1e-5  # Of the least cost, by which a success may exceed it, besides the problem's floor.
OUTSIDE = 1e-9  # Of the size of x, by which a point may miss the set.
# The other kinds, "gave up" and "slow", claim nothing that is untrue.
FAULTS = ("false success", "false failure", "crash", "outside", "bad plant")


class _Late(BaseException):
    """Not an `Exception`, which the solver might catch."""


@contextmanager
def _processor_time(seconds):
    def interrupt(*_):
        raise _Late

    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def kind_of(verdict):
    return verdict.partition(":")[0]


def judge(seed, seconds=None, solver=lm.solve_constrained, **settings):
    """Return "right", or a kind of failure, a colon and its figures.

    The kinds are "false success", "false failure" (at the optimum), "gave up" (short of it),
    "outside", "crash" and "slow". "bad plant" would be a fault of the generator.
    A limit in `seconds` needs the main thread of a POSIX system.
    """
    p, misses = problem(seed), [0.0]

    def fun(x):
        misses.append(p.miss(x))
        return p.J @ x - p.b

    limit = _processor_time(seconds) if seconds else nullcontext()
    try:
        with warnings.catch_warnings(action="ignore"), limit:
            result = solver(fun, p.x0, constraints=p.constraints, **p.settings | settings)
    except _Late:
        return f"slow: no answer in {seconds:g} s of processor time"
    except Exception as error:
        return f"crash: {type(error).__name__}: {str(error)[:100]}"

    if max(misses) > OUTSIDE:
        return f"outside: by {max(misses):.2g} [{result.route}]"
    least = p.cost_at(p.x)
    excess, allowed = p.cost_at(result.x) - least, RELATIVE * least + p.floor
    if excess < -allowed:
        return f"bad plant: the solver is lower by {-excess:.2g}"
    if result.success and excess <= allowed:
        return "right"
    kind = "false success" if result.success else "gave up" if excess > allowed else "false failure"
    figure = f"{RELATIVE * excess / allowed:.2g} above the least cost"
    return f"{kind}: {figure}, status {int(result.status)} [{result.route}] {result.message[:90]}"
