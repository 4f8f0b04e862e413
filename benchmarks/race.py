"""Run lmsolve and its peers in turn, check their answers, and compare their times."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from statistics import median
from time import perf_counter, sleep

from threadpoolctl import ThreadpoolController

from benchmarks import measuring
from benchmarks.data import Unavailable
from benchmarks.limits import Failed, OutOfTime, Worker
from benchmarks.records import AS_FAST, Entry, Figure

TIGHTEST = 14
TIME_LIMIT = 25.0
BRIEF_LIMIT = 1.5  # With `enough`: past this, a peer needs only to be twice as slow to be stopped.
WARM_UP = 0.1  # Seconds that a first call may lose to page faults, beyond any share of a limit.
ROUNDS = 3
ASIDE_LIMIT = 3.0  # The least time given to a peer that is left out of the ratio.
OUTCLASSED = 3  # A peer this many times slower than the best is not run on later seeds.


@dataclass(frozen=True)
class Peer:
    """A contender: `run()`, or `run(tol)` from 10**-loosest down until it counts."""

    name: str
    run: Callable
    loosest: int | None = None
    judge: Callable | None = None  # Its own, where it solves a looser problem: `note` says how.
    note: str = ""
    slow: bool = False
    aside: bool = False  # Reported, but left out of the ratio.


def unjudged(answer):
    """The judge of a floor, which has no answer to give."""
    return ""


@cache
def thread_pools():
    return ThreadpoolController()


class Contender:
    """A solver in its own process, with the arguments and BLAS threads that it is timed with."""

    def __init__(self, name, run, limit, threads=None, has_answer=True):
        self.entry, self.limit, self.args = Entry(name, threads=threads), limit, ()
        self.answer = None
        self._worker = Worker(partial(self._repeat, run, has_answer))
        self.close = self._worker.close

    @staticmethod
    def _repeat(run, has_answer, args, threads, duration):
        times = []
        with thread_pools().limit(limits=threads):
            while not times or sum(times) < duration:
                start = perf_counter()
                answer = run(*args)
                times.append(perf_counter() - start)
        return times, answer if has_answer else None

    def times(self, duration=None):
        """Return the times of one call, and of more until they add up to `duration`."""
        duration = measuring.REPEAT_FOR / ROUNDS if duration is None else duration
        arguments = self.args, self.entry.threads, duration
        times, self.answer = self._worker(self.limit + duration, *arguments)
        return times

    def attempt(self):
        """Run once, and return whether there is an answer."""
        try:
            (self.entry.seconds,) = self.times(0.0)
        except (Failed, Unavailable) as reason:
            self.entry.seconds, self.entry.fault = None, str(reason)
            self.entry.ran_out = isinstance(reason, OutOfTime)
        return not self.entry.fault

    def warm(self, duration=None):
        """Time it again now that it is warm, unless it is so slow that this would change little."""
        if self.entry.seconds < measuring.LONG_RUN:
            with suppress(OutOfTime):
                self.entry.seconds = median(self.times(duration))

    def try_other_threads(self, is_repeat):
        """Keep the faster of one thread and all. A long run tries both on the first seed only."""
        entry = self.entry
        if is_repeat and entry.seconds >= measuring.LONG_RUN:
            return
        if all(pool["num_threads"] == 1 for pool in thread_pools().info()):
            return
        first, threads, limit = entry.seconds, entry.threads, self.limit
        entry.threads, self.limit = None if threads else 1, first + WARM_UP
        with suppress(Failed):
            entry.seconds = min(first, median(self.times()))
        entry.threads, self.limit = (entry.threads if entry.seconds < first else threads), limit


@dataclass
class Track:
    """The settings of one command."""

    slow_peers: bool = False  # Whether every peer runs, and to the full limit on time.
    earlier: list[Figure] = field(default_factory=list)  # This benchmark's, on earlier seeds.

    def race(self, title, ours, peers, judge, at_least=None, enough=None):
        """Return the fastest peer's time over lmsolve's.

        `ours(watch)` solves the problem after passing the user's functions through `watch`.
        `judge(answer)` returns what is wrong with an answer, if anything. A peer is stopped once
        it has taken twice as long as an earlier one, or `enough` times as long as lmsolve.
        """
        thread_pools()  # Found once, before the forks.
        first = next((one for one in self.earlier if one.title == title and one.value), None)
        threads = {entry.name: entry.threads for entry in first.entries} if first else {}
        with ExitStack() as stack:
            run = partial(_with_share, ours)
            mine = Contender("lmsolve", run, TIME_LIMIT, threads.get("lmsolve"))
            stack.enter_context(closing(mine))
            limit = TIME_LIMIT
            if mine.attempt():
                judge(mine.answer[0])
                mine.warm()
            if enough and not self.slow_peers:
                seconds = mine.entry.seconds or 0.0
                limit = min(enough * seconds, max(2 * seconds, BRIEF_LIMIT)) + 3 * WARM_UP
            others = []
            for peer in peers:
                has_answer = (peer.judge or judge) is not unjudged
                other = Contender(peer.name, peer.run, limit, threads.get(peer.name, 1), has_answer)
                others.append(stack.enter_context(closing(other)))
            self._run_peers(list(zip(peers, others, strict=True)), judge, limit, first)
            # Verdicts come last, since a later answer may have lowered the best cost.
            for peer, other in zip(peers, others, strict=True):
                other.entry.fault = other.entry.fault or (peer.judge or judge)(other.answer)
            if not mine.entry.fault:
                mine.entry.fault, mine.entry.share = judge(mine.answer[0]), mine.answer[1]
            entries = [each.entry for each in (mine, *others)]
            figure = Figure(title, None, AS_FAST, at_least, fault=mine.entry.fault, entries=entries)
            rivals = [other for peer, other in zip(peers, others, strict=True) if not peer.aside]
            return _compared(figure, mine, rivals, first)

    def _run_peers(self, pairs, judge, limit, first):
        """Run each peer. One that the first seed outclassed runs only if no other counts."""
        outclassed = _outclassed(first) if first and not self.slow_peers else set()
        has_rival = bool(first and first.is_bound)
        for peer, other in sorted(pairs, key=lambda pair: pair[0].name in outclassed):
            if has_rival and peer.name in outclassed and not peer.aside:
                other.entry.fault = "not run again: too slow on the first seed"
                continue
            other.limit = max(limit, ASIDE_LIMIT) if peer.aside else limit
            if self._qualifies(other, peer, peer.judge or judge) and not peer.aside:
                has_rival = True
                if not self.slow_peers:
                    limit = min(limit, 2 * other.entry.seconds + WARM_UP)

    def _qualifies(self, other, peer, judge):
        """Run a peer, at ever tighter tolerances if it has one, and return whether it counts."""
        if peer.slow and not self.slow_peers:
            other.entry.fault = "slow: run with --slow-peers"
            return False
        digits = [] if peer.loosest is None else range(peer.loosest, TIGHTEST + 1)
        for other.args in [(10.0**-each,) for each in digits] or [()]:
            notes = [peer.note, "not in the ratio" * peer.aside]
            notes += [f"tolerance {tol:.0e}" for tol in other.args]
            other.entry.note = "; ".join(filter(None, notes))
            if not other.attempt():
                break
            if not judge(other.answer):
                other.warm()
                return True
        return False


def _with_share(ours):
    stopwatch, start = measuring.Stopwatch(), perf_counter()
    answer = ours(stopwatch.watch)
    return answer, stopwatch.seconds / (perf_counter() - start) or None


def _outclassed(figure):
    """Return the names of the peers that were stopped, or far slower than the best."""
    slow = OUTCLASSED * figure.value * figure.entries[0].seconds
    names = {one.name for one in figure.entries[1:] if one.ran_out or (one.seconds or 0) > slow}
    return names - {figure.against}


def _compared(figure, mine, rivals, first):
    if counting := [rival for rival in rivals if not rival.entry.fault]:
        best = min(counting, key=lambda rival: rival.entry.seconds)
        best.try_other_threads(bool(first) and first.against == best.entry.name)
        if not figure.fault:
            mine.try_other_threads(bool(first) and not first.is_bound)
            _alternate(mine, best)
        theirs = best.entry.seconds
    elif stopped := [rival for rival in rivals if rival.entry.ran_out]:
        best = stopped[0]
        theirs, figure.is_bound = best.limit, True
        figure.note = "no peer finished, so none confirms the answer"
    else:
        figure.note = "no peer counts"
        return figure
    figure.against = best.entry.name
    if not figure.fault:
        figure.value = theirs / mine.entry.seconds
    return figure


def _alternate(*pair):
    """Time short runs in rounds, so that both contenders share any slow spell of the machine."""
    if max(each.entry.seconds for each in pair) >= measuring.LONG_RUN / ROUNDS:
        return
    times = [[each.entry.seconds] for each in pair]
    for _ in range(ROUNDS - 1):
        for each, seen in zip(pair, times, strict=True):
            sleep(measuring.SETTLE)
            with suppress(OutOfTime):
                seen.append(median(each.times()))
    for each, seen in zip(pair, times, strict=True):
        each.entry.seconds = median(seen)
