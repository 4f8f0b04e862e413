"""Run code in a process of its own, under a limit on time and a cap on memory."""

import multiprocessing
import resource
import signal
import traceback
from contextlib import suppress

import psutil

from benchmarks.data import Unavailable

MEMORY_CAP = 8 * 2**30  # Of address space, beyond what the process has when it starts.


class Failed(Exception):
    """The process gave no answer; the message says why, in a few words."""


class OutOfTime(Failed):
    def __init__(self, seconds):
        super().__init__(f"no answer in {seconds:.2g} s")


class Worker:
    """Calls a function in a child, which lasts from call to call unless a limit ends it.

    A forked child inherits the function with its data, so that neither has to pickle.
    """

    def __init__(self, function, start_method="fork"):
        self._function, self._context = function, multiprocessing.get_context(start_method)
        self._process = None

    def __call__(self, seconds, *args):
        if self._process is None:
            self._pipe, theirs = self._context.Pipe()
            ends = self._function, theirs, self._pipe
            self._process = self._context.Process(target=_serve, args=ends)
            self._process.start()
            theirs.close()
        self._pipe.send((seconds, args))
        try:
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            code, self._process = self._process.exitcode, None
            timed_out = code == -signal.SIGALRM
            raise OutOfTime(seconds) if timed_out else Failed(f"died with code {code}") from None
        if isinstance(answer, Failed | Unavailable):
            raise answer
        return answer

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()


def limited(seconds, function, *args, start_method="fork"):
    """Return `function(*args)`, or raise `Failed`."""
    worker = Worker(function, start_method)
    try:
        return worker(seconds, *args)
    finally:
        worker.close()


def _serve(function, pipe, parents_end):
    parents_end.close()
    # A handler in Python would wait for compiled code to return. The default ends the process.
    for number in signal.SIGALRM, signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)
    with suppress(ValueError):  # A lower hard limit is in force already.
        cap = psutil.Process().memory_info().vms + MEMORY_CAP
        resource.setrlimit(resource.RLIMIT_AS, (cap, resource.getrlimit(resource.RLIMIT_AS)[1]))
    with suppress(EOFError, ConnectionError):
        while True:
            seconds, args = pipe.recv()
            signal.setitimer(signal.ITIMER_REAL, seconds)
            answer = _answer(function, args)
            signal.setitimer(signal.ITIMER_REAL, 0)
            pipe.send(answer)


def _answer(function, args):
    try:
        return function(*args)
    except Unavailable as reason:
        return reason
    except Failed as reason:
        return Failed(str(reason))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{place.filename.rpartition('/')[2]}:{place.lineno}"
        return Failed(f"{type(error).__name__} at {where}: {' '.join(str(error).split())[:80]}")
