"""The ways in which a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """Why a solve ended; it succeeded if the value is positive.

    The values from -2 to 4 are those of SciPy's `least_squares`.

    Attributes
    ----------
    ROOT : 5
        ``norm(fun(x)) <= fatol``.
    FTOL_AND_XTOL, XTOL, FTOL, GTOL : 4, 3, 2, 1
        That tolerance is met, and x is stationary to the accuracy that the Jacobian allows.
    BUDGET : 0
        `max_nfev` or ``options["maxiter"]`` is spent.
    CALLBACK : -2
        The callback raised `StopIteration`.
    STALLED : -3
        No step makes progress, yet x is not stationary.
    NO_ROOT : -4
        `fatol` was given, and the best point is stationary but no root.
    FAILED : -5
        A projection or subproblem failed.

    Examples
    --------
    >>> from lmsolve import Status, solve_constrained
    >>> solve_constrained(lambda x: x**2 - 2, 1.0, fatol=1e-12).status is Status.ROOT
    True
    """

    __module__ = "lmsolve"

    ROOT = 5
    FTOL_AND_XTOL = 4
    XTOL = 3
    FTOL = 2
    GTOL = 1
    BUDGET = 0
    CALLBACK = -2
    STALLED = -3
    NO_ROOT = -4
    FAILED = -5
