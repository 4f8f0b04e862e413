"""A least-squares problem as a general optimiser sees it."""

import numpy as np


class _LastCall:
    def __init__(self, function):
        self.function, self.x, self.value = function, None, None

    def __call__(self, x):
        if not np.array_equal(x, self.x):
            self.x, self.value = np.array(x), self.function(x)
        return self.value


class Objective:
    """The cost and its gradient, with no residual or Jacobian computed twice at a point."""

    def __init__(self, workload):
        self.fun, self.jac = _LastCall(workload.fun), _LastCall(workload.jac)

    def objective(self, x):
        residual = self.fun(x)
        return 0.5 * residual @ residual

    def gradient(self, x):
        return self.jac(x).T @ self.fun(x)
