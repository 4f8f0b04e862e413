"""Refuse what cannot fit in memory, before it is allocated."""

import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from lmsolve._errors import TooLargeError

# Less than the interpreter itself takes, so it is not worth the system calls to ask.
_ALWAYS_FITS = 2**26
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def fits(needed: float) -> bool:
    """Whether so many more bytes can be allocated."""
    return needed <= _ALWAYS_FITS or needed <= available_bytes()


def require(needed: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `needed` more bytes fit. `what` is a sentence's subject."""
    if not fits(needed):
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:.3g} GB, but there is only "
            f"{available_bytes() / 1e9:.3g} GB of memory. {remedy}"
        )


def available_bytes() -> int:
    """Return how much more this process can allocate, under each limit that applies to it."""
    machine = psutil.virtual_memory().total - psutil.Process().memory_info().rss
    return int(max(0, min(machine, *_left_under_limits(), *_left_in_control_groups())))


def _left_under_limits() -> Iterator[int]:
    """Yield what is left of the address space and of the data segment, where they are limited."""
    if sys.platform != "linux":  # The others have no such limits, or do not enforce them.
        return
    process = psutil.Process()
    for resource, used in (psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data"):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), used)


def _left_in_control_groups() -> Iterator[int]:
    """Yield what is left in this process's group and in each above it, in cgroup v2 or v1."""
    for line in _read(_OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            root, limit_file, used = _GROUPS, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit_file, used = _GROUPS / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            limit = _read(root / group / limit_file).strip()
            if limit.isdigit():
                # Cached files count against the limit too, but they give way.
                words = _read(root / group / "memory.stat").split()
                yield int(limit) - int(words[words.index(used) + 1] if used in words else 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8")
    except OSError:
        return ""
