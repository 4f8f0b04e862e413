"""The package's exceptions."""


class InfeasibleError(ValueError):
    """No point satisfies all the constraints.

    Examples
    --------
    >>> from lmsolve import Box, InfeasibleError, Simplex, project
    >>> try:
    ...     project([0.0, 0.0], [Simplex(), Box(ub=0.25)])
    ... except InfeasibleError:
    ...     print("empty")
    empty
    """

    __module__ = "lmsolve"


class BackendError(RuntimeError):
    """A projection or subproblem has no answer that can be trusted; a solve reports status -5."""


class StartError(ValueError):
    """The residuals or their Jacobian are not finite at a start."""


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the process can have."""


class UnitError(ValueError):
    """A quantity cannot be converted to the unit of what it is compared with."""


class TooFewPoints(TypeError):
    """A fit has more parameters than data, which SciPy reports as a `TypeError`."""
