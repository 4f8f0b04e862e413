"""Linear least squares in one set, for many targets with one matrix."""

import numpy as np

from lmsolve._batch.batch_domain import Domain
from lmsolve._batch.stacks import diagonals, outers
from lmsolve._types import EPS, Array

_BLOCK = 1_000_000  # Entries in the targets' systems, were none of them shared.
_WORST = 1e12  # The Gram matrix's condition number, up to which refinement converges quickly.
_ACCURACY = 1e-11


def solve_targets(domain: Domain, matrix: Array, targets: Array) -> tuple[Array, int]:
    """Return a row of x for each column of `targets`, and the number of steps taken.

    A row is NaN if it was not solved, as all are where the matrix leaves the answer open.
    """
    count, n = targets.shape[1], matrix.shape[1]
    x, columns = np.full((count, n), np.nan), matrix @ domain.basis
    gram = columns.T @ columns
    # Along the equalities a column may cancel to rounding, so measure it by its terms.
    terms = np.sqrt(diagonals(matrix.T @ matrix)) @ np.abs(domain.basis)
    if not (terms.all() and np.isfinite(gram).all()):
        return x, 0
    least = np.linalg.eigvalsh(gram / outers(terms))[0]
    if least * _WORST < 1:
        return x, 0
    # The normal equations lose digits, and each further step from the true residuals regains them.
    steps = int(np.ceil(np.log(_ACCURACY) / np.log(EPS / least)))
    start, size = domain.project(np.zeros((1, n))), max(_BLOCK // n**2, 1)
    for first in range(0, count, size):
        y = targets[:, first : first + size].T
        found, warm = np.repeat(start, len(y), axis=0), domain.cold_starts(len(y))
        for _ in range(steps):
            found, warm = domain.minimise(found, gram, (found @ matrix.T - y) @ columns, warm)
        x[first : first + size] = found
    return x, steps
