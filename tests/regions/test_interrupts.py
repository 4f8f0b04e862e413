"""What a signal's handler or an oracle raises during a projection reaches the caller."""

import signal
import sys

import numpy as np
import pytest

import lmsolve as lm


@pytest.mark.skipif(sys.platform == "win32", reason="it has no interval timers")
@pytest.mark.parametrize("delay", [0.02, 0.05, 0.08])
def test_ctrl_c_gets_through_clarabel(delay):
    rng = np.random.default_rng(0)
    projector = lm.Projector([lm.PSD(), lm.Box(-0.1, 1.0)], 14 * 14, backend="cvxpy")

    def project_until_the_signal():
        signal.setitimer(signal.ITIMER_REAL, delay)
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            projector(rng.standard_normal(14 * 14))

    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            project_until_the_signal()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("failing", range(0, 12, 2))
def test_stop_iteration_from_an_oracle_is_not_swallowed(failing):
    corners, calls = np.array([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]]), iter(range(failing))

    def minimize_linear(c):
        next(calls)
        return corners[np.argmin(corners @ c)]

    triangle = lm.Oracle(minimize_linear=minimize_linear)
    with pytest.raises((StopIteration, RuntimeError)):
        lm.solve_constrained(lambda x: x - [3.0, 2.0], [0.1, 0.1], constraints=triangle)
