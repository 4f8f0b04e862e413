"""Refuse at once what cannot fit in memory."""

import os

import numpy as np

from lmsolve._errors import TooLargeError
from lmsolve._methods.run import Run


def require_for_differences(entries: int, shape: tuple[int, int], has_pattern: bool) -> None:
    first = "" if has_pattern else "`jac_sparsity`, or "
    _require(entries, "Differences for", shape, f"Pass {first}`jac`")


def require_for_steps(run: Run) -> None:
    """Under constraints, the step for a dense Jacobian takes an n by n matrix, however few rows."""
    jacobian, region = run.here.jacobian, run.region
    is_free = region.is_polyhedral and not (
        region.polyhedron.has_rows or region.polyhedron.has_bounds
    )
    if isinstance(jacobian, np.ndarray) and not is_free:
        m, n = jacobian.shape
        _require(n * n, "Constrained steps with a dense array for", (m, n), "Pass `jac`")


def _require(entries: int, what: str, shape: tuple[int, int], remedy: str) -> None:
    needed = 4 * 8 * entries  # The array itself, and the algebra's copies.
    if needed > 2**30 and needed > _physical_memory():
        raise TooLargeError(
            f"{what} a {shape[0]} by {shape[1]} Jacobian need about {needed / 1e9:.0f} GB of "
            f"memory. {remedy} as a function that returns a sparse array or a LinearOperator."
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 32 * 2**30
