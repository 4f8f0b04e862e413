"""Judge an answer without asking the solver that gave it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

COST_TOLERANCE = 1e-6
FEASIBILITY_TOLERANCE = 1e-7
PEER_FEASIBILITY_TOLERANCE = 1e-5
RECORD_TOLERANCE = 1e-9  # A point further outside could undercut the true minimum.
ROUNDING = 1e-12


def violation(x, bounds=None, linear=None, convex=None):
    """Return the worst violation: of a row relative to its terms, once those pass one."""
    excess = [0.0 * x]  # Carries a NaN or an infinity in x through to the result.
    if bounds is not None:
        excess += [bounds.lb - x, x - bounds.ub]
    if linear is not None:
        value, size = linear.A @ x, np.maximum(1, abs(linear.A) @ np.abs(x))
        excess += [(linear.lb - value) / size, (value - linear.ub) / size]
    if convex is not None:
        excess.append(convex(x))
    return float(np.max(np.concatenate(excess)))


def infeasibility(problem, x, tolerance=FEASIBILITY_TOLERANCE):
    """Like every judge below, return the fault in words, or "" if there is none."""
    worst = violation(x, problem.bounds, problem.linear, problem.convex)
    return "" if worst <= tolerance else f"infeasible by {worst:.1e}"


def above(what, value, limit):
    return "" if value <= limit else f"{what} {value:.1e} exceeds {limit:.1e}"


def root_fault(workload, x):
    residual = np.linalg.norm(workload.fun(x))
    return infeasibility(workload, x) or above("residual", residual, workload.fatol)


def complementarity_fault(workload, x):
    natural = x - np.clip(x - workload.fun(x), workload.bounds.lb, workload.bounds.ub)
    return infeasibility(workload, x) or above("residual", np.abs(natural).max(), workload.fatol)


class CostJudge:
    """Holds each answer to the least cost of all the feasible ones that it has been shown.

    A `reference`, solved tightly, keeps the contenders from all being loose together.
    """

    def __init__(self, workload, reference=None, tolerance=COST_TOLERANCE):
        self.workload, self.best, self.tolerance = workload, np.inf, tolerance
        self._floor = ROUNDING * np.sum(workload.fun(workload.x0) ** 2)  # For a best cost of 0.
        if reference is not None:
            self(reference)

    def __call__(self, x):
        fault = infeasibility(self.workload, x)
        return fault or above("relative excess cost", self._excess(x), self.tolerance)

    def of_peer(self, x):
        """Let a peer end slightly outside the set, unless that lets it undercut the best cost."""
        fault = infeasibility(self.workload, x, PEER_FEASIBILITY_TOLERANCE)
        return fault or above("relative error in cost", abs(self._excess(x)), self.tolerance)

    def _excess(self, x):
        cost = 0.5 * np.sum(self.workload.fun(x) ** 2)
        if not infeasibility(self.workload, x, RECORD_TOLERANCE):
            self.best = min(self.best, cost)
        return (cost + self._floor) / (self.best + self._floor) - 1


def optimality_fault(workload, x):
    """Judge a large problem, which no peer solves in good time, by one Gauss-Newton step.

    The set is a box, with at most an equality on the sum. The step frees every variable that
    the gradient does not press onto a bound, and must promise next to no decrease.
    """
    if fault := infeasibility(workload, x):
        return fault
    residual, jacobian = workload.fun(x), workload.jac(x)
    gradient = jacobian.T @ residual
    below, over = x - workload.bounds.lb, workload.bounds.ub - x
    near = 1e-6 * np.abs(x).max()
    if workload.linear is not None:
        gradient -= gradient[np.minimum(below, over) > near].mean()  # The sum's multiplier.
    room = np.where(gradient > 0, below, over)
    free = room > near
    step = _solve_normal_equations(jacobian, free, gradient[free])
    decrease = 0.5 * gradient[free] @ step + np.abs(gradient[~free]) @ room[~free]
    return above("relative excess cost", decrease / (0.5 * residual @ residual), COST_TOLERANCE)


def _solve_normal_equations(jacobian, free, rhs):
    if sp.issparse(jacobian):
        columns = jacobian.tocsc()[:, free]
        return splu((columns.T @ columns).tocsc()).solve(rhs)

    def product(part):
        whole = np.zeros(len(free))
        whole[free] = part
        return jacobian.rmatvec(jacobian.matvec(whole))[free]

    return cg(LinearOperator((len(rhs), len(rhs)), product, dtype=float), rhs, rtol=1e-2)[0]
