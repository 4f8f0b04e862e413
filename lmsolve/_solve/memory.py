"""What a Jacobian by differences asks of memory."""

from lmsolve._memory import require


def require_for_differences(entries: int, shape: tuple[int, int], has_pattern: bool) -> None:
    remedy = "`jac`" if has_pattern else "`jac_sparsity`, or `jac`"
    require(
        4 * 8 * entries,  # The probes' residuals, the quotients, and the algebra's copies.
        f"Differences for a {shape[0]} by {shape[1]} Jacobian",
        f"Pass {remedy} as a function that returns a sparse array or a LinearOperator.",
    )
