"""Run lmsolve and its peers in turn, check their answers, and compare their times."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from benchmarks.data import Unavailable
from benchmarks.measuring import LONG_RUN, alternated, once, repeated, timed_with_share
from benchmarks.records import Entry, Figure

TIGHTEST = 12
PATIENCE = 30.0  # Seconds after which no tighter tolerance is tried.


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


@dataclass
class Track:
    """The settings of one command, and what its earlier seeds have shown."""

    slow_peers: bool = False
    needed: dict = field(default_factory=dict)  # Digits of tolerance, by race and peer.
    _calls: dict = field(default_factory=dict)

    def race(self, title, ours, peers, judge, at_least=None, at_most=None):
        """Return lmsolve's speed-up over the fastest peer, or with `at_most`, the inverse.

        `ours(watch)` solves the problem after passing the user's functions through `watch`.
        `judge(answer)` returns what is wrong with an answer, if anything.
        """
        seconds, share, answer = timed_with_share(ours)
        judge(answer)
        runs = [self._run(title, peer, peer.judge or judge) for peer in peers]
        # Verdicts come last, since a later answer may have lowered the best cost.
        for peer, (entry, theirs) in zip(peers, runs, strict=True):
            entry.fault = entry.fault or (peer.judge or judge)(theirs)
        entries = [Entry("lmsolve", seconds, judge(answer), share=share)]
        entries += [entry for entry, _ in runs]
        rivals = [
            entry
            for peer, entry in zip(peers, entries[1:], strict=True)
            if not (entry.fault or peer.aside)
        ]
        unit = "x as fast" if at_most is None else "x the time"
        figure = Figure(title, None, unit, at_least, at_most, entries[0].fault, entries=entries)
        if not rivals:
            figure.note = "no peer counts"
            return figure
        fastest = min(rivals, key=lambda entry: entry.seconds)
        if fastest.seconds < LONG_RUN:
            pair = partial(ours, lambda function: function), self._calls[title, fastest.name]
            seconds, fastest.seconds = alternated(*pair)
            entries[0].seconds = seconds
        figure.against = fastest.name
        figure.value = fastest.seconds / seconds if at_most is None else seconds / fastest.seconds
        return figure

    def _run(self, title, peer, judge):
        if peer.slow and not self.slow_peers:
            return Entry(peer.name, fault="slow: run with --slow-peers"), None
        notes = [peer.note, "not in the ratio" * peer.aside]
        try:
            if peer.loosest is None:
                call, (first, answer) = peer.run, once(peer.run)
            else:
                tol, first, answer = self._tighten(title, peer, judge)
                call = partial(peer.run, tol)
                notes.append(f"tolerance {tol:.0e}")
        except Unavailable as reason:
            return Entry(peer.name, fault=str(reason)), None
        self._calls[title, peer.name] = call
        seconds = first if judge(answer) else repeated(call, first)
        return Entry(peer.name, seconds, note="; ".join(filter(None, notes))), answer

    def _tighten(self, title, peer, judge):
        # Starting just looser than the last seed needed saves most of the search.
        start = max(peer.loosest, self.needed.get((title, peer.name), 0) - 1)
        spent = 0.0
        for digits in range(start, TIGHTEST + 1):
            tol = 10.0**-digits
            seconds, answer = once(partial(peer.run, tol))
            spent += seconds
            if not judge(answer) or spent > PATIENCE:
                break
        self.needed[title, peer.name] = digits
        return tol, seconds, answer
