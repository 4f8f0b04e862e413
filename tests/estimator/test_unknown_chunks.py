"""Dask arrays whose rows were picked by a lazy mask, so that their number is not known."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmsolve import CAVERegressor

X = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 3)))[0]
COEF = [2.0, -1.0, 0.5]
Y = X @ COEF


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_picked_rows_are_predicted_however_the_columns_are_split(columns):
    lazy = da.from_array(X, chunks=(10, columns))
    predicted = CAVERegressor().fit(X, Y).predict(lazy[lazy[:, 0] > 0])
    assert_allclose(np.asarray(predicted), Y[X[:, 0] > 0], atol=1e-5)


@pytest.mark.parametrize("rows", [10, 7])
def test_y_may_be_of_unknown_size_where_x_is_not(rows):
    lazy = da.from_array(Y, chunks=rows)
    model = CAVERegressor().fit(da.from_array(X, chunks=(10, 3)), lazy[da.isfinite(lazy)])
    assert_allclose(model.coef_, COEF, atol=1e-5)
