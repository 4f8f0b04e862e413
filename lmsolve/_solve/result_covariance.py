"""`options["covariance"]`: the rule of `fit`, for a result of `solve_constrained`."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import require_dense
from lmsolve._residuals.losses import RobustLoss
from lmsolve._solve.setup import Setup
from lmsolve._tolerances import DENSE_VARIABLES
from lmsolve._types import Array
from lmsolve._uncertainty.assessment import assess, with_noise
from lmsolve._uncertainty.sparse_covariance import sparse_covariance

_SPARSE_SHARE = 0.1  # A found pattern is reported as an array, with fewer entries than this.
_DENSE_COPIES = 6  # Of an n by n array, in the dense rule.


def wanted_variables(given: Any, n: int) -> Array | None:
    """Return the flat indices whose covariance is asked for, or None for none."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.arange(n) if given else None
    wanted = np.array(given, dtype=None if np.size(given) else int)
    if wanted.ndim != 1 or wanted.dtype.kind not in "iu" or ((wanted < -n) | (wanted >= n)).any():
        raise ValueError(
            f'`options["covariance"]` must be True, False, or a list of indices below {n}, not '
            f"{given!r}."
        )
    return wanted % n


def covariance_of(
    result: OptimizeResult,
    wanted: Array,
    setup: Setup,
    region: Region,
    start: Array,
    loss: RobustLoss | None,
) -> Array:
    """It is NaN unless the result is a success."""
    jacobian, n = result.jac, len(result.x)
    if not result.success:
        return np.full((len(wanted), len(wanted)), np.nan)
    if n > DENSE_VARIABLES and (
        sp.issparse(jacobian)
        or (
            isinstance(jacobian, np.ndarray)
            and np.count_nonzero(jacobian) < _SPARSE_SHARE * jacobian.size
        )
    ):
        return sparse_covariance(sp.csr_array(jacobian), region, start, result, loss, wanted)
    require_dense((n, n), _DENSE_COPIES)
    function = setup.function if setup.is_differenced else None
    assessment = assess(function, 0.0, region, start, result, loss, setup.diff_step)
    found, _, variance = with_noise(assessment, result.fun, loss, is_noise_known=False)
    return found.covariance(variance)[np.ix_(wanted, wanted)]
