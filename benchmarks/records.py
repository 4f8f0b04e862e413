"""What a benchmark finds, as plain data that survives a trip through JSON."""

from dataclasses import dataclass, field

AS_FAST = "x as fast"  # The unit of every race: the peer's time over lmsolve's.
REWRITE = "a specialist's rewrite"  # The note of a peer that is given another statement of a job.


@dataclass
class Entry:
    """One contender's time. It counts unless it has a `fault`."""

    name: str
    seconds: float | None = None
    fault: str = ""
    note: str = ""
    share: float | None = None  # Of the time, inside the user's fun and jac.
    threads: int | None = None  # 1, or None for all.
    ran_out: bool = False  # Whether it was stopped.


@dataclass
class Figure:
    """One measured value on one seed, beside its target. A `fault` voids it."""

    title: str
    value: float | None
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    fault: str = ""
    note: str = ""
    entries: list[Entry] = field(default_factory=list)  # lmsolve's comes first.
    against: str = ""  # For a ratio of times, the entry that lmsolve's is set against.
    appendix: str = ""  # Markdown.
    is_bound: bool = False  # Whether every peer was stopped, so that lmsolve is further ahead.

    @property
    def met(self):
        if self.fault or self.value is None:
            return False
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)

    @classmethod
    def from_dict(cls, fields):
        return cls(**fields | {"entries": [Entry(**entry) for entry in fields["entries"]]})
