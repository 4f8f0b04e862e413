"""What a `Fit` knows of its problem survives the ways in which users copy one."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmsolve as lm


def line(x, slope, level):
    return slope * x + level


def test_a_fit_saved_without_its_model_still_knows_its_noise():
    found = lm.fit(line, np.arange(6.0), [3, 5, 4, 9, 8, 12], noise="poisson")
    opened = pickle.loads(pickle.dumps(dataclasses.replace(found, model=None)))
    opened.model = line
    assert "Poisson" in opened.summary()
    assert_allclose(opened.predict(band="prediction"), found.predict(band="prediction"))
    assert_allclose(opened.conf_int(method="profile"), found.conf_int(method="profile"))
    assert not [name for name in dataclasses.asdict(found) if name.startswith("_")]


def test_a_spent_budget_shows_where_the_fit_was():
    with pytest.raises(RuntimeError, match=r"best so far: \[1. 2.\]"):
        lm.fit(line, np.arange(6.0), np.arange(6.0) ** 2, [1, 2], max_nfev=1)
