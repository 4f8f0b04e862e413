"""`Fits`, and the records from which it is made."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lmsolve._status import Status
from lmsolve._types import Array


@dataclass(eq=False, repr=False)
class Fits:
    """The fits of many series, as `fit_many` returns them. It prints as a summary.

    The arrays have the leading axes of `ydata`, and are Dask arrays if it was one. A series that
    could not be fitted has NaN for its `params`, `stderr`, `covariance` and `cost`. One of noise
    alone that has no minimum keeps its last values, with infinite errors and `Status.BUDGET`.

    Attributes
    ----------
    names : tuple of str
        The parameters' names, from the model's signature.
    params, stderr : ndarray, shape (..., n)
        The estimates and their standard errors. As in `Fit`, an error is NaN for a parameter that
        constraints hold still, and inf for one that the data cannot identify.
    covariance : ndarray, shape (..., n, n)
        The covariance on the active face.
    cost : ndarray
        Half the sum of the weighted squares, of their robust losses, or of the deviance.
    dof : ndarray of int
        The number of points, less the number of free directions that the data determine. With
        `shared`, it is the joint fit's.
    status : ndarray of int
        The values of `Status`. It is `Status.FAILED` where the data or the model were at fault.
    success : ndarray of bool
        Where `status` is positive.

    Examples
    --------
    >>> from lmsolve import fit_many
    >>> fits = fit_many(lambda x, slope: slope * x, [1, 2, 3], [[2.1, 3.9, 6.0], [2.9, 6.1, 9.0]])
    >>> print(fits)
    Fits of shape (2,): 2 of 2 succeeded
              median       least    greatest  median stderr
    slope        2.5      1.9929      3.0071         0.0262
    """

    __module__ = "lmsolve"

    names: tuple[str, ...]
    params: Any
    stderr: Any
    covariance: Any
    cost: Any
    dof: Any
    status: Any
    success: Any

    def __repr__(self) -> str:
        title = f"Fits of shape {self.success.shape}"
        if not isinstance(self.success, np.ndarray):
            return f"{title}: {', '.join(self.names)}; not yet computed"
        lines = [f"{title}: {np.count_nonzero(self.success)} of {self.success.size} succeeded"]
        if self.success.any():
            width = max(map(len, self.names))
            lines.append(f"{'':{width}}{'median':>11}{'least':>12}{'greatest':>12}  median stderr")
            for j, name in enumerate(self.names):
                values, errors = self.params[..., j][self.success], self.stderr[..., j]
                errors = errors[np.isfinite(errors)]
                lines.append(
                    f"{name:{width}}{np.median(values):11.5g} {values.min():11.5g} "
                    f"{values.max():11.5g} {np.median(errors) if len(errors) else np.nan:14.3g}"
                )
        return "\n".join(lines)


def record_type(n: int) -> np.dtype:
    """Return a type with a field for each array of `Fits`, so that one array holds them all."""
    numbers = [("params", float, (n,)), ("stderr", float, (n,)), ("covariance", float, (n, n))]
    others = [("cost", float), ("dof", int), ("status", int), ("success", bool)]
    return np.dtype([*numbers, *others], align=True)


def failures(count: int, n: int) -> Array:
    """Return the records of fits that have not succeeded."""
    failure = (np.nan, np.nan, np.nan, np.nan, 0, Status.FAILED, False)
    return np.full(count, np.array(failure, record_type(n)))
