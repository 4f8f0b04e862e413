"""The covariance on the active face, and the parameters that it says nothing about."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, svd

from lmsolve._geometry.region import Region
from lmsolve._linalg.matrices import as_dense
from lmsolve._types import EPS, TINY, Array
from lmsolve._uncertainty.active_face import ActiveFace, active_face, aligned
from lmsolve._uncertainty.refined_jacobian import Slopes

FIXED, AT_BOUND, HELD, UNIDENTIFIED = "fixed", "at bound", "held", "unidentified"

_SIGNAL_TO_NOISE = 5.0
_IDLE = 1e-4  # A constraint is idle if its force is a smaller share than this of the residuals.
_STENCIL_TILT = 1e-9  # The error in the direction of a probe, and so the finest rank test on them.
_AT_BOUND = 1e-3  # Of a parameter's resolution.
_ACROSS_HULL = 1e-5  # An equality's normal has no more than this share along the set.
_FORCE_ROUNDING = 1e-8  # Of the model's terms: the error of a gradient by differences.
LEAST_MISFIT = 0.25 * EPS  # Of the data: no fit beats their rounding.
NOTICED = 1e-6  # Even in an exact fit, a smaller change of the model goes unnoticed.


class Uncertainty(NamedTuple):
    factor: Array  # With unit errors in the residuals, the covariance is ``factor @ factor.T``.
    unseen: Array  # A column for each direction in the face that does not change the residuals.
    flags: tuple[str, ...]

    def covariance(self, variance: float) -> Array:
        """Return the covariance, with a variance that is no number for each flagged parameter."""
        if variance < np.inf and not any(self.flags):
            return variance * self.factor.dot(self.factor.T)
        flags = np.array(self.flags)
        is_unknown = flags == UNIDENTIFIED
        is_held = (flags != "") & ~is_unknown
        return marked(self.factor @ self.factor.T, variance, is_unknown, is_held)


def marked(inverse: Array, variance: float, is_unknown: Array, is_held: Array) -> Array:
    """Return the covariance, or a stack of them, with inf for what is unknown and NaN if held."""
    if variance == np.inf:
        is_unknown, variance = ~is_held, 0.0
    covariance = variance * inverse
    covariance[is_unknown[..., None] | is_unknown[..., None, :]] = np.inf
    covariance[is_held[..., None] | is_held[..., None, :]] = 0.0
    np.einsum("...ii->...i", covariance)[is_held] = np.nan
    return covariance


def uncertainty(
    region: Region, x: Array, slopes: Slopes, gradient: Array, misfit: float, resolution: Array
) -> Uncertainty:
    """`misfit` is the norm of the residuals, and `resolution` is as for `active_face`."""
    face = active_face(region, x, resolution)
    factor, unseen = _inverted(slopes, face.basis, face.tilt)
    is_unidentified = _is_unidentified(factor, unseen)
    # A flat valley may end on a constraint, which then hides it without holding anything.
    wider = _without_idle_constraints(region, x, face, slopes, gradient, misfit, resolution)
    if wider is not None:
        is_unidentified |= _is_unidentified(*_inverted(slopes, wider, _STENCIL_TILT))
    box, is_still = region.polyhedron, ~face.basis.any(axis=1)
    at_bound = is_still & (np.minimum(x - box.lb, box.ub - x) <= _AT_BOUND * resolution)
    flags = np.select(
        [box.lb == box.ub, is_unidentified, at_bound, is_still],
        [FIXED, UNIDENTIFIED, AT_BOUND, HELD],
        "",
    )
    return Uncertainty(factor, unseen, tuple(flags.tolist()))


def _inverted(slopes: Slopes, basis: Array, tilt: Array | float) -> tuple[Array, Array]:
    """Split the span of `basis` into the covariance's factor and the directions lost in noise.

    Each direction is measured in units of its own noise, so the rank test has no units. The lost
    ones are scaled as if their signal were just at the threshold.
    """
    m, k = len(slopes.jacobian), basis.shape[1]
    if k == 0:
        return basis, basis
    terms = np.linalg.norm(slopes.jacobian, axis=0) @ np.abs(basis)
    noise = slopes.noise @ np.abs(basis) + tilt * terms
    is_dead = noise == 0  # An exact column of zeros, which has no units to offer.
    scaled = basis[:, ~is_dead] / noise[~is_dead]
    _, signals, directions = svd(slopes.jacobian @ scaled, full_matrices=m < k)
    rank = np.count_nonzero(signals > _SIGNAL_TO_NOISE)
    turned = scaled @ directions.T
    unseen = np.hstack([turned[:, rank:] / _SIGNAL_TO_NOISE, basis[:, is_dead]])
    return turned[:, :rank] / signals[:rank], unseen


def _is_unidentified(factor: Array, unseen: Array) -> Array:
    """Noise gives every parameter a share in the lost directions, but less than its error."""
    return np.linalg.norm(unseen, axis=1) > np.linalg.norm(factor, axis=1)


def _without_idle_constraints(
    region: Region,
    x: Array,
    face: ActiveFace,
    slopes: Slopes,
    gradient: Array,
    misfit: float,
    resolution: Array,
) -> Array | None:
    """Return the face of the constraints that bear a force, or None if it is no larger."""
    if not len(face.normals):
        return None
    hull = as_dense(region.stencil(x, slopes.steps).offsets).T
    if hull.shape[1] <= face.basis.shape[1]:
        return None
    hull = aligned(hull, resolution)
    hull = hull / np.abs(hull / resolution[:, None]).max(axis=0)
    normals = face.normals @ hull
    sizes = np.linalg.norm(normals, axis=1)
    is_inequality = sizes > _ACROSS_HULL * (np.abs(face.normals) @ resolution)
    normals = normals[is_inequality] / sizes[is_inequality, None]
    forces = np.linalg.lstsq(normals.T, gradient @ hull, rcond=_STENCIL_TILT)[0]
    effect = np.linalg.norm(slopes.jacobian @ hull, axis=0).max()
    rounding = _FORCE_ROUNDING * np.linalg.norm(slopes.jacobian * x)
    is_idle = np.abs(forces) <= effect * (_IDLE * misfit + rounding) + TINY
    if not is_idle.any():
        return None
    if is_idle.all():
        return hull
    free = null_space(normals[~is_idle], rcond=_STENCIL_TILT)
    wider = hull @ free
    wider[np.abs(wider).max(axis=1, initial=0.0) < _STENCIL_TILT * resolution] = 0.0
    return aligned(wider, resolution)
