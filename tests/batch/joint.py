"""Decays with something in common, and their fit as one dense problem by SciPy."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import xlogy

from tests.batch.problems import curves
from tests.fitting.models import T, decay, decay_slopes

NAMES = "height", "rate", "floor"
START = [15.0, 1.5, 1.0]


class Joint(NamedTuple):
    params: np.ndarray
    covariance: np.ndarray
    cost: np.ndarray
    dof: int


def decay_means(count, rng, x=T):
    return curves(decay, x, rng.uniform([10, 1, 1], [30, 1, 3], (count, 3)))


def dense_fit(y, shared, x=T, sigma=1.0, absolute=False, is_counts=False, held=np.nan, **settings):
    """Points that are NaN are left out, and `held` has a value for each fixed parameter."""
    held, is_kept = np.broadcast_to(held, (len(y), 3)), ~np.isnan(y)
    labels = np.where(np.isin(NAMES, shared), 0, np.arange(len(y))[:, None]) * 3 + np.arange(3)
    unknowns = np.unique(labels[np.isnan(held)])
    spread = ((labels[..., None] == unknowns) & np.isnan(held)[..., None]).astype(float)

    def unpacked(z):
        return spread @ z + np.nan_to_num(held)

    def residuals(z):
        means = curves(decay, x, unpacked(z))
        if not is_counts:
            return (means - y) / sigma
        with np.errstate(invalid="ignore"):
            return np.sign(means - y) * np.sqrt(2 * (means - y + xlogy(y, y / means)))

    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-13)
    start = np.take(START, unknowns % 3)
    best = least_squares(lambda z: residuals(z)[is_kept], start, "3-point", **tight, **settings)
    params, dof = unpacked(best.x), is_kept.sum() - len(unknowns)
    errors = np.sqrt(curves(decay, x, params)) if is_counts else np.broadcast_to(sigma, y.shape)
    slopes = (curves(decay_slopes, x, params) / errors[..., None] @ spread)[is_kept]
    variance = 1.0 if absolute or is_counts else 2 * best.cost / dof
    covariance = variance * spread @ np.linalg.inv(slopes.T @ slopes) @ spread.mT
    return Joint(params, covariance, 0.5 * np.nansum(residuals(best.x) ** 2, axis=1), dof)


def assert_as_joint(fits, joint, rows=slice(None)):
    errors = np.sqrt(joint.covariance.diagonal(axis1=1, axis2=2))
    units = np.where(errors > 1e-12, errors, np.nan)
    assert fits.success[rows].all()
    assert_allclose((fits.params[rows] - joint.params) / np.fmax(units, 1e-5), 0, atol=5e-3)
    assert_allclose(fits.stderr[rows], units, rtol=2e-3)
    misses = (fits.covariance[rows] - joint.covariance) / units[:, None] / units[..., None]
    assert np.nanmax(np.abs(misses)) < 3e-3
    assert_allclose(fits.cost[rows], joint.cost, rtol=1e-3)
    assert (fits.dof[rows] == joint.dof).all()
