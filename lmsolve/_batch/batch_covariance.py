"""The covariances of a block of fits on their active faces, and whether they can be trusted."""

import numpy as np

from lmsolve._batch.batch_loop import Descents
from lmsolve._batch.stacks import diagonals, dots, inverses, outers
from lmsolve._status import Status
from lmsolve._tolerances import COVARIANCE_ERROR
from lmsolve._types import Array
from lmsolve._uncertainty.covariance import LEAST_MISFIT, NOTICED, marked
from lmsolve._uncertainty.sandwich import sandwich

_MOST_INFLATION = 1e10  # Of a variance by the other parameters; the rounding of J.T @ J follows it.
_RIDGE = 1e-15  # Beside columns of length 1, so that a singular Hessian has a huge inverse.
_PARALLEL = 1e-13  # The squared sine of the angle below which two normals are one.


def covariances(descents: Descents, absolute_sigma: bool) -> tuple[Array, Array, Array]:
    """Return the fits that converged beyond doubt or are empty, their covariances and dof."""
    objectives, domain = descents.objectives, descents.domain
    fits = ((descents.status >= 0) & (objectives.counts > len(domain.free))).nonzero()[0]
    norms = np.sqrt(diagonals(descents.hessian)[fits])
    is_dead = norms == 0
    norms[is_dead] = 1.0
    hessian = descents.hessian[fits] / outers(norms)
    diagonals(hessian)[:] += _RIDGE
    inverse = inverses(hessian)
    is_unseen = is_dead | ~_is_seen(descents, fits, norms, diagonals(inverse))
    is_unseen[descents.status[fits] == Status.BUDGET] = True
    # The single solver looks into what the data do not see, unless there is nothing to see.
    is_kept = ~is_unseen.any(axis=1)
    doubtful = (~is_kept & descents.has_descended[fits] & np.isfinite(norms).all(axis=1)).nonzero()[
        0
    ]
    is_kept[doubtful] = objectives.is_empty(fits[doubtful], descents.cost)
    fits, norms, is_unseen = fits[is_kept], norms[is_kept], is_unseen[is_kept]
    hessian, inverse, is_dead = hessian[is_kept], inverse[is_kept], is_dead[is_kept]

    misfit = np.maximum(
        np.sqrt(2 * descents.cost[fits]), LEAST_MISFIT * objectives.data_norms[fits]
    )
    noticed = np.maximum(misfit, NOTICED * descents.magnitude[fits])
    noticed /= objectives.counts[fits] ** 0.5
    resolution = np.minimum(noticed[:, None] / norms, descents.sizes(fits))
    normals = domain.part(fits).normals(descents.x[fits], resolution) / norms[:, None]
    touching = normals.any(axis=(1, 2))
    along, rank = _tangent_projectors(normals[touching])
    across = np.eye(len(domain.free)) - along
    inverse[touching] = along @ inverses(along @ hessian[touching] @ along + across) @ along
    dof = objectives.counts[fits] - len(domain.free)
    dof[touching] += len(domain.free) - rank
    dof += is_dead.sum(axis=1)

    directions = domain.basis / norms[:, None]
    is_held = np.tile(~domain.basis.any(axis=1), (len(fits), 1))
    whole, left = directions[touching], directions[touching] @ along
    is_held[touching] = dots(left, left) <= _PARALLEL * dots(whole, whole)
    directions[is_held] = 0.0
    if (loss := objectives.loss) is not None:
        points = descents.x[fits], descents.values, descents.steps[fits]
        for part, f, columns, lengths in objectives.jacobians(fits, *points):
            jacobian = np.nan_to_num(columns.mT / (lengths * norms[part])[:, None])
            inverse[part] = sandwich(jacobian, inverse[part], f, loss, dof[part])
    elif not (absolute_sigma or objectives.is_counts):
        inverse *= (misfit**2 / dof)[:, None, None]
    covariance = directions @ inverse @ directions.mT
    is_unknown = is_unseen @ (domain.basis != 0).T
    odd = (is_unknown | is_held).any(axis=1)
    covariance[odd] = marked(covariance[odd], 1.0, is_unknown[odd] & ~is_held[odd], is_held[odd])
    return fits, covariance, dof


def _is_seen(descents: Descents, fits: Array, norms: Array, inflation: Array) -> Array:
    """The data must see every direction, even across the face, which could hide a flat valley."""
    objectives = descents.objectives
    is_sound = (inflation > 0) & (inflation < _MOST_INFLATION)
    if not objectives.is_differenced:
        return is_sound
    steps = descents.steps[fits]
    errors = objectives.difference_errors(fits, descents.x[fits], descents.values, steps)
    errors = np.maximum(errors, LEAST_MISFIT * objectives.data_norms[fits])
    return is_sound & (errors[:, None] * np.sqrt(inflation) / (steps * norms) < COVARIANCE_ERROR)


def _tangent_projectors(normals: Array) -> tuple[Array, Array]:
    """Return the projectors on the spaces that are orthogonal to the rows, and their ranks."""
    lengths = np.linalg.norm(normals, axis=2, keepdims=True)
    normals = normals / np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(normals.mT @ normals)
    is_tangent = values < _PARALLEL
    return (vectors * is_tangent[:, None]) @ vectors.mT, is_tangent.sum(axis=1)
