"""Huber's sandwich: the scatter of a robust answer, for one fit or a stack of them."""

import numpy as np

from lmsolve._residuals.losses import RobustLoss
from lmsolve._types import Array

MOST_LOST = 0.75  # The share of the curvature that outliers may take back under a bounded loss.


def sandwich(jacobian: Array, inverse: Array, f: Array, loss: RobustLoss, dof: Array) -> Array:
    """Return the covariance. The last axes are those of one fit.

    `inverse` inverts, on the active face, the Hessian of the residuals whose curvature is positive.
    """
    slope, curvature = loss.weights(f)
    lost = inverse @ jacobian.mT @ (np.maximum(-curvature, 0.0)[..., None] * jacobian)
    most = np.abs(np.linalg.eigvals(lost)).max(axis=-1, initial=MOST_LOST)[..., None, None]
    bread = np.linalg.solve(np.eye(inverse.shape[-1]) - MOST_LOST / most * lost, inverse)
    # A point draws the fit toward itself, so its leverage is made up with the common variance.
    squares = (slope * f) ** 2
    leverage = np.maximum(curvature, 0.0) * np.vecdot(jacobian @ inverse, jacobian)
    variances = squares + leverage * (squares.sum(axis=-1) / dof)[..., None]
    return bread @ jacobian.mT @ (variances[..., None] * jacobian) @ bread.mT
