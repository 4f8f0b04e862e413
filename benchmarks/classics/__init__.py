"""Classic test problems, written from their mathematical definitions."""

from benchmarks.classics import hock_schittkowski, inequalities, mgh

PROBLEMS = [*mgh.PROBLEMS, *hock_schittkowski.PROBLEMS, *inequalities.PROBLEMS]


def runs():
    """Return a `Problem` for every pairing of a problem, its constraints and a start."""
    return [*mgh.runs(), *hock_schittkowski.PROBLEMS, *inequalities.PROBLEMS]
