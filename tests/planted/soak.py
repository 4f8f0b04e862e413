"""Judge many planted problems, in processes that may hang or die without ending the run."""

import argparse
import os
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue

from benchmarks.limits import Failed, OutOfTime, Worker
from tests.planted.judge import FAULTS, judge, kind_of
from tests.planted.problems import problem

# The judge's own limit cannot interrupt compiled code, so a worker also has one by the wall clock.
# That one is longer, to allow for a busy machine and for making the problem.
_PATIENCE, _GRACE = 4, 10


def verdicts(seeds, seconds, jobs, judge=judge):
    """Yield each seed with its verdict, as they come. Each worker has a cap on its memory."""
    workers, idle = [Worker(judge, "spawn") for _ in range(jobs)], SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def ask(seed):
        worker = idle.get()
        try:
            return seed, worker(_PATIENCE * seconds + _GRACE, seed, seconds)
        except OutOfTime as reason:
            return seed, f"slow: {reason}, so its process was ended"
        except Failed as reason:
            return seed, f"crash: {reason}"
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([threads.submit(ask, seed) for seed in seeds]):
            yield future.result()
    finally:
        threads.shutdown(cancel_futures=True)
        for worker in workers:
            worker.close()


def report(judged):
    """Print each verdict that is not right, and then the tally. Return the exit status."""
    tally, status = Counter(), 0
    try:
        for seed, verdict in judged:
            tally[kind_of(verdict)] += 1
            if verdict != "right":
                print(f"{seed} {_label(seed)}\n    {verdict}", flush=True)
    except KeyboardInterrupt:
        status = 130
    print(", ".join(f"{count} {kind}" for kind, count in tally.most_common()))
    return status or int(any(tally[kind] for kind in FAULTS))


def _label(seed):
    try:
        return problem(seed).label
    except Exception:  # The worker has met the same error, and its verdict names it.
        return "(no problem could be made)"


def _positive(kind):
    def positive(text):
        if not kind(text) > 0:
            raise ValueError(text)
        return kind(text)

    return positive


def main(arguments=None):
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(
        prog="sh run soak",
        description="Solve random convex problems whose optimum is known.",
        epilog=f"These verdicts give an exit status of 1: {', '.join(FAULTS)}.",
    )
    add = parser.add_argument
    add("--first", type=int, help="the first seed (default: a random one)")
    add("--count", type=_positive(int), default=3000, help="of seeds (default: 3000)")
    add("--seconds", type=_positive(float), default=10.0, help="for each solve (default: 10)")
    add("--jobs", type=_positive(int), default=cores, help="processes (default: one for each core)")
    given = parser.parse_args(arguments)
    first = random.randrange(10**4, 10**9) if given.first is None else given.first
    if first < 0:
        parser.error("--first must not be negative")
    print(f"Seeds {first} to {first + given.count - 1}", flush=True)
    return report(verdicts(range(first, first + given.count), given.seconds, given.jobs))
