import os
from pathlib import Path

# NumPy and SciPy each bring a BLAS, and on small problems their threads only fight for the cores.
# The libraries read these as they load, here and in the processes that tests start.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("LMSOLVE_DATA"):
        pytest.skip("LMSOLVE_DATA does not name the folder of reference data")
    return Path(os.environ["LMSOLVE_DATA"])
