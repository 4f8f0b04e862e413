"""Refuse at once what cannot fit in memory."""

import os

from lmsolve._errors import TooLargeError


def require_for_differences(entries: int, shape: tuple[int, int], has_pattern: bool) -> None:
    needed = 4 * 8 * entries  # The probes' residuals, the quotients, and the algebra's copies.
    if needed > 2**30 and needed > _physical_memory():
        remedy = "`jac`" if has_pattern else "`jac_sparsity`, or `jac`"
        raise TooLargeError(
            f"Differences for a {shape[0]} by {shape[1]} Jacobian need about {needed / 1e9:.0f} GB "
            f"of memory. Pass {remedy} as a function that returns a sparse array or a "
            "LinearOperator."
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 32 * 2**30
