"""A coefficient cannot carry a unit, so quantities are refused."""

import numpy as np
import pytest

import lmsolve as lm
from tests.fitting.test_quantities import AstropyLike


@pytest.mark.parametrize("name", ["X", "y"])
def test_the_estimator_refuses_units(name):
    given = {"X": np.eye(3), "y": np.ones(3)}
    fitted = lm.CAVERegressor().fit(**given)
    with pytest.raises(ValueError, match=f"`{name}` has the unit volt"):
        lm.CAVERegressor().fit(**given | {name: AstropyLike(given[name], "volt")})
    with pytest.raises(ValueError, match="`X` has the unit millivolt"):
        fitted.predict(AstropyLike(np.eye(3), "millivolt"))
