"""`fit_many` gives the same answers from Dask arrays and under joblib as it does in memory."""

import cvxpy as cp
import dask
import dask.array as da
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmsolve import fit_many
from tests.batch.problems import TIME, curves


def decay(t, height, rate):
    return height * np.exp(-rate * t)


PARAMS = np.array([[2.0, 0.7], [1.0, 1.5], [3.0, 0.3], [1.5, 1.0]])
SERIES = curves(decay, TIME, PARAMS)
IS_SPOILT = np.arange(len(TIME)) == 3
MASKED = np.ma.array(SERIES + 100 * IS_SPOILT, mask=np.tile(IS_SPOILT, (len(SERIES), 1)))
HOLDERS = {
    "array": lambda y: y,
    "list of arrays": list,
    "dask": lambda y: da.from_array(y, (2, -1)),
    "list of dask": lambda y: list(map(da.from_array, y)),
    "tuple of both": lambda y: (y[0], *map(da.from_array, y[1:])),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_what_lies_under_a_mask_is_left_out(holder):
    assert_allclose(fit_many(decay, TIME, HOLDERS[holder](MASKED)).params, PARAMS, atol=1e-5)


@pytest.mark.parametrize("unusable", [np.nan, 0.0])
@pytest.mark.parametrize("holder", ["array", "dask"])
def test_sigma_may_be_unusable_at_a_masked_point(holder, unusable):
    fits = fit_many(decay, TIME, HOLDERS[holder](MASKED), sigma=np.where(IS_SPOILT, unusable, 1.0))
    assert_allclose(fits.params, PARAMS, atol=1e-5)


@pytest.mark.parametrize("is_function", [False, True], ids=["constraints", "function"])
def test_each_lazy_fit_keeps_the_value_that_a_parameter_had_at_the_call(is_function):
    height, lazy = cp.Parameter(), []

    def fixed(x):
        return [x[0] == height]

    constraints = fixed if is_function else fixed(cp.Variable(2))
    for value in 1.0, 2.0:
        height.value = value
        fits = fit_many(decay, TIME, da.from_array(SERIES), constraints=constraints)
        lazy.append(fits.params[:, 0])
    assert_allclose(dask.compute(*lazy), [[1.0] * 4, [2.0] * 4], atol=1e-5)


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_any_joblib_back_end_serves_even_if_it_cannot_return_a_generator(backend, progress):
    with joblib.parallel_config(backend=backend):
        fits = fit_many(decay, TIME, SERIES, n_jobs=2, progress=progress)
    assert_allclose(fits.params, PARAMS, atol=1e-5)
